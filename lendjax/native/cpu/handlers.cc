// What the library exports: XLA's two handlers, and two functions for `loader.py`.
#include <new>

#include "invert.h"
#include "solve.h"
#include "threads.h"

namespace lendjax {
namespace {

// A thread keeps its workspace between calls, because allocating costs more than a small solve. It
// frees the workspace after a game with more pairs than this, which take about 20 MB.
constexpr int kMostNumbersKept = 1 << 18;

// One thread's part of a call.
template <typename Kind>
class Worker {
 public:
  explicit Worker(const Kind& call) : call_(call) {}
  Worker(const Worker&) = default;

  ~Worker() {
    const Shape shape = call_.shape;
    if (std::max({shape.pairs, shape.lenders, shape.borrowers}) > kMostNumbersKept) space() = {};
  }

  void operator()(int64_t first, int64_t stop) {
    typename Kind::Workspace& own = space();
    for (int64_t game = first; game < stop; ++game) call_.run(game, own);
  }

 private:
  Kind call_;

  static typename Kind::Workspace& space() {
    thread_local typename Kind::Workspace kept;
    return kept;
  }
};

template <typename Kind>
ffi::Error handle(ffi::ThreadPool pool, ffi::AnyBuffer lender_of, ffi::AnyBuffer borrower_of,
                  ffi::RemainingArgs arguments, ffi::RemainingRets results, bool dense) {
  try {
    const Kind call({dense, lender_of, borrower_of, Unnamed(arguments), Unnamed(results)});
    share_out(pool, call.games.count, call.shape.pairs, Worker<Kind>(call));
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "lendjax's kernel ran out of memory."};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("lendjax's kernel: ") + error.what());
  }
}

auto signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<bool>("dense");
}

}  // namespace
}  // namespace lendjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(lendjax_solve, lendjax::handle<lendjax::SolveCall>,
                              lendjax::signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lendjax_invert, lendjax::handle<lendjax::InvertCall>,
                              lendjax::signature());

extern "C" void lendjax_limit_threads(int count) { lendjax::most_threads = count; }

extern "C" bool lendjax_has_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

#pragma GCC visibility pop
