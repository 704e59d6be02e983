// The threads of one block, each as a fibre on the calling thread.
//
// A fibre runs until it must wait for others. The fibres that a meeting releases go next, so a warp
// runs as far ahead of the others as a card could let it.
#pragma once

#include <ucontext.h>

#include <memory>
#include <string>
#include <vector>

#include "races.h"
#include "runtime.h"

class Block {
 public:
  std::string fault;  // empty unless the block has failed

  Block(Place place, bool backwards, void (*body)(), Races& races)
      : place_(place), backwards_(backwards), body_(body), races_(races) {}

  void run() {
    const int count = int(place_.threads.x);
    fibres_.resize(count);
    gatherings_.resize(count + 1);
    release(0, count, [](int) { return true; });
    switch_from(home_);
  }

  Place place() const {
    Place own = place_;
    own.thread.x = running_;
    return own;
  }

  // Each fibre's own variables lie here.
  static bool is_on_a_stack(const void* address) {
    return uintptr_t(address) - uintptr_t(stacks()) < kMostThreads * kStackBytes;
  }

  double meet(Meeting kind, unsigned mask, int distance, double value) {
    const int lane = running_ % kWarp;
    const int first = running_ - lane;
    const bool of_block = kind == Meeting::kBlockBarrier;
    if (!(mask >> lane & 1) || !(mask >> (lane ^ distance) & 1)) {
      fail("a lane names a mask that lacks it, or its partner");
    }
    Gathering& gathering = of_block ? gatherings_.back() : gatherings_[first + __builtin_ctz(mask)];
    if (gathering.arrived++ == 0) gathering = {1, kind, mask, distance};
    if (gathering.kind != kind || gathering.mask != mask || gathering.distance != distance) {
      fail("lanes have parted ways: they wait at different shuffles, votes or barriers");
    }

    Fibre& own = fibres_[running_];
    own.offered = value;
    const int count = of_block ? int(fibres_.size()) : kWarp;
    if (gathering.arrived == (of_block ? count : __builtin_popcount(mask))) {
      gathering.arrived = 0;
      if (of_block) {
        races_.pass_block_barrier();
      } else {
        complete(gathering, first);
      }
      release(of_block ? 0 : first, count, [&](int at) { return of_block || mask >> at & 1; });
    }
    switch_from(own.resume);
    return own.received;
  }

  // Ends the running fibre, whose kernel has returned.
  void finish() {
    ++finished_;
    switch_from(fibres_[running_].resume);
  }

  // Ends the block at once.
  [[noreturn]] void fail(const std::string& why) {
    fault = "thread " + std::to_string(running_) + ": " + why;
    jump_to(home_);
  }

 private:
  static constexpr int kWarp = 32;
  static constexpr size_t kMostThreads = 1024;
  static constexpr size_t kStackBytes = 1 << 17;

  using Resume = void* [5];  // what `__builtin_setjmp` saves

  struct Fibre {
    bool started = false;
    Resume resume;
    double offered = 0;
    double received = 0;
  };

  struct Gathering {
    int arrived = 0;
    Meeting kind{};
    unsigned mask = 0;
    int distance = 0;
  };

  const Place place_;
  const bool backwards_;
  void (*const body_)();
  Races& races_;
  std::vector<Fibre> fibres_;
  std::vector<Gathering> gatherings_;  // by the first thread that takes part, and then the block's
  std::vector<int> ready_;             // the last runs next
  int running_ = 0;
  size_t finished_ = 0;
  Resume home_;
  ucontext_t start_;

  static char* stacks() {
    static const std::unique_ptr<char[]> memory(new char[kMostThreads * kStackBytes]);
    return memory.get();
  }

  // Hands each lane of a warp what it has waited for.
  void complete(const Gathering& gathering, int first) {
    Fibre* const lanes = &fibres_[first];
    const auto for_lanes = [&](auto visit) {
      for (unsigned left = gathering.mask; left; left &= left - 1) visit(__builtin_ctz(left));
    };
    bool any = false;
    for_lanes([&](int lane) { any |= lanes[lane].offered != 0; });
    for_lanes([&](int lane) {
      const double partners = lanes[lane ^ gathering.distance].offered;
      lanes[lane].received = gathering.kind == Meeting::kVote ? any : partners;
      if (gathering.kind == Meeting::kWarpBarrier) {
        races_.pass_warp_barrier(first + lane, gathering.mask);
      }
    });
  }

  template <typename Chosen>
  void release(int first, int count, Chosen chosen) {
    for (int step = 0; step < count; ++step) {
      const int at = backwards_ ? step : count - 1 - step;
      if (chosen(at)) ready_.push_back(first + at);
    }
  }

  // `swapcontext` would make a system call at every switch.
  __attribute__((noinline)) void switch_from(Resume& resume) {
    if (__builtin_setjmp(resume) == 0) run_next();
  }

  [[noreturn]] __attribute__((noinline)) static void jump_to(Resume& resume) {
    __builtin_longjmp(resume, 1);
  }

  __attribute__((noinline)) void run_next() {
    if (finished_ == fibres_.size()) jump_to(home_);
    if (ready_.empty()) fail("lanes have parted ways: some wait for others that never come");
    running_ = ready_.back();
    ready_.pop_back();
    Fibre& next = fibres_[running_];
    if (next.started) jump_to(next.resume);
    next.started = true;
    getcontext(&start_);
    start_.uc_stack.ss_sp = stacks() + running_ * kStackBytes;
    start_.uc_stack.ss_size = kStackBytes;
    start_.uc_link = nullptr;
    makecontext(&start_, body_, 0);
    setcontext(&start_);
  }
};
