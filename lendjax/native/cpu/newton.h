// A semismooth Newton method on the borrowers' positions. This mirrors `solvers/newton.py`.
//
// The equilibrium is the zero of the excess supply, which is the gradient of a strongly convex dual
// objective. If that objective rises steeply at the end of a move, the next step takes a part of
// the move back.
#pragma once

#include "certificate.h"
#include "rungs.h"
#include "start.h"

namespace lendjax {

struct Stop {
  double tol;
  int32_t max_steps;
};

struct Ending {
  Status status;
  double residual;
  int32_t steps;
};

class Newton {
 public:
  Column positions;
  Supply supply;  // at those positions

  Ending solve(Market& market, Rungs& rungs, const Hints& hints, Stop stop) {
    supply.reset(market);
    if (!start_.set(market, hints, positions, supply)) return {Status::kInvalid, NAN, 0};
    excess_.resize(market.layout.borrower_vectors());
    move_.assign(excess_.size(), Lanes{});
    trust_ = Trust{};

    for (int32_t steps = 0;; ++steps) {
      rungs.choose(market, positions);
      supply.respond(market, positions);
      const double residual = certify(market, positions, supply, excess_);
      if (!(residual <= market.precision.largest)) return {Status::kOverflow, residual, steps};
      if (residual <= stop.tol) return {Status::kConverged, residual, steps};
      if (steps >= stop.max_steps) return {Status::kMaxSteps, residual, steps};

      drop_noise(stop.tol);
      const double rising = slope_along_move(market);
      const double allowed = steps <= kBoldSteps ? kBoldSlope : kStrictSlope;
      if (trust_.descent > 0 && rising > allowed * trust_.descent) {
        retreat(rising);
      } else {
        advance(market, accuracy(residual, stop.tol));
      }
    }
  }

 private:
  // What a retreat needs to know of the last move.
  struct Trust {
    double descent = 0;         // how steeply the objective fell at the start of the move
    double patience = 1;        // halves with each retreat in a row, as in the Illinois method
    double radius = kInfinity;  // about the longest move that a position may make
  };

  Start start_;
  Column excess_;
  Column move_;  // from the last accepted positions to the present ones
  Trust trust_;

  // The accuracy of the linear solve: loose far away, and tight if the step may be the last.
  static double accuracy(double residual, double tol) {
    const double wanted = residual > kNear ? kLoosest : kBeyond * tol / residual;
    return std::clamp(wanted, kNoise * kEpsilon, kLoosest);
  }

  // Without this, the rounding error of large borrowers would swamp small ones in the sums.
  void drop_noise(double tol) {
    const double noise = std::min(kNoise * kEpsilon, tol / 8);
    for (Lanes& excess : excess_) excess = zero_unless(abs(excess) > noise, excess);
  }

  double slope_along_move(const Market& market) const {
    Lanes slope{};
    for (size_t at = 0; at < move_.size(); ++at) {
      slope += market.demands[at] * move_[at] * excess_[at];
    }
    return sum(slope);
  }

  void advance(const Market& market, double accuracy) {
    Jacobian& jacobian = supply.jacobian;
    const double pull = 1 / trust_.radius;
    for (size_t at = 0; at < move_.size(); ++at) {
      // If all of a borrower's links are at a bound, its supply is flat, and a full Newton step
      // would go much too far. The last term keeps the move within the radius, and vanishes with
      // the excess.
      jacobian.crowds[at] = 1 + supply.followers(at) + pull * abs(excess_[at]);
      jacobian.target[at] = -excess_[at];
    }
    jacobian.solve(market.demands, [accuracy](size_t) { return accuracy; });
    move_.swap(jacobian.solution);
    for (size_t at = 0; at < move_.size(); ++at) positions[at] += move_[at];
    trust_ = {-slope_along_move(market), 1, 2 * trust_.radius};
  }

  // Goes back to where the slope would be zero if it were linear along the move.
  void retreat(double rising) {
    const double falling = trust_.patience * trust_.descent;
    const double kept = std::clamp(falling / (falling + rising), kLeastKept, kMostKept);
    Lanes longest{};
    for (size_t at = 0; at < move_.size(); ++at) {
      positions[at] += (kept - 1) * move_[at];
      move_[at] *= kept;
      longest = max(longest, abs(move_[at]));
    }
    trust_ = {kept * trust_.descent, trust_.patience / 2, largest(longest) + kEpsilon};
  }
};

}  // namespace lendjax
