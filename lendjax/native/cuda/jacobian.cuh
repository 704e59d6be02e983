// The linear system of Newton steps and of derivatives. This mirrors `solvers/jacobian.py`.
//
//     (J x)_j = crowd_j x_j − Σ_i ω_i Σ_k d_k x_k
//
// The sums run over the coupled links (i, j) and (i, k). J is symmetric in the inner product that
// is weighted by the demands, so conjugate gradients work in that.
#pragma once

#include "task.cuh"

namespace lendjax {

class Jacobian {
 public:
  // The workspace must hold the demands, the level slopes, the responses and the target.
  explicit Jacobian(Task& task) : task_(task), space_(task.space) {}

  // Sets the diagonal. A borrower's crowd is one more than the number of lenders that respond to
  // it, plus `damping` times the size of its target.
  void prepare(Real damping) const {
    task_.for_borrower_rows([&](const BorrowerRow& row) {
      Real followers = 0;
      Real level_slopes = 0;
      for_links<kSeveral>(row, [&](Link link) {
        const Response response = space_.responses[link.slot];
        followers += response == Response::kFree || response == Response::kCoupled;
        if (response == Response::kCoupled) level_slopes += space_.level_slopes[link.lender];
      });
      followers = row.total(followers);
      level_slopes = row.total(level_slopes);
      if (!row.leads()) return;
      const Real crowd = 1 + followers + damping * fabs(space_.target[row.bank]);
      const Real diagonal = crowd - space_.demands[row.bank] * level_slopes;
      space_.crowds[row.bank] = crowd;
      space_.preconditioner[row.bank] = 1 / at_least(diagonal, 1);
    });
    sync_team();
  }

  // Solves J x = target, and overwrites the target. It stops once each borrower's residual is
  // within its `accuracy(borrower)` times the largest target, whose `size` the caller gives. A
  // Euclidean norm would overlook a very small borrower. Returns Σ demand × x × target.
  template <typename Accuracy>
  Real solve(Real size, int unknowns, Accuracy accuracy) {
    const Real per_size = quotient(1, size);
    share_out(space_.borrowers, [&](int borrower) {
      space_.target[borrower] = space_.target[borrower] * per_size * kLift;
      space_.solution[borrower] = 0;
      space_.direction[borrower] = 0;
      space_.image[borrower] = 0;
    });

    Real length = 0;
    Real product = 1;
    Real work = 0;
    const long long most_passes = kSparePasses + 1LL * kPassesPerUnknown * unknowns;
#pragma unroll 1
    for (long long pass = 0;; ++pass) {
      const Residual residual = step(length, accuracy);
      if (!(residual.miss.value > 0) || pass == most_passes) break;
      turn(pass == 0 ? 0 : residual.product.value / product);
      product = residual.product.value;
      const Real curvature = apply();
      if (!(curvature > 0)) break;
      length = product / curvature;
      work += length * product;
    }
    share_out(space_.borrowers,
              [&](int borrower) { space_.solution[borrower] *= size * (Real(1) / kLift); });
    return work * (size * (Real(1) / kLift)) * (size * (Real(1) / kLift));
  }

 private:
  struct Residual {
    Sum product;   // of the residual with itself, through the preconditioner
    Largest miss;  // how far it is beyond the accuracy
  };

  Task& task_;
  const Workspace& space_;

  // The direction is stored times the demands, which is the form that the lenders read.
  Real direction_of(int borrower) const {
    return space_.direction[borrower] * space_.inverse_demands[borrower];
  }

  Real preconditioned(int borrower) const {
    return space_.demands[borrower] * (space_.preconditioner[borrower] * space_.target[borrower]);
  }

  // Moves the solution `length` along the direction. The target becomes what is left of it.
  template <typename Accuracy>
  Residual step(Real length, Accuracy accuracy) {
    Residual residual;
    share_out(space_.borrowers, [&](int borrower) {
      const Real rest = fma(-length, space_.image[borrower], space_.target[borrower]);
      space_.solution[borrower] = fma(length, direction_of(borrower), space_.solution[borrower]);
      space_.target[borrower] = rest;
      residual.product.add_product(preconditioned(borrower), rest);
      residual.miss.add(fabs(rest) - accuracy(borrower) * kLift);
    });
    task_.team.join(residual.product, residual.miss);
    return residual;
  }

  // Sets the next direction, which keeps a part of the last one.
  void turn(Real kept) const {
    share_out(space_.borrowers, [&](int borrower) {
      space_.direction[borrower] = fma(kept, space_.direction[borrower], preconditioned(borrower));
    });
    sync_team();
  }

  // Sets the image of the direction, and gives the curvature along it.
  Real apply() {
    task_.for_lender_rows([&](const LenderRow& row) {
      Real drawn = 0;
      for_links<kSeveral>(row, [&](Link link) {
        if (is_coupled(link)) drawn += space_.direction[link.borrower];
      });
      drawn = row.total(drawn);
      if (row.leads()) space_.rises[row.bank] = space_.level_slopes[row.bank] * drawn;
    });
    sync_team();
    Sum curvature;
    task_.for_borrower_rows([&](const BorrowerRow& row) {
      BorrowerSum rises;
      for_links<kSeveral>(row, [&](Link link) {
        if (is_coupled(link)) rises.add(space_.rises[link.lender]);
      });
      const Real withdrawn = row.total(rises.value);
      if (!row.leads()) return;
      const Real image = fma(space_.crowds[row.bank], direction_of(row.bank), -withdrawn);
      space_.image[row.bank] = image;
      curvature.add_product(space_.direction[row.bank], image);
    });
    task_.team.join(curvature);
    return curvature.value;
  }

  bool is_coupled(Link link) const { return space_.responses[link.slot] == Response::kCoupled; }
};

}  // namespace lendjax
