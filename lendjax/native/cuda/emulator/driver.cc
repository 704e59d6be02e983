// A stand-in for NVIDIA's driver, with two cards like an A100. It holds the launcher to the real
// driver's rules, and runs a launch on the CPU, block after block.
//
// An image is the path of a library that holds the kernel. Tests steer it by three variables:
// LENDJAX_EMULATOR_ORDER=backwards reverses the order of the threads, LENDJAX_EMULATOR_CARD=1 puts
// the stream on the second card, and LENDJAX_EMULATOR_REFUSES names a function that then fails.
#include <dlfcn.h>

#include <cfenv>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <mutex>

#include "../launch.h"
#include "block.h"

namespace {

enum Code { kSuccess = 0, kInvalidValue = 1, kInvalidDevice = 101, kInvalidImage = 200 };
enum { kInvalidContext = 201, kNotFound = 500, kLaunchFailed = 719, kRefused = 801 };

constexpr int kCards = 2;
constexpr int kSharedBytes = 163 * 1024;
constexpr int kSharedBytesUnasked = 48 * 1024;

struct Context {
  int device;
};

// A module and its one function.
struct Kernel {
  const Context* context;
  void* library;
  void (*entry)(lendjax::Launch) = nullptr;
  int most_shared_bytes = kSharedBytesUnasked;
};

Context contexts[kCards] = {{0}, {1}};
thread_local std::vector<Context*> current;
thread_local std::string last_fault;

// One launch runs at a time, and these describe it.
std::mutex busy;
std::deque<Kernel> kernels;
const Kernel* kernel;
const lendjax::Launch* parameter;
size_t shared_bytes;
Block* block;
Races* races;
long launches = 0;

bool is_set(const char* variable, const char* value) {
  const char* found = std::getenv(variable);
  return found && std::strcmp(found, value) == 0;
}

bool refuses(const char* function) { return is_set("LENDJAX_EMULATOR_REFUSES", function); }
bool is_current(const Context* context) { return !current.empty() && current.back() == context; }

bool fits(const Kernel& function, int threads, size_t bytes) {
  const int most_threads =
      *static_cast<const int*>(dlsym(function.library, "lendjax_most_threads"));
  return threads > 0 && threads <= most_threads && bytes <= size_t(function.most_shared_bytes);
}

void run_thread() {
  kernel->entry(*parameter);
  block->finish();
}

}  // namespace

extern "C" {

alignas(16) char lendjax_shared_memory[kSharedBytes];

long lendjax_launches() { return launches; }
Place lendjax_place() { return block->place(); }

double lendjax_meet(Meeting kind, unsigned mask, int distance, double value) {
  return block->meet(kind, mask, distance, value);
}

int cuInit(unsigned) { return refuses("cuInit") ? kRefused : 0; }

int cuGetErrorString(int code, const char** meaning) {
  *meaning = code == kLaunchFailed ? last_fault.c_str() : "the stand-in refuses";
  return kSuccess;
}

int cuDeviceGet(int* device, int ordinal) {
  *device = ordinal;
  return ordinal >= 0 && ordinal < kCards ? kSuccess : kInvalidDevice;
}

int cuDeviceGetAttribute(int* value, int attribute, int) {
  const std::unordered_map<int, int> facts{{16, 108}, {75, 8}, {76, 0}, {97, kSharedBytes}};
  if (!facts.count(attribute)) return kInvalidValue;
  *value = facts.at(attribute);
  return kSuccess;
}

int cuDevicePrimaryCtxRetain(Context** context, int device) {
  *context = &contexts[device];
  return refuses("cuDevicePrimaryCtxRetain") ? kRefused : 0;
}

int cuStreamGetCtx(void*, Context** context) {
  *context = &contexts[is_set("LENDJAX_EMULATOR_CARD", "1")];
  return kSuccess;
}

int cuCtxPushCurrent_v2(Context* context) {
  if (!current.empty()) return kInvalidContext;  // an earlier call has not cleaned up
  current.push_back(context);
  return kSuccess;
}

int cuCtxPopCurrent_v2(Context** context) {
  if (current.empty()) return kInvalidContext;
  *context = current.back();
  current.pop_back();
  return kSuccess;
}

int cuCtxGetDevice(int* device) {
  if (current.empty()) return kInvalidContext;
  *device = current.back()->device;
  return kSuccess;
}

int cuModuleLoadData(Kernel** module, const void* image) {
  if (current.empty()) return kInvalidContext;
  if (refuses("cuModuleLoadData")) return kRefused;
  void* const library = dlopen(static_cast<const char*>(image), RTLD_NOW);
  if (!library) return kInvalidImage;
  const std::lock_guard hold(busy);
  *module = &kernels.emplace_back(Kernel{current.back(), library});
  return kSuccess;
}

int cuModuleGetFunction(Kernel** function, Kernel* module, const char* name) {
  module->entry = reinterpret_cast<void (*)(lendjax::Launch)>(dlsym(module->library, name));
  *function = module;
  return module->entry ? 0 : kNotFound;
}

int cuFuncSetAttribute(Kernel* function, int attribute, int value) {
  if (attribute != 8 || value > kSharedBytes) return kInvalidValue;
  function->most_shared_bytes = value;
  return refuses("cuFuncSetAttribute") ? kRefused : 0;
}

int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, Kernel* function, int threads,
                                                size_t bytes) {
  *blocks = fits(*function, threads, bytes) && !refuses("any block");
  return kSuccess;
}

int cuLaunchKernel(Kernel* function, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                   unsigned threads, unsigned threads_y, unsigned threads_z, unsigned bytes, void*,
                   void** parameters, void** extra) {
  if (!is_current(function->context)) return kInvalidContext;
  const bool is_flat = blocks_y == 1 && blocks_z == 1 && threads_y == 1 && threads_z == 1;
  if (!is_flat || blocks == 0 || extra || !fits(*function, threads, bytes)) return kInvalidValue;
  if (refuses("cuLaunchKernel")) return kRefused;

  const std::lock_guard hold(busy);
  std::fenv_t settings;
  std::fegetenv(&settings);
  std::fesetenv(FE_DFL_ENV);  // XLA flushes subnormal numbers to zero, and a card does not
  Races found;
  races = &found;
  kernel = function;
  parameter = static_cast<const lendjax::Launch*>(parameters[0]);
  shared_bytes = bytes;
  last_fault.clear();
  const bool backwards = is_set("LENDJAX_EMULATOR_ORDER", "backwards");
  for (unsigned index = 0; index < blocks && last_fault.empty(); ++index) {
    std::memset(lendjax_shared_memory, 0xff, bytes);  // this reads as NaN
    found.begin_block(threads);
    Block one({{0}, {index}, {threads}, {blocks}}, backwards, run_thread, found);
    block = &one;
    one.run();
    last_fault = one.fault;
  }
  ++launches;
  std::fesetenv(&settings);
  return last_fault.empty() ? 0 : kLaunchFailed;
}

// A kernel that is built with -fsanitize=thread calls these at every access to memory. They take
// the place of ThreadSanitizer's own library, which knows nothing of warps.
static void watch(const void* address, size_t size, bool writes) {
  if (Block::is_on_a_stack(address)) return;
  const size_t offset = uintptr_t(address) - uintptr_t(lendjax_shared_memory);
  const bool shared = offset < sizeof lendjax_shared_memory;
  if (shared && offset + size > shared_bytes) block->fail("it goes beyond its shared memory");
  const int thread = int(block->place().thread.x);
  const char* const fault =
      writes ? races->write(address, thread, shared) : races->read(address, thread, shared);
  if (fault) block->fail(fault);
}

void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_read1(void* address) { watch(address, 1, false); }
void __tsan_read4(void* address) { watch(address, 4, false); }
void __tsan_read8(void* address) { watch(address, 8, false); }
void __tsan_read16(void* address) { watch(address, 16, false); }
void __tsan_read_range(void* address, size_t size) { watch(address, size, false); }
void __tsan_write1(void* address) { watch(address, 1, true); }
void __tsan_write4(void* address) { watch(address, 4, true); }
void __tsan_write8(void* address) { watch(address, 8, true); }
void __tsan_write16(void* address) { watch(address, 16, true); }
void __tsan_write_range(void* address, size_t size) { watch(address, size, true); }

}  // extern "C"
