// What an emulated kernel asks of the emulator.
#pragma once

enum class Meeting { kBlockBarrier, kWarpBarrier, kVote, kShuffle };

struct Place {
  struct Index {
    unsigned x;
  };

  Index thread;
  Index block;
  Index threads;
  Index blocks;
};

// Where the running thread is. To that thread, it never changes.
extern "C" __attribute__((const)) Place lendjax_place();

// Waits for the lanes in `mask`, or for the block. Gives the result of a vote or a shuffle.
extern "C" double lendjax_meet(Meeting kind, unsigned mask, int distance, double value);
