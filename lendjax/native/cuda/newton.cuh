// A semismooth Newton method on the borrowers' positions. This mirrors `solvers/newton.py`.
//
// The equilibrium is the zero of the excess supply, which is the gradient of a strongly convex dual
// objective. If that objective rises steeply at the end of a move, the next step takes a part of
// the move back. Every thread of the team runs this loop with the same numbers.
#pragma once

#include "certificate.cuh"
#include "jacobian.cuh"
#include "start.cuh"

namespace lendjax {

struct Ending {
  Status status;
  Real residual;
  int steps;
};

class Newton {
 public:
  Newton(Task& task, const Market& market) : task_(task), space_(task.space), market_(market) {}

  // Leaves the last positions, levels, shares and fills in the workspace.
  Ending solve() {
    const Real tol = *task_.argument(&SolveIn::tol);
    const int max_steps = *task_.argument(&SolveIn::max_steps);
    start(task_, market_);
#pragma unroll 1
    for (int steps = 0;; ++steps) {
      const Real residual = certify(task_, market_, supply(task_, market_));
      if (!is_finite(residual)) return {Status::kOverflow, residual, steps};
      if (residual <= tol) return {Status::kConverged, residual, steps};
      if (steps >= max_steps) return {Status::kMaxSteps, residual, steps};

      const Excess excess = aim(tol);
      const Real allowed = steps <= kBoldSteps ? Real(kBoldSlope) : Real(kStrictSlope);
      if (descent_ > 0 && excess.slope.value > allowed * descent_) {
        retreat(excess.slope.value);
      } else {
        advance(excess.size.value, accuracy(residual, tol));
      }
    }
  }

 private:
  struct Excess {
    Largest size;
    Sum slope;  // of the objective, along the last move
  };

  Task& task_;
  const Workspace& space_;
  const Market& market_;
  Real descent_ = 0;   // how steeply the objective fell at the start of the last move
  Real patience_ = 1;  // halves with each retreat in a row, as in the Illinois method
  Real damping_ = 0;   // the inverse of about the longest move that a position may make

  // The accuracy of the linear solve: loose far away, and tight if the step may be the last.
  static Real accuracy(Real residual, Real tol) {
    const Real wanted = residual > Real(kNear) ? Real(kLoosest) : Real(kBeyond) * tol / residual;
    return clip(wanted, kNoise * kEpsilon, Real(kLoosest));
  }

  // Makes it the linear system's target to remove the excess supply.
  Excess aim(Real tol) {
    // Without this, the rounding error of large borrowers would swamp small ones in the sums.
    const Real noise = at_most(kNoise * kEpsilon, tol / 8);
    Excess overall;
    share_out(space_.borrowers, [&](int borrower) {
      const Real measured = excess_of(space_, market_, borrower);
      const Real excess = fabs(measured) > noise ? measured : 0;
      space_.target[borrower] = -excess;
      overall.size.add(fabs(excess));
      overall.slope.add_product(space_.demands[borrower] * space_.moves[borrower], excess);
    });
    task_.team.join(overall.size, overall.slope);
    return overall;
  }

  void advance(Real largest_excess, Real accuracy) {
    // If all of a borrower's links are at a bound, its supply is flat, and a full Newton step would
    // go much too far. The damping keeps the move short, and vanishes with the excess.
    Jacobian jacobian(task_);
    jacobian.prepare(damping_);
    descent_ = jacobian.solve(largest_excess, market_.unknowns, [&](int) { return accuracy; });
    share_out(space_.borrowers,
              [&](int borrower) { market_.shift(borrower, space_.moves[borrower]); });
    sync_team();
    patience_ = 1;
    damping_ /= 2;
  }

  // Goes back to where the slope would be zero if it were linear along the move.
  void retreat(Real rising) {
    const Real falling = patience_ * descent_;
    const Real kept = clip(falling / (falling + rising), Real(kLeastKept), Real(kMostKept));
    Largest longest;
    share_out(space_.borrowers, [&](int borrower) {
      market_.shift(borrower, (kept - 1) * space_.moves[borrower]);
      space_.moves[borrower] *= kept;
      longest.add(fabs(space_.moves[borrower]));
    });
    task_.team.join(longest);
    descent_ *= kept;
    patience_ /= 2;
    damping_ = 1 / (longest.value + kEpsilon);
  }
};

}  // namespace lendjax
