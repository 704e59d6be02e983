// Water-filling, for the lenders of one group: each takes the least level λ ≥ 0 with
// Σ depth × clip(margin, 0, cap) ≤ budget, where a margin falls as λ rises.
//
// The search takes Newton steps inside a bracket, from the lender's last level. The margins move in
// place, so that shares far below the rounding error of a level keep their digits.
#pragma once

#include "../method.h"
#include "rows.cuh"

namespace lendjax {

inline Real share_of(Real margin, Real cap) { return clip(margin, 0, cap); }
inline bool is_inside(Real margin, Real cap) { return margin >= 0 && margin < cap; }

// What a lender spends at its present level.
struct Spending {
  Real level;
  Real excess;  // what it spends beyond its budget
  Real slope;   // the sum of the depths of its inside links
  Real travel;  // how far the level has moved; the margins' rounding error grows with this
};

// `Links` has one lane's links, and says how to add them up. See `supply.cuh`.
template <typename Links>
class WaterFilling {
 public:
  WaterFilling(Links& links, const Crew& crew, Real budget, Real rounding)
      : links_(links), crew_(crew), budget_(budget), rounding_(rounding) {}

  // The links' margins are at `level`, and the answer is likely to be `guess` above that.
  Spending search(Real level, Real guess) {
    Bracket bracket = first_bracket(level);
    const Real budget = at_most(budget_, kLargest);
    const bool binding = bracket.excess_below > rounding_ * budget;
    const Real accuracy = at_most(rounding_, kCloseEnough) * budget;
    Real rise = binding ? clip(guess, bracket.below, bracket.above) : -level;
    Spending now{level, 0, 0, 0};
#pragma unroll 1
    for (int pass = 0;; ++pass) {
      now = raise(now, rise);
      const Real miss = now.level > 0 ? fabs(now.excess) : now.excess;
      const bool searching = binding && miss > accuracy;
      // The sums need every lane, so those that are done go on with a rise of zero.
      if (!any_lane(searching) || pass == kMostPasses) return now;
      bracket.narrow(rise, now.excess);
      const Real next = next_rise(now, bracket, searching, pass);
      rise = searching ? at_least(next, -now.level) : 0;
    }
  }

 private:
  // The bound on a long sum's rounding error can exceed the solve's tolerance. Its true error is
  // within this, because long sums are compensated.
  static constexpr Real kCloseEnough = 8 * kEpsilon;
  // Newton's steps could cycle between the two ends of the bracket, so they must stay short of
  // them.
  static constexpr Real kWellInside = Real(0.999);

  // A bracket around the answer, as rises from the present level, with the excess at each end.
  struct Bracket {
    Real below;
    Real above;
    Real excess_below;
    Real excess_above;

    // The rise has rounded the margins, so the far end gives way by as much.
    void narrow(Real rise, Real excess) {
      const Real blur = 2 * kEpsilon * (fabs(rise) + (above - below));
      if (excess > 0) {
        *this = {0, above - rise + blur, excess, excess_above};
      } else {
        *this = {below - rise - blur, 0, excess_below, excess};
      }
    }
  };

  Links& links_;
  const Crew& crew_;
  const Real budget_;
  const Real rounding_;

  // From a level of zero to the one at which nothing is lent.
  Bracket first_bracket(Real level) {
    typename Links::Total wanted;
    Real top = -level;
    links_.for_each([&](Real& margin, Real cap, Real depth) {
      wanted.add_product(depth, share_of(margin + level, cap));
      if (cap > 0) top = at_least(margin, top);
    });
    return {-level, crew_.highest(top), crew_.total(wanted.value) - budget_, -budget_};
  }

  // Raises the level, and adds up what is spent there.
  Spending raise(const Spending& last, Real rise) {
    typename Links::Total spent;
    Real slope = 0;
    links_.for_each([&](Real& margin, Real cap, Real depth) {
      margin -= rise;
      spent.add_product(depth, share_of(margin, cap));
      if (is_inside(margin, cap)) slope += depth;
    });
    const Real excess = crew_.total(spent.value) - budget_;
    return {last.level + rise, excess, crew_.total(slope), last.travel + fabs(rise)};
  }

  // Takes Newton's step if that stays in the bracket. On a flat stretch, it leaps instead.
  Real next_rise(const Spending& now, const Bracket& bracket, bool searching, int pass) {
    const bool upward = now.excess > 0;
    const Real room = upward ? bracket.above : -bracket.below;
    Real length = now.slope > 0 && searching ? fabs(now.excess) / now.slope : room;
    const bool lost = searching && length >= kWellInside * room;
    if (any_lane(lost)) {
      const bool bisects = pass >= kPassesBeforeBisecting && pass % 2 == 0;
      const Real leap = bisects ? room : leap_length(now, bracket, room);
      if (lost) length = leap < room ? leap : room / 2;
    }
    return upward ? length : -length;
  }

  // Goes into the nearest link that would leave its bound, if that can absorb the excess.
  // Otherwise it goes past that link, and at least as far as the bracket's secant.
  Real leap_length(const Spending& now, const Bracket& bracket, Real room) {
    Real nearest = infinity();
    Real its_depth = 0;
    Real its_cap = 0;
    links_.for_each([&](Real& margin, Real cap, Real depth) {
      const Real gap = now.excess > 0 ? margin - cap : -margin;
      if (gap >= 0 && gap < nearest && cap > 0) {
        nearest = gap;
        its_depth = depth;
        its_cap = cap;
      }
    });
    const Real size = fabs(now.excess);
    const bool absorbs = size <= its_depth * its_cap;
    const Real spread = bracket.excess_below - bracket.excess_above;
    const Real part = quotient(size, absorbs ? its_depth + now.slope : spread);
    const Real length = absorbs ? nearest + part : at_least(room * part, nearest + its_cap);
    return -crew_.highest(-length);  // the shortest of the crew's leaps
  }
};

}  // namespace lendjax
