// What all lenders supply at the present positions, and how that would change with them.
//
// Every call computes the shares afresh from the positions. Earlier calls only tell a search where
// to start.
#pragma once

#include "rungs.cuh"
#include "waterfill.cuh"

namespace lendjax {

// A row of at most `kSlots` links, held in registers. Its loops must unroll for that.
class ShortRow {
 public:
  using Total = Sum;

  template <typename MarginOf>
  ShortRow(const Market& market, const LenderRow& row, Real*, Real budget, MarginOf margin_of)
      : row_(row) {
    // There is no branch between the links, so that their loads overlap.
    for_slots([&](int index) {
      const Link link = row.link(index);
      margins_[index] = margin_of(link);
      caps_[index] = market.cap(link, link.exists ? budget : 0);
      depths_[index] = market.depth(link);
    });
  }

  template <typename Visit>
  void for_each(Visit visit) {
    for_slots([&](int index) { visit(margins_[index], caps_[index], depths_[index]); });
  }

  template <typename Visit>
  void for_each_link(Visit visit) const {
    for_slots([&](int index) {
      const Link link = row_.link(index);
      if (link.exists) visit(link, margins_[index], caps_[index]);
    });
  }

 private:
  const LenderRow& row_;
  Real margins_[kSlots] = {};
  Real caps_[kSlots] = {};  // a cap of zero keeps a missing link out of every sum
  Real depths_[kSlots] = {};

  template <typename Visit>
  void for_slots(Visit visit) const {
#pragma unroll
    for (int index = 0; index < kSlots; ++index) {
      if ((kDense || index % kSeveral == 0) && index >= row_.length()) break;
      visit(index);
    }
  }
};

// A row of any length. Its margins wait where its shares will go, and its caps are read again.
class LongRow {
 public:
  using Total = LongSum;

  template <typename MarginOf>
  LongRow(const Market& market, const LenderRow& row, Real* shares, Real budget, MarginOf margin_of)
      : market_(market), row_(row), margins_(shares), budget_(budget) {
    for_links(row, [&](Link link) { margins_[link.slot] = margin_of(link); });
  }

  template <typename Visit>
  void for_each(Visit visit) {
    for_links(row_, [&](Link link) {
      visit(margins_[link.slot], market_.cap(link, budget_), market_.depth(link));
    });
  }

  template <typename Visit>
  void for_each_link(Visit visit) const {
    for_links(row_,
              [&](Link link) { visit(link, margins_[link.slot], market_.cap(link, budget_)); });
  }

 private:
  const Market& market_;
  const LenderRow& row_;
  Real* const margins_;
  const Real budget_;
};

// How far the supply is from that of the true game. Each thread has its own lenders' part.
struct SupplyError {
  Largest worst;  // of any lender: its relative miss of the budget, and its margins' rounding
  Sum missed;     // the amount by which budgets are missed beyond rounding error

  void add(const Spending& now, Real budget, Real rounding) {
    const Real miss = now.level > 0 ? fabs(now.excess) : at_least(now.excess, 0);
    const Real relative = miss > 0 ? quotient(miss, budget) : 0;
    worst.add_size(relative + 4 * kEpsilon * now.travel);
    missed.add(at_least(miss - kLeeway * rounding * budget, 0));
  }
};

// Sets the level of a row's lender, and the shares and responses of its links.
template <typename Links>
void supply_row(const Workspace& space, const Market& market, const LenderRow& row,
                SupplyError& error) {
  const int index = best_rung(market, row);
  const Rung rung = market.rung(row, index);
  const Real budget = rung.budget;
  const Real level = last_level(space, market, row, rung);
  const Real level_slope = row.read(space.level_slopes);
  Real drawn = 0;  // what the borrowers' last shifts would add to its loans
  Links links(market, row, space.shares, budget, [&](Link link) {
    const bool follows =
        link.exists && level_slope > 0 && space.responses[link.slot] != Response::kAtBound;
    if (follows) drawn += space.shifts[link.borrower];
    return market.margin(link, rung, level);
  });
  const Real guess = level_slope * row.total(drawn);
  const Spending now =
      WaterFilling<Links>(links, row, budget, market.rounding).search(level, guess);

  Real inside = 0;
  links.for_each([&](Real& margin, Real cap, Real) { inside += is_inside(margin, cap); });
  const Response if_binding = row.total(inside) > 1 ? Response::kCoupled : Response::kFixed;
  const Response if_inside = now.level > 0 ? if_binding : Response::kFree;
  links.for_each_link([&](Link link, Real margin, Real cap) {
    space.shares[link.slot] = share_of(margin, cap);
    space.responses[link.slot] = is_inside(margin, cap) ? if_inside : Response::kAtBound;
  });

  sync_lanes();  // the whole crew has read the old level
  if (!row.leads()) return;
  if (kTiers > 0) space.rungs[row.bank] = Real(index);
  space.levels[row.bank] = now.level;
  space.level_slopes[row.bank] = now.level > 0 && now.slope > 0 ? 1 / now.slope : 0;
  error.add(now, budget, market.rounding);
}

// Sets every lender's level and shares, and every borrower's fill.
inline SupplyError supply(const Task& task, const Market& market) {
  const Workspace& space = task.space;
  SupplyError error;
  task.for_lender_rows([&](const LenderRow& row) {
    if (row.length() <= kSlots) {
      supply_row<ShortRow>(space, market, row, error);
    } else {
      supply_row<LongRow>(space, market, row, error);
    }
  });
  sync_team();
  task.for_borrower_rows([&](const BorrowerRow& row) {
    BorrowerSum shares;
    for_links<kSeveral>(row, [&](Link link) { shares.add(space.shares[link.slot]); });
    const Real fill = row.total(shares.value);
    if (row.leads()) space.fills[row.bank] = fill;
  });
  sync_team();
  return error;
}

}  // namespace lendjax
