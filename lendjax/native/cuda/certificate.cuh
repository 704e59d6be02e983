// A bound on the error of the shares that are supplied. `solvers/certificate.py` derives it.
//
// No share is further from the equilibrium than twice the largest excess supply. A budget that is
// missed by more than rounding error adds to the bound, as if the whole miss fell on the smallest
// borrower. The kernel returns exactly the shares that were last measured here.
#pragma once

#include "supply.cuh"

namespace lendjax {

// A borrower's excess supply, as a share of its demand.
inline Real excess_of(const Workspace& space, const Market& market, int borrower) {
  return space.demands[borrower] > 0 ? space.fills[borrower] - market.uptake(borrower) : 0;
}

// The bound, which is infinite if any number is not finite.
inline Real certify(Task& task, const Market& market, SupplyError error) {
  Largest excess;
  share_out(task.space.borrowers,
            [&](int borrower) { excess.add_size(excess_of(task.space, market, borrower)); });
  task.team.join(excess, error.worst, error.missed);
  const Real on_smallest = error.missed.value * market.inverse_of_least_demand;
  return 2 * excess.value + error.worst.value + 3 * on_smallest;
}

}  // namespace lendjax
