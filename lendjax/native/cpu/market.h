// One game, checked, without units, and in its layout. This mirrors `model/market.py`.
//
// Amounts are divided by `unit`, a power of two near the total demand, and rates by the corridor's
// width. That file defines the terms share, fill, position, level, margin, depth and cap. All
// arithmetic is in doubles, also for a game in float32.
#pragma once

#include <cmath>

#include "../method.h"
#include "layout.h"

namespace lendjax {

// The precision of the user's game.
struct Precision {
  double epsilon;
  double tiny;
  double largest;

  template <typename Float>
  static constexpr Precision of() {
    using Limits = std::numeric_limits<Float>;
    return {Limits::epsilon(), Limits::min(), Limits::max()};
  }

  // Whether dividing by `scale`, and by its inverse, stays clear of overflow.
  bool can_divide_by(double scale) const { return scale > 4 * tiny && scale < 0.25 / tiny; }
};

// A game as the user gave it. Costs and limits have a value for each pair.
struct Terms {
  const double* budgets;
  const double* demands;
  double r_min;
  double r_max;
  const double* costs;
  const double* limits;
  Precision precision;
  double roundings;  // a bound on the relative error of a lender's sum, in machine epsilons
  int tiers;         // without any, the rest are null
  const double* lender_costs;
  const double* rung_starts;  // both are tiers by lenders
  const double* rung_premiums;
};

class Market {
 public:
  Layout layout;
  Precision precision{};
  double unit = 0;
  double width = 0;
  double rounding = 0;  // a budget that falls short by only this share counts as enough
  double total_demand = 0;
  double smallest_demand = 0;  // of those that are positive

  Column demands;  // of the borrowers, and then a vector of spare ones

  // These have a vector for each group. With tiers, `Rungs` sets them for each lender's rung.
  Column budgets;
  Column inverse_budgets;
  Column premiums;  // what a unit lent gives up, on top of its link's cost

  // These have a vector for each slot.
  Column depths;  // the demand of the link's borrower
  Column costs;
  Column limits;  // in the user's unit
  Column caps;    // the limits as shares; zero if the lender has no budget, or cannot gain

  // Loads a game's numbers, once `layout` is set.
  Fault load(const Terms& terms) {
    precision = terms.precision;
    rounding = terms.roundings * precision.epsilon;
    width = terms.r_max - terms.r_min;
    if (!precision.can_divide_by(width) || !load_demands(terms.demands)) return Fault::kInvalid;
    if (!load_budgets(terms.budgets) || !place_frictions(terms)) return Fault::kInvalid;
    return scale_frictions(terms) ? Fault::kNone : Fault::kOverflow;
  }

  // An amount without its unit. A subnormal one is zero, as it is in JAX.
  Lanes scaled(Lanes amounts) const {
    const Lanes values = amounts * (1 / unit);
    return zero_unless(values >= precision.tiny, values);
  }

  void set_budget(size_t group, Lanes budget) {
    budgets[group] = budget;
    inverse_budgets[group] = 1 / max(budget, broadcast(kTiny));
  }

 private:
  static double power_of_two_below(double value) {
    uint64_t pattern;
    std::memcpy(&pattern, &value, sizeof value);
    pattern &= ~uint64_t{0} << (std::numeric_limits<double>::digits - 1);
    std::memcpy(&value, &pattern, sizeof value);
    return value;
  }

  bool load_demands(const double* given) {
    demands.assign(layout.borrower_vectors() + 1, Lanes{});
    std::copy_n(given, layout.shape.borrowers, flat(demands));
    Lanes total{};
    Mask faulty{};
    for (const Lanes demand : demands) {
      total += demand;
      faulty |= ~(demand >= 0);
    }
    if (any(faulty) || !precision.can_divide_by(sum(total))) return false;

    unit = power_of_two_below(sum(total));
    total_demand = sum(total) / unit;
    Lanes smallest = broadcast(kInfinity);
    for (Lanes& demand : demands) {
      demand = scaled(demand);
      smallest = min(smallest, select(demand > 0, demand, broadcast(kInfinity)));
    }
    smallest_demand = least(smallest);
    return true;
  }

  bool load_budgets(const double* given) {
    int faults = 0;
    for (int lender = 0; lender < layout.shape.lenders; ++lender) faults += !(given[lender] >= 0);
    budgets.resize(layout.groups.size());
    inverse_budgets.resize(layout.groups.size());
    premiums.assign(layout.groups.size(), Lanes{});
    for (size_t group = 0; group < budgets.size(); ++group) {
      set_budget(group, scaled(layout.of_lenders(group, given)));
    }
    return faults == 0;
  }

  bool place_frictions(const Terms& terms) {
    for (Column* column : {&depths, &costs, &limits, &caps}) column->resize(layout.slots() + 1);
    const int pairs = layout.shape.pairs;
    int64_t faults = 0;
    for (int pair = 0; pair < pairs; ++pair) {
      faults += !(terms.limits[pair] + 0 * terms.costs[pair] >= 0);  // 0 × infinity is NaN
    }
    const int32_t* places = layout.places.data();
    double* placed_costs = flat(costs);
    double* placed_limits = flat(limits);
    for (int pair = 0; pair < pairs; ++pair) {
      placed_costs[places[pair]] = terms.costs[pair];
      placed_limits[places[pair]] = terms.limits[pair];
    }
    return faults == 0;
  }

  // Gives false if a cost overflows the game's precision.
  bool scale_frictions(const Terms& terms) {
    const double per_width = 1 / width;
    const double per_unit = 1 / unit;
    const Lanes largest_cost = broadcast(precision.largest);
    const double break_even = 1 - kBreakEven * precision.epsilon;
    Lanes lowest_cost{};
    for (size_t index = 0; index < budgets.size(); ++index) {
      const Group group = layout.groups[index];
      // No loan reaches twice its lender's budget. This bound keeps a small lender's shares small,
      // so that their differences keep their digits.
      const Lanes most = 2 * budgets[index];
      const Lanes own = terms.tiers > 0 ? layout.of_lenders(index, terms.lender_costs) : Lanes{};
      for (int slot = group.first_slot; slot < group.first_slot + group.slots; ++slot) {
        const Lanes depth = gather(flat(demands), layout.borrowers[slot]);
        const Mask wanted = depth > 0;  // this also clears what earlier games left in spare lanes
        const Lanes limit = zero_unless(wanted, limits[slot]);
        const Lanes cost = zero_unless(wanted, min((costs[slot] + own) * per_width, largest_cost));
        depths[slot] = depth;
        limits[slot] = limit;
        costs[slot] = cost;
        caps[slot] = zero_unless(cost < break_even,
                                 min(limit * per_unit, most) / max(depth, broadcast(kTiny)));
        lowest_cost = min(lowest_cost, cost);
      }
    }
    return least(lowest_cost) >= -precision.largest;
  }
};

}  // namespace lendjax
