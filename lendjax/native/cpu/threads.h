// Shares the games of a batch out over XLA's threads. Each game is solved by one thread alone, so
// its answer does not depend on their number.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>

#include "xla/ffi/api/ffi.h"

namespace lendjax {

// XLA counts the machine's cores, and a container's quota may allow fewer.
inline std::atomic<int64_t> most_threads{INT64_MAX};

// The calling thread works too, and waits only for helpers that have begun. So a pool that is full
// of such calls cannot deadlock.
class Team {
 public:
  Team(int64_t games, int64_t chunk) : games_(games), chunk_(chunk) { std::fegetenv(&settings_); }

  // Calls a copy of `worker` on chunks of games, until none is left.
  template <typename Worker>
  void work(const Worker& worker) noexcept {
    try {
      Worker own = worker;
      for (int64_t first; (first = next_.fetch_add(chunk_)) < games_;) {
        own(first, std::min(first + chunk_, games_));
      }
    } catch (...) {
      next_ = games_;
      const std::lock_guard hold(lock_);
      failure_ = std::current_exception();
    }
  }

  // Calls `work` from another thread. After `finish`, it leaves `worker` alone, which may be gone.
  template <typename Worker>
  void help(const Worker* worker) noexcept {
    std::unique_lock hold(lock_);
    if (finished_) return;
    ++helpers_;
    hold.unlock();
    std::fenv_t own_settings;
    std::fegetenv(&own_settings);
    std::fesetenv(&settings_);
    work(*worker);
    std::fesetenv(&own_settings);
    hold.lock();
    --helpers_;
    idle_.notify_all();
  }

  void finish() {
    std::unique_lock hold(lock_);
    finished_ = true;
    idle_.wait(hold, [this] { return helpers_ == 0; });
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  const int64_t games_;
  const int64_t chunk_;
  std::fenv_t settings_;  // the caller's treatment of subnormal numbers
  std::atomic<int64_t> next_{0};
  std::mutex lock_;
  std::condition_variable idle_;
  int helpers_ = 0;
  bool finished_ = false;
  std::exception_ptr failure_;
};

// Calls `worker(first, stop)` on ranges that cover all games, and throws what any call threw.
template <typename Worker>
void share_out(xla::ffi::ThreadPool pool, int64_t games, int pairs, const Worker& worker) {
  // A chunk takes about 0.1 ms, which is more than waking a thread does.
  constexpr int64_t kPairsInAChunk = 2048;
  const int64_t chunk = std::max<int64_t>(kPairsInAChunk / (pairs + 8), 1);
  const int64_t threads = std::min({pool.num_threads(), most_threads.load(), games / chunk});
  const auto team = std::make_shared<Team>(games, chunk);
  try {
    for (int64_t helper = 1; helper < threads; ++helper) {
      pool.Schedule([team, shared = &worker] { team->help(shared); });
    }
  } catch (const std::bad_alloc&) {
    // Go on with fewer helpers, but still wait for those that were scheduled.
  }
  team->work(worker);
  team->finish();
}

}  // namespace lendjax
