// A bound on the error of the shares that are supplied. `solvers/certificate.py` derives it.
//
// No share is further from the equilibrium than twice the largest excess supply. A budget that is
// missed by more than rounding error adds to the bound, as if the whole miss fell on the smallest
// borrower. The kernel returns exactly the shares that were last measured here.
#pragma once

#include "supply.h"

namespace lendjax {

// Sets each borrower's `excess` supply, as a share of its demand, and gives the bound. That is NaN
// if any number is not finite.
inline double certify(const Market& market, const Column& positions, const Supply& supply,
                      Column& excess) {
  Lanes worst_excess{};
  Lanes poison{};  // zero, or NaN after a bad value, which a maximum alone would drop
  for (size_t at = 0; at < excess.size(); ++at) {
    excess[at] = zero_unless(market.demands[at] > 0, supply.fills(at) - (1 - positions[at]));
    worst_excess = max(worst_excess, abs(excess[at]));
    poison += 0 * excess[at];
  }

  const double allowed = kLeeway * market.rounding;
  Lanes worst_miss{};
  Lanes missed{};
  for (size_t index = 0; index < supply.spending.size(); ++index) {
    const Spending& now = supply.spending[index];
    const Lanes miss = select(now.level > 0, abs(now.excess), max(now.excess, Lanes{}));
    const Lanes beyond_rounding = max(miss - allowed * market.budgets[index], Lanes{});
    worst_miss = max(worst_miss, miss * market.inverse_budgets[index]);
    missed += market.layout.groups[index].share_of_lane(beyond_rounding);
    poison += 0 * (now.level + miss);
  }
  const double by_budgets = largest(worst_miss) + 3 * sum(missed) / market.smallest_demand;
  return 2 * largest(worst_excess) + by_budgets + sum(poison);
}

}  // namespace lendjax
