// A team is the threads that solve one game: `kLanes` neighbouring lanes of a warp, or a block of
// whole warps. Teams never wait for each other.
//
// A shuffle, a vote or a sum needs every thread that takes part in it. So none may stand behind a
// condition on which those threads could differ.
#pragma once

#include "arithmetic.cuh"
#include "launch.h"

namespace lendjax {

constexpr bool kSharesAWarp = kLanes < kWarpSize;

inline int warps() { return kWarps > 0 ? kWarps : int(blockDim.x) / kWarpSize; }
inline int team_size() { return kLanes * warps(); }
inline int lane() { return int(threadIdx.x % kLanes); }
inline int warp() { return kWarps == 1 ? 0 : int(threadIdx.x / kWarpSize); }
inline int rank() { return warp() * kLanes + lane(); }

// The lanes of this warp that belong to this team.
inline unsigned lane_mask() {
  const unsigned first = kSharesAWarp ? threadIdx.x % kWarpSize / kLanes * kLanes : 0;
  return (~0u >> (kWarpSize - kLanes)) << first;
}

inline bool any_lane(bool holds) { return __any_sync(lane_mask(), holds); }

// After these, each thread sees what the others of its warp, or of its team, wrote before.
inline void sync_lanes() { __syncwarp(lane_mask()); }
inline void sync_team() { kWarps == 1 ? sync_lanes() : __syncthreads(); }

// Joins the values of each run of `width` lanes, a power of two. All of them get the same bits.
template <typename Total>
Real join_lanes(Real value, int width) {
  for (int distance = 1; distance < width; distance *= 2) {
    value = Total::join(value, __shfl_xor_sync(lane_mask(), value, distance));
  }
  return value;
}

// Calls `visit(index)` for each index below `count`. An index always goes to the same thread, so
// two such loops need no barrier between them.
template <typename Visit>
void share_out(int count, Visit visit) {
#pragma unroll 1
  for (int index = rank(); index < count; index += team_size()) visit(index);
}

class Team {
 public:
  explicit Team(Real* mailboxes) : mailboxes_(mailboxes) {}

  // Replaces each thread's own totals by those of the team, and is a barrier too. All threads get
  // the same bits, so they take the same branches afterwards.
  template <typename... Totals>
  void join(Totals&... totals) {
    static_assert(2 * sizeof...(Totals) <= kNumbersPerWarp);
    ((totals.value = join_lanes<Totals>(totals.value, kLanes)), ...);
    if (warps() == 1) return sync_lanes();

    // Two mailboxes take turns, so that a fast warp cannot overwrite what a slow one still reads.
    turn_ = 1 - turn_;
    Real* const mailbox = mailboxes_ + turn_ * warps() * (kNumbersPerWarp / 2);
    int written = 0;
    if (lane() == 0) ((mailbox[written++ * warps() + warp()] = totals.value), ...);
    sync_team();
    int read = 0;
    const int sender = lane() & (warps() - 1);
    ((totals.value = join_lanes<Totals>(mailbox[read++ * warps() + sender], warps())), ...);
  }

 private:
  Real* const mailboxes_;
  int turn_ = 0;
};

}  // namespace lendjax
