// The rung that a lender with tiers supplies from. This mirrors `model/rungs.py`.
#pragma once

#include "market.cuh"
#include "waterfill.cuh"

namespace lendjax {

// The index of the first rung whose cash is enough for the lender at the next premium.
inline int best_rung(const Market& market, const LenderRow& row) {
  const Real budget = market.budget(row);
  int passed = 0;
#pragma unroll 1
  for (int index = 1; index <= kTiers; ++index) {
    const Real cash = market.rung(row, index - 1).budget;
    const Rung next = market.rung(row, index);
    LongSum wanted;
    for_links<kSeveral>(row, [&](Link link) {
      const Real share = share_of(market.margin(link, next, 0), market.cap(link, budget));
      wanted.add_product(market.depth(link), share);
    });
    const bool enough = row.total(wanted.value) <= cash * (1 + market.rounding);
    passed += !(enough && cash > 0);
  }
  return passed;
}

// The lender's last level, after it has made up for the move to this `rung`.
inline Real last_level(const Workspace& space, const Market& market, const LenderRow& row,
                       Rung rung) {
  const Real level = row.read(space.levels);
  if (kTiers == 0) return level;
  return at_least(level - (rung.premium - market.last_rung(row).premium), 0);
}

}  // namespace lendjax
