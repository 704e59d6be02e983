// The active set of the lenders of one group. This mirrors `arrays/active_set.py`.
//
// This decides which side of a kink a derivative takes, for prices within `band` of the kink. A
// budget counts as slightly larger than it is, a limit that is just reached binds, and a link that
// just breaks even is used.
#pragma once

#include "supply.h"

namespace lendjax {

class ActiveSet {
 public:
  Lanes spent{};
  Lanes level{};  // the least that gives the same shares: the lender's shadow price

  ActiveSet(const Market& market, const Supply& supply, int index)
      : market_(market),
        margins_(supply.margins),
        group_(market.layout.groups[index]),
        budget_(market.budgets[index]),
        found_level_(supply.spending[index].level),
        nearly_full_(1 - kNearlyFull * market.rounding) {
    read_bounds();
    // One more unit of budget would go to the best link that has room for it.
    Lanes best{};
    for (int slot = group_.first_slot; slot < end(); ++slot) {
      best = max(best, zero_unless(has_room(slot),
                                   found_level_ + zero_unless(~used(slot), margins_[slot])));
    }
    best = group_.highest(best);
    level = select(budget_ > 0, min(best, found_level_), best);
  }

  Lanes share(int slot) const { return clamp(margins_[slot], market_.caps[slot]); }

  // Writes the flags of each place of the group, and gives those of its lenders.
  Mask flags(double band, uint8_t* of_places) const {
    // If a lender has nothing to move, its next unit goes to all its best links. Rounding error
    // must not pick one of them.
    const Lanes blur = band + 4 * market_.precision.epsilon * level;
    const Lanes tie = select(idle_, kTie * blur, broadcast(band));
    Lanes count{};
    for (int slot = group_.first_slot; slot < end(); ++slot) {
      const Lanes margin = margins_[slot] + (found_level_ - level);
      const Mask closed = (market_.limits[slot] == 0) & (market_.depths[slot] > 0);
      const Mask inside = has_room(slot) & (used(slot) | (margin >= -tie));
      const Mask capped = full(slot) | (closed & (budget_ > 0) & (margin > band));
      const Mask both = (inside & kInside) | (capped & kCapped);
      for (int lane = 0; lane < kLanes; ++lane) {
        of_places[slot * kLanes + lane] = uint8_t(both[lane]);
      }
      count += ones(inside);
    }
    const Mask binding = level > band;
    const Mask stuck = idle_ | (binding & (group_.total(count) == 1));
    return (binding & kBinding) | (stuck & kStuck);
  }

 private:
  const Market& market_;
  const Column& margins_;
  const Group group_;
  const Lanes budget_;
  const Lanes found_level_;
  const double nearly_full_;  // the share of its cap from which a link counts as full
  Mask topped_up_{};          // its links lack only the budget's rounding, so they count as full
  Mask idle_{};               // its whole budget, if any, lies on full links

  int end() const { return group_.first_slot + group_.slots; }
  Mask used(int slot) const { return share(slot) > 0; }
  Mask below_cap(int slot) const { return margins_[slot] < nearly_full_ * market_.caps[slot]; }
  Mask full(int slot) const { return used(slot) & (~below_cap(slot) | topped_up_); }
  Mask has_room(int slot) const { return (market_.limits[slot] > 0) & ~full(slot); }

  // The rounding error of a binding budget ends up on the links that are partly filled, however
  // small they are. It must not be mistaken for a loan, or for room below a cap.
  void read_bounds() {
    Lanes movable{};
    Lanes lacking{};
    for (int slot = group_.first_slot; slot < end(); ++slot) {
      const Lanes depth = market_.depths[slot];
      const Mask partly = used(slot) & below_cap(slot);
      spent += depth * share(slot);
      movable += zero_unless(partly, depth * share(slot));
      lacking += zero_unless(partly, depth * (market_.caps[slot] - share(slot)));
    }
    spent = group_.total(spent);
    movable = group_.total(movable);
    const double allowed = kLeeway * market_.rounding;
    const Lanes noise = zero_unless(budget_ < kInfinity, allowed * budget_);
    const Mask priced = found_level_ > 0;
    const Mask exhausted = (spent >= budget_ - noise) & (movable == 0);
    topped_up_ = priced & (group_.total(lacking) <= min(noise, movable));
    idle_ = topped_up_ | exhausted | (priced & (movable <= noise));
  }
};

}  // namespace lendjax
