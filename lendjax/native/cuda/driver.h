// The few functions of NVIDIA's driver that the launcher needs. They are looked up at run time, so
// the build needs no CUDA toolkit.
#pragma once

#include <dlfcn.h>

#include <stdexcept>
#include <string>

namespace lendjax {

using Handle = void*;  // of a context, a module, a function or a stream

// The numbers of `CUdevice_attribute` and of `CUfunction_attribute`.
constexpr int kMultiprocessorCount = 16;
constexpr int kCapabilityMajor = 75;
constexpr int kCapabilityMinor = 76;
constexpr int kMostSharedBytesOfABlock = 97;
constexpr int kMostDynamicSharedBytes = 8;

class Driver {
 public:
  // The library stays open for as long as the process runs, since its modules do.
  explicit Driver(const char* path) : library_(dlopen(path, RTLD_NOW)) {
    if (!library_) throw std::runtime_error(dlerror());
  }

  // Calls a function whose parameters have exactly the types of `arguments`. Throws if it fails.
  template <typename... Arguments>
  void call(const char* name, Arguments... arguments) const {
    if (const int code = attempt(name, arguments...)) {
      const char* meaning = nullptr;
      attempt("cuGetErrorString", code, &meaning);
      const std::string number = "error " + std::to_string(code);
      throw std::runtime_error(name + (" gave " + number) + ": " + (meaning ? meaning : "unknown"));
    }
  }

  // Like `call`, but gives the driver's code, which is zero for success.
  template <typename... Arguments>
  int attempt(const char* name, Arguments... arguments) const noexcept {
    constexpr int kNotFound = 500;
    const auto function = reinterpret_cast<int (*)(Arguments...)>(dlsym(library_, name));
    return function ? function(arguments...) : kNotFound;
  }

  int device(int ordinal) const {
    int found = 0;
    call("cuInit", 0u);
    call("cuDeviceGet", &found, ordinal);
    return found;
  }

  int attribute(int device, int which) const {
    int value = 0;
    call("cuDeviceGetAttribute", &value, which, device);
    return value;
  }

 private:
  void* library_;
};

// Makes a context this thread's current one, until the end of the scope.
class InContext {
 public:
  InContext(const Driver& driver, Handle context) : driver_(driver) {
    driver.call("cuCtxPushCurrent_v2", context);
  }

  InContext(const InContext&) = delete;

  ~InContext() {
    Handle popped;
    driver_.attempt("cuCtxPopCurrent_v2", &popped);
  }

 private:
  const Driver& driver_;
};

}  // namespace lendjax
