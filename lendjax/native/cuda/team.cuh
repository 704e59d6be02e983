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
inline int rank() { return kSharesAWarp ? lane() : int(threadIdx.x); }

// The lanes of this warp that belong to this team.
inline unsigned lane_mask() {
  const unsigned first = kSharesAWarp ? threadIdx.x % kWarpSize / kLanes * kLanes : 0;
  return (~0u >> (kWarpSize - kLanes)) << first;
}

inline bool any_lane(bool holds) { return __any_sync(lane_mask(), holds); }

// After these, each thread sees what the others of its warp, or of its team, wrote before.
inline void sync_lanes() { __syncwarp(lane_mask()); }
inline void sync_team() { kWarps == 1 ? sync_lanes() : __syncthreads(); }

// Joins a value with that of the lane at `distance`, a power of two. Both get the same bits.
template <typename Total>
Real join_pair(Real value, int distance) {
  return Total::join(value, __shfl_xor_sync(lane_mask(), value, distance));
}

// Joins the values of each run of `width` lanes, a power of two.
template <typename Total>
Real join_lanes(Real value, int width) {
#pragma unroll kDense ? 5 : 1
  for (int distance = 1; distance < width; distance *= 2) value = join_pair<Total>(value, distance);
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
    join_runs(kLanes, totals...);
    if (warps() == 1) return sync_lanes();
    exchange(totals.value...);
    join_runs(warps(), totals...);
  }

 private:
  Real* const mailboxes_;
  int turn_ = 0;

  template <typename... Totals>
  static void join_runs(int width, Totals&... totals) {
#pragma unroll 1
    for (int distance = 1; distance < width; distance *= 2) {
      ((totals.value = join_pair<Totals>(totals.value, distance)), ...);
    }
  }

  // Posts this warp's values, and gives each lane those of one warp. Two mailboxes take turns, so
  // that a fast warp cannot overwrite what a slow one still reads.
  template <typename... Reals>
  void exchange(Reals&... values) {
    turn_ = 1 - turn_;
    constexpr int kPerBox = kNumbersPerWarp / 2;
    Real* outgoing = mailboxes_ + kNumbersPerWarp * warp() + kPerBox * turn_;
    if (lane() == 0) ((*outgoing++ = values), ...);
    sync_team();
    const Real* incoming =
        mailboxes_ + kNumbersPerWarp * (lane() & (warps() - 1)) + kPerBox * turn_;
    ((values = *incoming++), ...);
  }
};

}  // namespace lendjax
