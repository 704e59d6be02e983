// The positions and levels that Newton's method starts from.
#pragma once

#include "market.cuh"

namespace lendjax {

// A lower bound on the position without frictions: one pass of the paper's closed form.
inline Real common_position(Task& task, const Market& market) {
  Sum funded;
  share_out(task.space.lenders, [&](int lender) { funded.add(market.budget(lender) > 0); });
  task.team.join(funded);
  const Real even = market.total_demand / (funded.value + 1);
  Sum rich;
  Sum lent;
  share_out(task.space.lenders, [&](int lender) {
    rich.add(market.budget(lender) > even);
    lent.add(at_most(market.budget(lender), even));
  });
  task.team.join(rich, lent);
  const Real level = even + (market.total_demand - even - lent.value) / (1 + rich.value);
  return level / market.total_demand;
}

// Takes the positions of a similar market. Gives false if there are none, or one is not finite.
inline bool start_near(Task& task, const Market& market) {
  const Real* const near = task.argument(&SolveIn::near);
  if (!kMayStartWarm || !near) return false;
  Largest size;
  share_out(task.space.borrowers, [&](int borrower) {
    market.place(borrower, near[borrower]);
    size.add_size(near[borrower]);
  });
  task.team.join(size);
  return is_finite(size.value);
}

// The positions that the user's `loans` lead to, once they are within all limits and budgets.
inline void start_from_loans(Task& task, const Market& market, PairValues<Real> loans) {
  const Workspace& space = task.space;
  Largest subsidy;
  task.for_lender_rows([&](const LenderRow& row) {
    const Real budget = market.budget(row);
    LongSum spent;
    for_links(row, [&](Link link) {
      // No equilibrium loan earns less than it costs.
      const Real most = clip(1 - market.cost(link), 0, market.cap(link, budget));
      const Real share = market.scaled(loans[link]) * space.inverse_demands[link.borrower];
      space.shares[link.slot] = clip(share, 0, most);
      spent.add_product(space.shares[link.slot], market.depth(link));
      if (most > 0) subsidy.add(-market.cost(link));
    });
    const Real scale = at_most(quotient(budget, row.total(spent.value)), 1);
    for_links(row, [&](Link link) { space.shares[link.slot] *= scale; });
  });
  task.team.join(subsidy);
  task.for_borrower_rows([&](const BorrowerRow& row) {
    BorrowerSum shares;
    for_links(row, [&](Link link) { shares.add(space.shares[link.slot]); });
    const Real fill = row.total(shares.value);
    // A borrower whose position is below all its costs gets nothing, so no equilibrium is there.
    if (row.leads()) market.place(row.bank, at_least(1 - fill, -subsidy.value));
  });
}

// The `base` position, or what a borrower's own lenders would give it, plus their mean cost.
inline void start_from_costs(const Task& task, const Market& market, Real base) {
  task.for_borrower_rows([&](const BorrowerRow& row) {
    Real lenders = 0;
    BorrowerSum costs;
    for_links(row, [&](Link link) {
      if (market.cap(link, market.budget(link.lender)) == 0) return;
      lenders += 1;
      costs.add(clip(market.cost(link), -1, 1));
    });
    const Real each = 1 / (1 + row.total(lenders));
    const Real mean_cost = each * row.total(costs.value);
    if (row.leads()) market.place(row.bank, at_least(base, each) + mean_cost);
  });
}

inline void start(Task& task, const Market& market) {
  const Workspace& space = task.space;
  const Real base = common_position(task, market);
  const Real per_demand = 1 / market.total_demand;
  share_out(space.lenders, [&](int lender) {
    space.levels[lender] = at_least(base - market.budget(lender) * per_demand, 0);
    space.level_slopes[lender] = 0;
    if (kTiers > 0) space.rungs[lender] = 0;
  });
  share_out(space.borrowers, [&](int borrower) { space.moves[borrower] = 0; });

  if (!start_near(task, market)) {
    const PairValues<Real> loans = task.pair_argument(&SolveIn::init);
    if (kMayStartWarm && loans.data) {
      start_from_loans(task, market, loans);
    } else {
      start_from_costs(task, market, base);
    }
  }
  sync_team();
}

}  // namespace lendjax
