// One game, checked and without units. `model/market.py` defines the terms share, fill, position,
// level, margin, depth and cap.
//
// Amounts are divided by `unit`, a power of two near the total demand, and rates by the corridor's
// width. Costs and limits stay where the user has them, and are scaled each time they are read.
#pragma once

#include "task.cuh"

namespace lendjax {

// On one of its rungs, a lender with tiers is an ordinary one with this budget, whose costs are
// higher by this premium. `model/rungs.py` explains them. Without tiers, there is only one.
struct Rung {
  Real budget;
  Real premium;
};

class Market {
 public:
  Real ceiling;
  Real width;
  Real rounding;  // a budget that falls short by only this share counts as enough
  Real unit = 0;
  Real total_demand = 0;
  Real inverse_of_least_demand = 0;
  int unknowns = 0;  // the borrowers with demand

  explicit Market(const Task& task)
      : ceiling(*task.argument(&SolveIn::r_max)),
        width(ceiling - *task.argument(&SolveIn::r_min)),
        rounding(*task.argument(&SolveIn::roundings) * kEpsilon),
        space_(task.space),
        budgets_(task.argument(&SolveIn::budgets)),
        costs_(task.pair_argument(&SolveIn::costs)),
        limits_(task.pair_argument(&SolveIn::limits)),
        lender_costs_(task.argument(&SolveIn::lender_costs)),
        rung_starts_(task.pair_argument(&SolveIn::rung_starts)),
        rung_premiums_(task.pair_argument(&SolveIn::rung_premiums)),
        per_width_(1 / width) {}

  // Checks the game and stores its demands.
  Fault load(Task& task) {
    if (!can_divide_by(width) || !load_banks(task)) return Fault::kInvalid;
    return check_links(task);
  }

  // An amount without its unit. A subnormal one is zero, as it is on a CPU.
  Real scaled(Real amount) const {
    const Real value = amount * per_unit_;
    return value >= kTiny ? value : 0;
  }

  Real budget(int lender) const { return scaled(budgets_[lender]); }
  Real budget(const Crew& lender) const { return scaled(lender.read(budgets_)); }
  Real depth(Link link) const { return space_.demands[link.borrower]; }
  Real limit(Link link) const { return limits_[link]; }  // in the user's unit
  Real cost(Link link) const { return clip(given_cost(link) * per_width_, -kLargest, kLargest); }
  Real cost(Link link, Rung rung) const {
    return kTiers > 0 ? cost(link) + rung.premium : cost(link);
  }

  // A lender's rung with this `index`, from zero to `kTiers`.
  Rung rung(const Crew& lender, int index) const {
    if (kTiers == 0 || !lender.has_bank) return {budget(lender), 0};
    const Real end = index < kTiers ? rung_starts_.at(index, lender.bank) : budgets_[lender.bank];
    return {scaled(end), index > 0 ? rung_premiums_.at(index - 1, lender.bank) * per_width_ : 0};
  }

  // The rung that a lender last supplied from.
  Rung last_rung(const Crew& lender) const {
    return rung(lender, kTiers > 0 ? int(lender.read(space_.rungs)) : 0);
  }

  // No loan reaches twice its lender's budget. This bound keeps a small lender's shares small, so
  // that their differences keep their digits.
  Real cap(Link link, Real budget) const {
    const Real most = clip(limit(link) * per_unit_, 0, at_most(2 * budget, kLargest));
    const bool may_gain = cost(link) < 1 - kBreakEven * kEpsilon;
    return may_gain ? most * space_.inverse_demands[link.borrower] : 0;
  }

  // The fine part comes last, so that a small margin has all its digits.
  Real margin(Link link, Rung rung, Real level) const {
    const Real coarse = space_.coarse_positions[link.borrower];
    return ((coarse - cost(link, rung)) - level) + space_.fine_positions[link.borrower];
  }

  // The share of its demand that a borrower takes at its position.
  Real uptake(int borrower) const {
    return (1 - space_.coarse_positions[borrower]) - space_.fine_positions[borrower];
  }

  void place(int borrower, Real position) const {
    space_.coarse_positions[borrower] = position;
    space_.fine_positions[borrower] = 0;
  }

  // Moves a position. Every lender of a borrower repeats the position's rounding error, so with a
  // thousand of them one float32 would be too coarse to clear the market. The last, small moves
  // therefore go into a second number.
  void shift(int borrower, Real change) const {
    const Real fine = space_.fine_positions[borrower] + change;
    if (fabs(fine) <= kLongestFineMove) {
      space_.fine_positions[borrower] = fine;
    } else {
      place(borrower, space_.coarse_positions[borrower] + fine);
    }
    space_.shifts[borrower] = space_.demands[borrower] * change;
  }

 private:
  static constexpr Real kLongestFineMove = 1024 * kEpsilon;

  const Workspace& space_;
  const Real* const budgets_;
  const PairValues<Real> costs_;
  const PairValues<Real> limits_;
  const Real* const lender_costs_;
  const PairValues<Real> rung_starts_;
  const PairValues<Real> rung_premiums_;
  const Real per_width_;
  Real per_unit_ = 0;

  Real given_cost(Link link) const {
    return kTiers > 0 && link.exists ? costs_[link] + lender_costs_[link.lender] : costs_[link];
  }

  // Whether dividing by `scale`, and by its inverse, stays clear of overflow.
  static bool can_divide_by(Real scale) { return scale > 4 * kTiny && scale < 1 / (4 * kTiny); }

  bool load_banks(Task& task) {
    const Real* const given = task.argument(&SolveIn::demands);
    LongSum total;
    Sum faults;
    share_out(space_.borrowers, [&](int borrower) {
      total.add(given[borrower]);
      faults.add(!(given[borrower] >= 0));
    });
    share_out(space_.lenders, [&](int lender) { faults.add(!(budgets_[lender] >= 0)); });
    task.team.join(total, faults);
    if (faults.value > 0 || !can_divide_by(total.value)) return false;

    unit = power_of_two_below(total.value);
    per_unit_ = 1 / unit;
    total_demand = total.value * per_unit_;
    Largest inverse;
    Sum wanting;
    share_out(space_.borrowers, [&](int borrower) {
      space_.set_demand(borrower, scaled(given[borrower]));
      inverse.add(space_.inverse_demands[borrower]);
      wanting.add(space_.demands[borrower] > 0);
    });
    task.team.join(inverse, wanting);
    inverse_of_least_demand = inverse.value;
    unknowns = int(wanting.value);
    return true;
  }

  Fault check_links(Task& task) const {
    const PairValues<Real> loans = task.pair_argument(&SolveIn::init);
    Largest invalid;
    Largest overflows;
    task.for_lender_rows([&](const LenderRow& row) {
      for_links(row, [&](Link link) {
        invalid.add(!is_finite(costs_[link]) || !(limit(link) >= 0));
        invalid.add(kMayStartWarm && loans.data && !is_finite(loans[link]));
        overflows.add(depth(link) > 0 && given_cost(link) * per_width_ < -kLargest);
      });
    });
    task.team.join(invalid, overflows);
    if (invalid.value > 0) return Fault::kInvalid;
    return overflows.value > 0 ? Fault::kOverflow : Fault::kNone;
  }
};

}  // namespace lendjax
