// The active set of one lender. This mirrors `arrays/active_set.py`.
//
// This decides which side of a kink a derivative takes, for prices within `band` of the kink. A
// budget counts as slightly larger than it is, a limit that is just reached binds, and a link that
// just breaks even is used.
#pragma once

#include "market.cuh"

namespace lendjax {

class ActiveSet {
 public:
  ActiveSet(const Workspace& space, const Market& market, const LenderRow& row, Real spent)
      : space_(space),
        market_(market),
        row_(row),
        rung_(market.last_rung(row)),
        budget_(rung_.budget) {
    const Real found = row.read(space.levels);
    read_bounds(spent, found > 0);
    // One more unit of budget would go to the best link that has room for it.
    Largest offers;
    for_links(row, [&](Link link) {
      if (has_room(link)) offers.add(is_used(link) ? found : market.margin(link, rung_, 0));
    });
    const Real best = row.highest(offers.value);
    level_ = budget_ > 0 ? at_most(best, found) : best;
  }

  // The least level that gives the same shares: the lender's shadow price.
  Real level() const { return level_; }

  // Writes the flags of the row's links, and gives those of the lender.
  int flags(Real band, unsigned char* of_pairs) const {
    const Real tie = idle_ ? kTie * (band + 4 * kEpsilon * level_) : band;
    Real count = 0;
    for_links(row_, [&](Link link) {
      const Real margin = market_.margin(link, rung_, level_);
      const bool closed = market_.limit(link) == 0 && market_.depth(link) > 0;
      const bool inside = has_room(link) && (is_used(link) || margin >= -tie);
      const bool capped = is_full(link) || (closed && budget_ > 0 && margin > band);
      of_pairs[link.pair] = inside * kInside | capped * kCapped;
      count += inside;
    });
    const bool single = row_.total(count) == 1;
    const bool binding = level_ > band;
    const bool stuck = idle_ || (binding && single);
    return binding * kBinding | stuck * kStuck;
  }

 private:
  const Workspace& space_;
  const Market& market_;
  const LenderRow& row_;
  const Rung rung_;
  const Real budget_;
  Real level_;
  bool topped_up_;  // its links lack only the budget's rounding, so they count as full
  bool idle_;       // its whole budget, if any, lies on full links

  bool is_used(Link link) const { return space_.shares[link.slot] > 0; }
  bool is_full(Link link) const { return is_used(link) && (topped_up_ || !is_below_cap(link)); }

  bool is_below_cap(Link link) const {
    const Real nearly = 1 - kNearlyFull * market_.rounding;
    return space_.shares[link.slot] < nearly * market_.cap(link, budget_);
  }

  bool has_room(Link link) const {
    return market_.limit(link) > 0 && market_.depth(link) > 0 && !is_full(link);
  }

  // The rounding error of a binding budget ends up on the links that are partly filled, however
  // small they are. It must not be mistaken for a loan, or for room below a cap.
  void read_bounds(Real spent, bool priced) {
    Real movable = 0;
    Real lacking = 0;
    for_links(row_, [&](Link link) {
      if (!is_used(link) || !is_below_cap(link)) return;
      const Real share = space_.shares[link.slot];
      movable += market_.depth(link) * share;
      lacking += market_.depth(link) * (market_.cap(link, budget_) - share);
    });
    movable = row_.total(movable);
    lacking = row_.total(lacking);
    const Real noise = is_finite(budget_) ? kLeeway * market_.rounding * budget_ : 0;
    const bool exhausted = spent >= budget_ - noise && movable == 0;
    topped_up_ = priced && lacking <= at_most(noise, movable);
    idle_ = topped_up_ || exhausted || (priced && movable <= noise);
  }
};

}  // namespace lendjax
