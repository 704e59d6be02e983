// Finds missing barriers, and reads of shared memory that nothing has written.
//
// Two accesses to one address race if they come from different threads, one of them writes, and no
// barrier between them joined both threads. As on a card, a shuffle or a vote is no such barrier.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <unordered_map>
#include <vector>

class Races {
 public:
  void begin_block(int threads) {
    block_began_ = block_barrier_ = ++clock_;
    warp_barriers_.assign(threads, {});
  }

  void pass_block_barrier() { block_barrier_ = ++clock_; }
  void pass_warp_barrier(int thread, unsigned mask) { warp_barriers_[thread] = {++clock_, mask}; }

  // Both give what is wrong with the access, or null.
  const char* read(const void* address, int thread, bool shared) {
    History& history = history_of(address, shared);
    if (shared && history.write.time == 0) return "it reads shared memory that was never written";
    if (!precedes(history.write, thread)) return "a barrier is missing between a write and a read";
    if (history.read.thread != thread) history.other_read = history.read;
    history.read = {clock_, thread};
    return nullptr;
  }

  const char* write(const void* address, int thread, bool shared) {
    History& history = history_of(address, shared);
    if (!precedes(history.write, thread)) return "a barrier is missing between two writes";
    if (!precedes(history.read, thread) || !precedes(history.other_read, thread)) {
      return "a barrier is missing between a read and a write";
    }
    history.write = {clock_, thread};
    return nullptr;
  }

 private:
  static constexpr uintptr_t kPage = 1024;

  struct Access {
    uint32_t time = 0;  // zero if there was none
    int thread = -1;
  };

  // Only the last two readers are kept. A race with an earlier one shows in the other order.
  struct History {
    Access write;
    Access read;
    Access other_read;
  };

  struct WarpBarrier {
    uint32_t time = 0;
    unsigned mask = 0;
  };

  using Page = std::array<History, kPage>;

  uint32_t clock_ = 0;
  uint32_t block_began_ = 0;
  uint32_t block_barrier_ = 0;
  std::vector<WarpBarrier> warp_barriers_;  // each thread's last
  std::unordered_map<uintptr_t, std::unique_ptr<Page>> pages_;

  History& history_of(const void* address, bool shared) {
    std::unique_ptr<Page>& page = pages_[uintptr_t(address) / kPage];
    if (!page) page = std::make_unique<Page>();
    History& history = (*page)[uintptr_t(address) % kPage];
    if (shared && history.write.time < block_began_) history = {};  // each block has its own
    return history;
  }

  // Whether the `earlier` access is sure to happen before what `thread` does now.
  bool precedes(Access earlier, int thread) const {
    if (earlier.time == 0) return true;
    if (earlier.time < block_began_) return false;  // nothing orders two blocks
    if (earlier.thread == thread || earlier.time < block_barrier_) return true;
    const WarpBarrier& barrier = warp_barriers_[thread];
    const bool joined =
        earlier.thread / 32 == thread / 32 && barrier.mask >> earlier.thread % 32 & 1;
    return joined && earlier.time < barrier.time;
  }
};
