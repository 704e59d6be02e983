// The linear system of Newton steps and of derivatives. This mirrors `solvers/jacobian.py`.
//
//     (J x)_j = crowd_j x_j − Σ_i ω_i Σ_k d_k x_k
//
// The sums run over the coupling links (i, j) and (i, k).
#pragma once

#include "../method.h"
#include "coupling.h"

namespace lendjax {

class Jacobian {
 public:
  Coupling coupling;
  Column crowds;  // for each borrower, one more than the number of lenders that respond to it
  Column target;  // the right-hand side, which `solve` overwrites
  Column solution;

  void resize(int lenders, int borrower_vectors, int links) {
    coupling.resize(lenders, links);
    for (Column* column : {&crowds, &target, &solution, &inverse_, &direction_, &moves_, &image_}) {
      column->resize(borrower_vectors);
    }
  }

  // Solves J x = target by conjugate gradients, in the inner product weighted by the demands, where
  // J is symmetric. It stops once each borrower's residual is within its `accuracy(vector)` times
  // the largest target. A Euclidean norm would overlook a very small borrower.
  template <typename Accuracy>
  void solve(const Column& demands, Accuracy accuracy) {
    const size_t vectors = target.size();
    const double scale = normalise_target();
    Lanes products = begin(demands);
    Mask missing{};
    for (size_t at = 0; at < vectors; ++at) missing |= abs(target[at]) > accuracy(at);

    const int64_t most_passes = kSparePasses + kPassesPerUnknown * int64_t{coupling.size()};
    for (int64_t pass = 0; any(missing) && pass < most_passes; ++pass) {
      const double product = sum(products);
      const double curvature = apply();
      if (!(curvature > 0)) break;
      const double length = product / curvature;
      products = Lanes{};
      missing = Mask{};
      for (size_t at = 0; at < vectors; ++at) {
        const Lanes rest = target[at] - length * image_[at];
        solution[at] += (length * scale) * direction_[at];
        target[at] = rest;
        products += (inverse_[at] * rest) * (demands[at] * rest);
        missing |= abs(rest) > accuracy(at);
      }
      const double kept = sum(products) / product;
      for (size_t at = 0; at < vectors; ++at) {
        set_direction(at, inverse_[at] * target[at] + kept * direction_[at], demands[at]);
      }
    }
  }

 private:
  Column inverse_;  // the preconditioner: the inverse of the diagonal
  Column direction_;
  Column moves_;  // the direction times the demands
  Column image_;  // J times the direction

  // Scales the target to a largest magnitude of one, and gives the scale.
  double normalise_target() {
    Lanes size = broadcast(kTiny);
    for (const Lanes value : target) size = max(size, abs(value));
    const double scale = largest(size);
    for (Lanes& value : target) value *= 1 / scale;
    return scale;
  }

  // Sets the preconditioner and the first direction, and gives their product with the target.
  Lanes begin(const Column& demands) {
    std::fill(image_.begin(), image_.end(), Lanes{});
    coupling.add_level_slopes(flat(image_));
    Lanes products{};
    for (size_t at = 0; at < target.size(); ++at) {
      inverse_[at] = 1 / max(crowds[at] - demands[at] * image_[at], broadcast(1));
      solution[at] = Lanes{};
      set_direction(at, inverse_[at] * target[at], demands[at]);
      products += moves_[at] * target[at];
    }
    return products;
  }

  // Sets a vector of the direction, and the diagonal's part of its image.
  void set_direction(size_t at, Lanes direction, Lanes demand) {
    direction_[at] = direction;
    moves_[at] = demand * direction;
    image_[at] = crowds[at] * direction;
  }

  // Completes the direction's image, and gives the curvature along it.
  double apply() {
    coupling.withdraw(flat(moves_), flat(image_));
    Lanes curvature{};
    for (size_t at = 0; at < image_.size(); ++at) curvature += moves_[at] * image_[at];
    return sum(curvature);
  }
};

}  // namespace lendjax
