// What the host and the kernel agree on. `launcher.cc` fills a `Launch`, which is the kernel's one
// parameter. Python reads the constants from here.
#pragma once

namespace lendjax {

constexpr int kWarpSize = 32;
constexpr int kMostWarps = 16;  // of a team, which leaves 128 registers for each thread
constexpr int kSlots = 8;       // the links that a lane keeps in registers during water-filling

// The sizes of a team's memory, in numbers. `workspace.cuh` lays it out.
constexpr int kNumbersPerBorrower = 10;
constexpr int kNumbersPerLender = 3;  // and one more if there are tiers
constexpr int kNumbersPerWarp = 6;    // for sums over a team of several warps

// An array with a matrix for each game. The stride is zero along an axis that is broadcast.
struct Buffer {
  void* data;  // null if the array is empty
  long long game_stride;
  int row_stride;
  int column_stride;
};

struct Sizes {
  long long games;
  long long scratch_bytes;  // of one team
  int shared_bytes;         // of one team
  int lenders;
  int borrowers;
  int pairs;
};

// The tables of a network. `plan.py` makes and explains them.
struct Plan {
  struct Counts {
    int lender_groups;
    int borrower_groups;
    int links;  // any further pairs are padding
  };

  struct alignas(16) Group {
    int first_line;
    int lines;
    int crew;
    int unused;  // one load reads four numbers
  };

  struct alignas(8) Entry {
    int other_bank;
    int pair;  // negative if the lane has no link in this line
  };

  const Counts* counts;
  const Group* groups;
  const int* banks;
  const Entry* entries;
};

constexpr int kMostBuffers = 14;

struct Launch {
  Sizes sizes;
  Plan plan;
  char* scratch;
  Buffer arguments[kMostBuffers];  // both in the order of `calls.h`
  Buffer results[kMostBuffers];
};

}  // namespace lendjax
