// One team's work on one game, and the kernel's entry, which hands the games out.
#pragma once

#include "../calls.h"
#include "../method.h"
#include "rows.cuh"
#include "workspace.cuh"

extern __shared__ __align__(16) char lendjax_shared_memory[];

namespace lendjax {

// A buffer whose elements are of type `T`.
template <typename T>
struct Array : Buffer {};

using SolveIn = SolveArguments<Array, Real>;
using SolveOut = SolveResults<Array, Real>;
using InvertIn = InvertArguments<Array, Real>;
using InvertOut = InvertResults<Array, Real>;

// An argument that is a matrix, such as one with a value for each pair. It may be broadcast.
template <typename T>
struct PairValues {
  const T* data;  // null if the argument is absent
  int row_stride;
  int column_stride;

  T at(int row, int column) const { return data[row * row_stride + column * column_stride]; }
  T operator[](Link link) const {
    return kDense ? at(link.lender, link.borrower) : at(0, link.pair);
  }
};

struct Task {
  const Launch& launch;
  const long long game;
  const Workspace space;
  Team team{space.mailboxes};

  // This game's part of an array of the call, by its name in `calls.h`; or null if that is empty.
  template <typename T, typename Arguments>
  const T* argument(Array<T> Arguments::* name) const {
    return part(named(launch.arguments, name));
  }

  template <typename T, typename Results>
  T* result(Array<T> Results::* name) const {
    return part(named(launch.results, name));
  }

  template <typename T, typename Arguments>
  PairValues<T> pair_argument(Array<T> Arguments::* name) const {
    const Array<T>& array = named(launch.arguments, name);
    return {part(array), array.row_stride, array.column_stride};
  }

  template <typename Visit>
  void for_lender_rows(Visit visit) const {
    for_rows<LenderRow>(launch.plan, visit);
  }

  template <typename Visit>
  void for_borrower_rows(Visit visit) const {
    for_rows<BorrowerRow>(launch.plan, visit);
  }

 private:
  // The launcher serves both calls, so it lists their arrays without names.
  template <typename T, typename Named>
  static const Array<T>& named(const Buffer* list, Array<T> Named::* name) {
    static_assert(sizeof(Named) <= kMostBuffers * sizeof(Buffer));
    return reinterpret_cast<const Named*>(list)->*name;
  }

  template <typename T>
  T* part(const Array<T>& array) const {
    return static_cast<T*>(array.data) + game * array.game_stride;
  }
};

inline void run(Task& task);  // `solve.cu` and `invert.cu` each define this

// The bounds leave each thread the registers that `kMostWarps` on a multiprocessor allow.
extern "C" __global__ void __launch_bounds__(kMostThreads, kMostWarps* kWarpSize / kMostThreads)
    lendjax_entry(const __grid_constant__ Launch launch) {
  const Sizes& sizes = launch.sizes;
  const int teams_in_block = kSharesAWarp ? int(blockDim.x / kLanes) : 1;
  const int team_in_block = kSharesAWarp ? int(threadIdx.x / kLanes) : 0;
  const long long teams = 1LL * gridDim.x * teams_in_block;
  const long long team = 1LL * blockIdx.x * teams_in_block + team_in_block;
  char* const shared = lendjax_shared_memory + team_in_block * sizes.shared_bytes;
  char* const scratch = launch.scratch + team * sizes.scratch_bytes;

  for (long long game = team; game < sizes.games; game += teams) {
    Task task{launch, game, Workspace(sizes, shared, scratch)};
    run(task);
    sync_team();  // the next game takes over the workspace
  }
}

}  // namespace lendjax
