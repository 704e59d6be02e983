// How a team walks over a game's links, by lender or by borrower.
//
// A crew is the neighbouring lanes that share one bank's links, and a row is one lane's part of
// them. A warp takes a group of banks with equal crews at a time. A dense game computes its
// indices, and a network reads them from its plan.
//
// Each side has its own rows, so a sum by borrower gathers just as one by lender does. No sum needs
// an atomic operation, and each is taken in one fixed order.
#pragma once

#include "team.cuh"

namespace lendjax {

enum class Side { kLenders, kBorrowers };

// A link that does not exist has the indices of one that does, so reading its numbers is safe.
struct Link {
  bool exists;
  int lender;
  int borrower;
  int pair;  // its place in the user's arrays
  int slot;  // its place in the workspace
};

// The lanes that share one bank.
struct Crew {
  int size;
  int bank;
  bool has_bank;  // a group may have lanes left over

  // Whether this is the one lane that writes the bank's results.
  bool leads() const { return has_bank && (lane() & (size - 1)) == 0; }

  Real read(const Real* of_banks) const { return has_bank ? of_banks[bank] : 0; }
  Real total(Real value) const { return join_lanes<Sum>(value, size); }
  Real highest(Real value) const { return join_lanes<Largest>(value, size); }
};

template <Side kSide>
class DenseRow : public Crew {
  static constexpr bool kOfLender = kSide == Side::kLenders;
  static constexpr int kBanks = kOfLender ? kLenders : kBorrowers;
  static constexpr int kOthers = kOfLender ? kBorrowers : kLenders;
  static constexpr int kCrew = kOfLender ? kLenderCrew : kBorrowerCrew;
  static constexpr int kBanksInAGroup = kLanes / kCrew;

 public:
  static int groups(const Plan&) { return (kBanks + kBanksInAGroup - 1) / kBanksInAGroup; }

  DenseRow(const Plan&, int group) : Crew{kCrew, group * kBanksInAGroup + lane() / kCrew, true} {
    has_bank = kBanks % kBanksInAGroup == 0 || bank < kBanks;
  }

  int length() const { return (kOthers + kCrew - 1) / kCrew; }

  Link link(int index) const {
    const int other = index * kCrew + lane() % kCrew;
    const bool exists = has_bank && other < kOthers;
    const int lender = !exists ? 0 : kOfLender ? bank : other;
    const int borrower = !exists ? 0 : kOfLender ? other : bank;
    return {exists, lender, borrower, lender * kBorrowers + borrower, lender * kStride + borrower};
  }
};

template <Side kSide>
class PlannedRow : public Crew {
  static constexpr bool kOfLender = kSide == Side::kLenders;

 public:
  static int groups(const Plan& plan) {
    return kOfLender ? plan.counts->lender_groups : plan.counts->borrower_groups;
  }

  PlannedRow(const Plan& plan, int index) {
    const long long place = index + (kOfLender ? 0 : plan.counts->lender_groups);
    const Plan::Group group = plan.groups[place];
    size = group.crew;
    bank = plan.banks[place * kWarpSize + lane()];
    has_bank = bank >= 0;
    length_ = group.lines;
    entries_ = plan.entries + (1LL * group.first_line * kWarpSize + lane());
  }

  int length() const { return length_; }

  Link link(int index) const {
    const Plan::Entry entry = index < length_ ? entries_[index * kWarpSize] : Plan::Entry{0, -1};
    const int lender = kOfLender ? bank : entry.other_bank;
    const int borrower = kOfLender ? entry.other_bank : bank;
    const int pair = entry.pair >= 0 ? entry.pair : 0;
    return {entry.pair >= 0, lender, borrower, pair, pair};
  }

 private:
  int length_;
  const Plan::Entry* entries_;
};

template <Side kSide>
auto row_of(const Plan& plan, int group) {
  if constexpr (kDense) {
    return DenseRow<kSide>(plan, group);
  } else {
    return PlannedRow<kSide>(plan, group);
  }
}

using LenderRow = decltype(row_of<Side::kLenders>(Plan{}, 0));
using BorrowerRow = decltype(row_of<Side::kBorrowers>(Plan{}, 0));

// Calls `visit(row)` for this thread's rows. A team's lanes in a warp make each call together.
template <typename Row, typename Visit>
void for_rows(const Plan& plan, Visit visit) {
  const int groups = Row::groups(plan);
#pragma unroll 1
  for (int group = warp(); group < groups; group += warps()) visit(Row(plan, group));
}

// A loop that runs in every step takes this many links at a time, so that their loads overlap.
// Other loops take one, which compiles faster.
constexpr int kSeveral = kDense ? kSlots : 4;

// A sum over a borrower's row, in a loop that runs often. In float32, a long one needs correcting.
using BorrowerSum = BasicSum<!kIsDouble && (!kDense || kLenders > kSlots * kBorrowerCrew)>;

// Calls `visit(link)` for a row's links. Lanes differ in their links, so it must not shuffle.
template <int kAtATime = 1, typename Row, typename Visit>
void for_links(const Row& row, Visit visit) {
#pragma unroll 1
  for (int first = 0; first < row.length(); first += kAtATime) {
    Link links[kAtATime];
#pragma unroll
    for (int index = 0; index < kAtATime; ++index) links[index] = row.link(first + index);
#pragma unroll
    for (const Link& link : links) {
      if (link.exists) visit(link);
    }
  }
}

}  // namespace lendjax
