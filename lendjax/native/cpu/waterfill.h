// Water-filling, for the lenders of one group.
//
// At positions p, a link's height is h = p − cost − premium. Each lender takes the least level
// λ ≥ 0 with Σ depth × clip(h − λ, 0, cap) ≤ budget. A link's margin is h − λ, and its share is
// that, clipped. A link is inside if its margin lies in [0, cap), so that its share follows it.
#pragma once

#include "market.h"

namespace lendjax {

// What the lenders of a group spend at their present levels.
struct Spending {
  Lanes level;
  Lanes excess;  // what they spend beyond their budgets
  Lanes slope;   // the sum of the depths of their inside links
  Lanes inside;  // how many links are inside
};

inline Mask is_inside(Lanes margin, Lanes cap) { return (margin >= 0) & (margin < cap); }

// `kSlots` is the group's number of slots, so that its loops unroll, or zero for any number.
template <int kSlots>
class WaterFilling {
 public:
  WaterFilling(const Market& market, int index, Lanes* margins)
      : group_(market.layout.groups[index]),
        borrowers_(&market.layout.borrowers[group_.first_slot]),
        depths_(&market.depths[group_.first_slot]),
        costs_(&market.costs[group_.first_slot]),
        caps_(&market.caps[group_.first_slot]),
        margins_(margins + group_.first_slot),
        premium_(market.premiums[index]),
        budget_(market.budgets[index]),
        slack_(zero_unless(budget_ < kInfinity, budget_ * market.rounding)) {}

  // For a few links: tries every level at which a link leaves a bound, without a branch, and solves
  // the linear piece that crosses the budget. Rounding may hide a link from it; see `misses`.
  Spending by_breakpoints(const double* positions) const {
    Lanes heights[kSlots];
    for (int slot = 0; slot < kSlots; ++slot) heights[slot] = height(positions, slot);
    const Lanes most = budget_ + slack_;
    const Lanes level = last_overspending_breakpoint(heights, most);

    Lanes spent{};
    Lanes slope{};
    Lanes piece = broadcast(kInfinity);  // the way to the next breakpoint
    for (int slot = 0; slot < kSlots; ++slot) {
      const Lanes cap = caps_[slot];
      const Lanes margin = select(heights[slot] - cap == level, cap, heights[slot] - level);
      const Mask capped = margin > cap;
      const Mask used = margin > 0;
      spent += depths_[slot] * clamp(margin, cap);
      slope += zero_unless(used & ~capped, depths_[slot]);
      piece = min(piece, select(used, margin - zero_unless(capped, cap), broadcast(kInfinity)));
      margins_[slot] = margin;
    }
    const Lanes rise = min((spent - budget_) / max(slope, broadcast(kTiny)), piece);
    return raise(level, zero_unless(spent > most, rise));
  }

  // Whether a lender overspends, or has a positive level and budget left, by more than rounding.
  bool misses(const Spending& now) const {
    return any(select(now.level > 0, abs(now.excess), now.excess) > kLeeway * slack_);
  }

  // For any number of links: Newton's method inside a bracket, from the level that the `last`
  // margins predict. The margins move in place, so that tiny shares keep their digits.
  Spending by_search(const double* positions, const Spending& last) const {
    Lanes wanted{};
    Lanes gained{};
    Lanes top{};
    for (int slot = 0; slot < slots(); ++slot) {
      const Lanes cap = caps_[slot];
      const Lanes now = height(positions, slot);
      wanted += depths_[slot] * clamp(now, cap);
      gained += zero_unless(is_inside(margins_[slot], cap), depths_[slot] * (now - margins_[slot]));
      top = max(top, zero_unless(cap > 0, now));
      margins_[slot] = now;
    }
    const Lanes shortfall = group_.total(wanted) - budget_;
    const Mask binding = shortfall > slack_;
    Bracket bracket{Lanes{}, group_.highest(top), shortfall, -budget_};

    const Lanes predicted =
        (group_.total(gained) + last.excess) / max(last.slope, broadcast(kTiny));
    Lanes rise =
        zero_unless(binding, clamp(select(last.slope > 0, predicted, last.level), bracket.above));
    Spending now{};
    for (int pass = 0;; ++pass) {
      now = raise(now.level, rise);
      const Mask searching = binding & (abs(now.excess) > slack_);
      if (!any(searching) || pass == kMostPasses) return now;
      bracket.narrow(rise, now.excess);
      rise = max(zero_unless(searching, next_rise(now, bracket, searching, pass)), -now.level);
    }
  }

 private:
  // A bracket around the answer, as rises from the present level, with the excess at each end.
  struct Bracket {
    Lanes below;
    Lanes above;
    Lanes excess_below;
    Lanes excess_above;

    void narrow(Lanes rise, Lanes excess) {
      const Mask overspent = excess > 0;
      below = zero_unless(~overspent, below - rise);
      above = zero_unless(overspent, above - rise);
      excess_below = select(overspent, excess, excess_below);
      excess_above = select(overspent, excess_above, excess);
    }
  };

  const Group group_;
  const Indices* const borrowers_;
  const Lanes* const depths_;
  const Lanes* const costs_;
  const Lanes* const caps_;
  Lanes* const margins_;
  const Lanes premium_;
  const Lanes budget_;
  const Lanes slack_;  // the rounding of a sum that spends the budget

  int slots() const { return kSlots > 0 ? kSlots : group_.slots; }
  Lanes total(Lanes values) const { return kSlots > 0 ? values : group_.total(values); }

  Lanes height(const double* positions, int slot) const {
    return gather(positions, borrowers_[slot]) - (costs_[slot] + premium_);
  }

  // The highest level at which a link leaves a bound and more than `most` is spent; or zero.
  Lanes last_overspending_breakpoint(const Lanes* heights, Lanes most) const {
    Lanes level{};
    for (int slot = 0; slot < kSlots; ++slot) {
      const Lanes empty = heights[slot];  // the levels at which this link is just empty, and full
      const Lanes full = empty - caps_[slot];
      Lanes spent_if_empty{};
      Lanes spent_if_full = depths_[slot] * caps_[slot];
      for (int other = 0; other < kSlots; ++other) {
        if (other == slot) continue;
        spent_if_empty += depths_[other] * clamp(heights[other] - empty, caps_[other]);
        spent_if_full += depths_[other] * clamp(heights[other] - full, caps_[other]);
      }
      level = max(level, max(zero_unless(spent_if_empty > most, empty),
                             zero_unless(spent_if_full > most, full)));
    }
    return level;
  }

  // Raises the levels, and adds up what is spent there.
  Spending raise(Lanes level, Lanes rise) const {
    Lanes spent{};
    Lanes slope{};
    Lanes count{};
    for (int slot = 0; slot < slots(); ++slot) {
      const Lanes margin = margins_[slot] - rise;
      const Mask inside = is_inside(margin, caps_[slot]);
      spent += depths_[slot] * clamp(margin, caps_[slot]);
      slope += zero_unless(inside, depths_[slot]);
      count += ones(inside);
      margins_[slot] = margin;
    }
    return {level + rise, total(spent) - budget_, total(slope), total(count)};
  }

  // Takes Newton's step if that stays in the bracket. On a flat stretch, it leaps instead.
  Lanes next_rise(const Spending& now, const Bracket& bracket, Mask searching, int pass) const {
    const Mask upward = now.excess > 0;
    const Lanes room = select(upward, bracket.above, -bracket.below);
    Lanes length = abs(now.excess) / max(now.slope, broadcast(kTiny));
    const Mask lost = searching & (length >= room);
    if (any(lost)) {
      const bool bisects = pass >= kPassesBeforeBisecting && pass % 2 == 0;
      const Lanes leap = bisects ? room : leap_length(now, bracket, room);
      length = select(lost, select(leap < room, leap, room / 2), length);
    }
    return select(upward, length, -length);
  }

  // Goes into the nearest link that would leave its bound, if that can absorb the excess.
  // Otherwise it goes past that link, and at least as far as the bracket's secant.
  Lanes leap_length(const Spending& now, const Bracket& bracket, Lanes room) const {
    const Mask upward = now.excess > 0;
    Lanes nearest = broadcast(kInfinity);
    Lanes depth{};
    Lanes cap{};
    for (int slot = 0; slot < slots(); ++slot) {
      const Lanes gap = select(upward, margins_[slot] - caps_[slot], -margins_[slot]);
      const Mask nearer = (gap >= 0) & (gap < nearest) & (caps_[slot] > 0);
      nearest = select(nearer, gap, nearest);
      depth = select(nearer, depths_[slot], depth);
      cap = select(nearer, caps_[slot], cap);
    }
    const Lanes size = abs(now.excess);
    const Lanes secant = room * size / (bracket.excess_below - bracket.excess_above);
    const Lanes into = nearest + size / max(depth + now.slope, broadcast(kTiny));
    return group_.lowest(select(size <= depth * cap, into, max(nearest + cap, secant)));
  }
};

}  // namespace lendjax
