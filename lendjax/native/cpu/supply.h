// What all lenders supply at given positions, and how that would change with the positions.
//
// Every call computes the shares afresh from the positions, so nothing can drift. Earlier calls
// only tell a search where to start.
#pragma once

#include "jacobian.h"
#include "waterfill.h"

namespace lendjax {

class Supply {
 public:
  Column margins;                  // of each slot
  std::vector<Spending> spending;  // of each group
  Jacobian jacobian;               // `respond` sets its coupling

  // For a vector of borrowers: the sum of their shares, and how many of those are inside bounds.
  Lanes fills(size_t at) const { return unzip(&sums_[at * kLanes], 0); }
  Lanes followers(size_t at) const { return unzip(&sums_[at * kLanes], 1); }
  double fill(int borrower) const { return sums_[borrower][0]; }

  // Forgets the last game. The caller may then put a guess into each group's level.
  void reset(const Market& market) {
    const Layout& layout = market.layout;
    margins.assign(layout.slots(), broadcast(-1));
    spending.assign(layout.groups.size(), Spending{});
    sums_.resize(market.demands.size() * kLanes);
    const int lanes = int(layout.groups.size()) * kLanes;
    jacobian.resize(lanes, layout.borrower_vectors(), layout.spare_place());
  }

  void respond(const Market& market, const Column& positions) {
    // Trying every breakpoint costs the square of the links, so longer groups search.
    static constexpr std::array kBySlots{
        &Supply::respond_group<0>, &Supply::respond_group<1>, &Supply::respond_group<2>,
        &Supply::respond_group<3>, &Supply::respond_group<4>, &Supply::respond_group<5>,
        &Supply::respond_group<6>, &Supply::respond_group<7>, &Supply::respond_group<8>};
    std::fill(sums_.begin(), sums_.end(), TwoSums{});
    jacobian.coupling.clear();
    const std::vector<Group>& groups = market.layout.groups;
    for (int index = 0; index < int(groups.size()); ++index) {
      const int slots = groups[index].slots;
      const bool has_few = slots < int(kBySlots.size()) && !groups[index].one_lender;
      (this->*kBySlots[has_few ? slots : 0])(market, index, flat(positions));
    }
  }

 private:
  std::vector<TwoSums> sums_;  // of each borrower: its fill and its followers

  template <int kSlots>
  void respond_group(const Market& market, int index, const double* positions) {
    const WaterFilling<kSlots> filling(market, index, margins.data());
    Spending now;
    if constexpr (kSlots == 0) {
      now = filling.by_search(positions, spending[index]);
    } else {
      now = filling.by_breakpoints(positions);
      if (filling.misses(now)) {
        spending[index] = now;
        return respond_group<0>(market, index, positions);
      }
    }
    spending[index] = now;
    collect<kSlots>(market, index, now);
  }

  // Adds a group's shares to their borrowers, and lists its coupling links.
  template <int kSlots>
  void collect(const Market& market, int index, const Spending& now) {
    const Group group = market.layout.groups[index];
    const Indices* borrowers = &market.layout.borrowers[group.first_slot];
    const Lanes* caps = &market.caps[group.first_slot];
    const Lanes* own_margins = &margins[group.first_slot];
    // A lender at its budget with a single link inside is stuck: its level follows that borrower.
    const Mask binding = now.level > 0;
    const Mask couples = binding & (now.inside > 1);
    const Lanes follows = ones(couples | ~binding);
    const Lanes level_slope = 1 / max(now.slope, broadcast(kTiny));
    const Lanes counts = zero_unless(couples, now.inside);

    TwoSums* sums = sums_.data();
    const auto add_slot = [&](int slot) {  // gives the lanes whose links couple
      const Lanes margin = own_margins[slot];
      const Mask inside = is_inside(margin, caps[slot]);
      scatter_add(sums, borrowers[slot], clamp(margin, caps[slot]), zero_unless(inside, follows));
      return bits(inside & couples);
    };
    if (kSlots == 0 && group.one_lender) {
      int32_t* row = jacobian.coupling.add_row(level_slope[0], int(counts[0]));
      for (int slot = 0; slot < group.slots; ++slot) {
        const int coupling = add_slot(slot);
        for (int lane = 0; lane < kLanes; ++lane) {
          *row = borrowers[slot][lane];
          row += coupling >> lane & 1;
        }
      }
      return;
    }
    int32_t* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      rows[lane] = jacobian.coupling.add_row(level_slope[lane], int(counts[lane]));
    }
    for (int slot = 0; slot < (kSlots > 0 ? kSlots : group.slots); ++slot) {
      const int coupling = add_slot(slot);
      for (int lane = 0; lane < kLanes; ++lane) {
        *rows[lane] = borrowers[slot][lane];
        rows[lane] += coupling >> lane & 1;
      }
    }
  }
};

}  // namespace lendjax
