// The positions that Newton's method starts from.
#pragma once

#include "supply.h"

namespace lendjax {

// What the caller knows of the answer. Either may be null.
struct Hints {
  const double* loans;      // one for each pair
  const double* positions;  // of a similar market; if given, the loans are ignored
};

class Start {
 public:
  // Sets the positions, and the levels of a `supply` that was just reset. Gives false if a loan
  // is not finite.
  bool set(const Market& market, const Hints& hints, Column& positions, Supply& supply) {
    const Shape shape = market.layout.shape;
    if (hints.loans && !all_finite(hints.loans, shape.pairs)) return false;
    const double base = common_position(market);
    for (size_t index = 0; index < supply.spending.size(); ++index) {
      const Lanes wealth = market.budgets[index] * (1 / market.total_demand);
      supply.spending[index].level = max(base - wealth, Lanes{});
    }
    positions.assign(market.demands.size(), Lanes{});
    if (hints.positions && all_finite(hints.positions, shape.borrowers)) {
      std::copy_n(hints.positions, shape.borrowers, flat(positions));
    } else if (hints.loans) {
      from_loans(market, hints.loans, positions);
    } else {
      from_costs(market, base, positions);
    }
    return true;
  }

 private:
  std::vector<TwoSums> sums_;  // of each borrower
  Column loans_;               // of each slot

  static bool all_finite(const double* values, int count) {
    int64_t faults = 0;
    for (int at = 0; at < count; ++at) faults += !(0 * values[at] == 0);
    return faults == 0;
  }

  // A lower bound on the position without frictions: one pass of the paper's closed form.
  static double common_position(const Market& market) {
    const std::vector<Group>& groups = market.layout.groups;
    Lanes funded{};
    for (size_t index = 0; index < groups.size(); ++index) {
      funded += groups[index].share_of_lane(ones(market.budgets[index] > 0));
    }
    const double even = market.total_demand / (sum(funded) + 1);
    Lanes rich{};
    Lanes lent{};
    for (size_t index = 0; index < groups.size(); ++index) {
      rich += groups[index].share_of_lane(ones(market.budgets[index] > even));
      lent += groups[index].share_of_lane(min(market.budgets[index], broadcast(even)));
    }
    const double level = even + (market.total_demand - even - sum(lent)) / (1 + sum(rich));
    return level / market.total_demand;
  }

  // The `base` position, or what a borrower's own lenders would give it, plus their mean cost.
  void from_costs(const Market& market, double base, Column& positions) {
    sums_.assign(positions.size() * kLanes, TwoSums{0, 1});
    for (int slot = 0; slot < market.layout.slots(); ++slot) {
      const Mask open = market.caps[slot] > 0;
      const Lanes cost = min(max(market.costs[slot], broadcast(-1)), broadcast(1));
      scatter_add(sums_.data(), market.layout.borrowers[slot], zero_unless(open, cost), ones(open));
    }
    for (int at = 0; at < market.layout.borrower_vectors(); ++at) {
      const Lanes each = 1 / unzip(&sums_[at * kLanes], 1);
      positions[at] = max(broadcast(base), each) + each * unzip(&sums_[at * kLanes], 0);
    }
  }

  // The positions that `given` loans lead to, once they are within all limits and budgets.
  void from_loans(const Market& market, const double* given, Column& positions) {
    const Layout& layout = market.layout;
    loans_.assign(layout.slots() + 1, Lanes{});
    for (int pair = 0; pair < layout.shape.pairs; ++pair) {
      flat(loans_)[layout.places[pair]] = given[pair] * (1 / market.unit);
    }
    sums_.assign(positions.size() * kLanes, TwoSums{});
    Lanes lowest_cost{};
    for (size_t index = 0; index < layout.groups.size(); ++index) {
      const Group group = layout.groups[index];
      const int end = group.first_slot + group.slots;
      Lanes spent{};
      for (int slot = group.first_slot; slot < end; ++slot) {
        // No equilibrium loan earns less than it costs.
        const Lanes most = clamp(1 - market.costs[slot], market.caps[slot]);
        loans_[slot] = clamp(loans_[slot], most * market.depths[slot]);
        spent += loans_[slot];
        lowest_cost = min(lowest_cost, market.costs[slot]);
      }
      const Lanes scale =
          min(market.budgets[index] / max(group.total(spent), broadcast(kTiny)), broadcast(1));
      for (int slot = group.first_slot; slot < end; ++slot) {
        scatter_add(sums_.data(), layout.borrowers[slot], scale * loans_[slot], Lanes{});
      }
    }
    // A borrower whose position is below all its costs gets nothing, so no equilibrium is there.
    for (int at = 0; at < layout.borrower_vectors(); ++at) {
      const Lanes fills = unzip(&sums_[at * kLanes], 0) / max(market.demands[at], broadcast(kTiny));
      positions[at] = max(1 - fills, broadcast(least(lowest_cost)));
    }
  }
};

}  // namespace lendjax
