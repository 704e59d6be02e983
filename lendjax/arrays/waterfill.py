"""Water-filling: the kernel behind projections, best responses and supply.

For each lender, find the least level λ ≥ 0 with Σ_j a_j clip(z_j − λ, 0, u_j) ≤ c, given scores z,
weights a, caps u and a budget c. The clipped terms are the lender's shares. If a budget falls
short only by the rounding error of that sum, it counts as enough, and its level is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lendjax.arrays.arithmetic import Packed, anywhere, clamp, epsilon, pack, ratio, total
from lendjax.arrays.layout import Layout
from lendjax.arrays.method import LEEWAY, MOST_PASSES
from lendjax.arrays.tracing import loop, varying

# How much of its budget a lender puts on a link that `near_rise` newly opens. A solver could cycle
# on an excess that is smaller than this.
_ENTRY = 1e-3


class Constraints(NamedTuple):
    """Each lender's constraints: weights, caps and budget."""

    layout: Layout
    weights: Float[Array, "*links"]  # from `layout.of_borrower`
    caps: Float[Array, "*links"]
    budgets: Float[Array, " m"]

    @property
    def rounding(self) -> Array | float:
        """The relative error that a lender's sum may carry."""
        return self.layout.roundings * epsilon(self.weights)

    @property
    def slack(self) -> Float[Array, " m"]:
        """The same error as an amount, for a sum that equals the budget."""
        return self.rounding * jnp.where(self.budgets < jnp.inf, self.budgets, 0)

    def spent(self, shares: Float[Array, "*links"]) -> Float[Array, " m"]:
        return self.layout.by_lender(shares, self.weights)

    def affords(self, scores: Float[Array, "*links"]) -> Bool[Array, " m"]:
        """Whether each budget is enough, to within rounding, for the shares at a level of zero."""
        wanted = self.spent(clamp(scores, self.caps))
        return (wanted <= self.budgets + self.slack) & (self.budgets > 0)


class Filled(NamedTuple):
    """The result of water-filling."""

    shares: Float[Array, "*links"]
    levels: Float[Array, " m"]
    spent: Float[Array, " m"]  # before any scaling
    miss: Float[Array, " m"]  # by what fraction each lender missed a binding budget


def find_rise(
    constraints: Constraints,
    margins: Float[Array, "*links"],
    levels: Float[Array, " m"],
    reach: Array,
    enough: Bool[Array, " m"],
    most: Array | int = MOST_PASSES,
) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, " m"]]:
    """Find how far each level must rise from the guess `levels`.

    `margins` are the scores less those levels. Searching for the rise and not for the level keeps
    shares accurate that are far below the rounding error of a score. The search takes Newton steps,
    at first no longer than `reach`, and bisects when a step leaves the bracket. It stops after
    `most` passes.

    A lender that has `enough` starts from a level of zero. From elsewhere, the search could end
    with a small loan short by the rounding error of a large budget.

    Returns the rise, what each lender then spends, and a finer rise that also removes the rounding
    error of that spending.
    """
    layout, weights, caps, budgets = constraints
    # The sums below round differently from the one that found a budget enough.
    slack = jnp.where(enough, LEEWAY * constraints.slack, constraints.slack)
    reach = jnp.maximum(reach, epsilon(weights))

    def step(state: tuple[Packed, Array]) -> tuple[Packed, Array]:
        (rise, below, above, _), passes = state
        heights = margins - layout.of_lender(rise)
        spent = constraints.spent(clamp(heights, caps))
        slope = constraints.spent(((heights >= 0) & (heights < caps)).astype(weights.dtype))
        excess = spent - budgets
        below = jnp.where(excess > 0, rise, below)
        above = jnp.where(excess > 0, above, rise)
        radius = reach + 3 * jnp.abs(rise)
        newton = jnp.maximum(rise + jnp.clip(excess / slope, -radius, radius), -levels)
        target = jnp.where((newton > below) & (newton < above), newton, (below + above) / 2)
        moves = (jnp.abs(excess) > slack) & (budgets > 0) & (newton != rise)
        moves &= (target > below) & (target < above) & (passes + 1 < most)
        # A lender that is done closes its bracket, which is what ends the loop.
        near = (jnp.abs(excess) <= slack) & (slope > 0) & (budgets > 0)
        finer = jnp.where(near & ~enough, newton, rise)
        below, above = jnp.where(moves, below, finer), jnp.where(moves, above, finer)
        return pack(jnp.where(moves, target, rise), below, above, spent), passes + 1

    def going(state: tuple[Packed, Array]) -> Array:
        (_, below, above, _), passes = state
        return anywhere((total((below < above).astype(below.dtype)) > 0) & (passes < most))

    first = jnp.where(enough, -levels, 0)
    zero = varying(jnp.zeros_like(levels), first)  # on an explicit mesh, vmap stacks no constant
    start = pack(first, zero - jnp.inf, zero + jnp.inf, zero), jnp.int32(0)
    rise, finer, _, spent = loop(going, step, start, (constraints, margins, levels, reach))[0]
    return rise, spent, finer


def near_rise(
    constraints: Constraints,
    margins: Float[Array, "*links"],
    levels: Float[Array, " m"],
    enough: Bool[Array, " m"],
    entry: float = _ENTRY,
) -> Float[Array, " m"]:
    """Approximate the rise of `find_rise` in two passes. A batch axis may be last.

    A pass is a Newton step that stops just after the first link leaves a bound. So it crosses a
    flat stretch at once, where bisection would take a dozen passes, and it needs no bracket.
    """
    layout, weights, caps, budgets = constraints
    slack = jnp.where(enough, LEEWAY * constraints.slack, constraints.slack)

    def improved(rise: Array, heights: Array, amounts: Array) -> tuple[Array, Array]:
        capped, unused = heights >= caps, heights < 0
        excess = constraints.spent(clamp(heights, caps)) - budgets
        slope = constraints.spent((~capped & ~unused).astype(weights.dtype))
        inside = jnp.minimum(layout.of_lender(amounts) / weights, caps / 2)
        up = layout.min_by_lender(jnp.where(capped & (caps > 0), heights - caps + inside, jnp.inf))
        down = layout.min_by_lender(jnp.where(unused & (caps > 0), inside - heights, jnp.inf))
        moved = jnp.maximum(rise + jnp.clip(excess / slope, -down, up), -levels)
        return jnp.where((jnp.abs(excess) > slack) & (budgets > 0), moved, rise), excess

    # The first pass ignores `enough`, so that XLA can compute both in one read of the links.
    rise, excess = improved(jnp.zeros_like(levels), margins, entry * budgets)
    rise = jnp.where(enough, -levels, rise)
    return improved(rise, margins - layout.of_lender(rise), jnp.abs(excess))[0]


def budget_scale(
    budgets: Float[Array, " m"], levels: Float[Array, " m"], spent: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The factor that scales an overspent lender back, and each one's relative miss."""
    over = spent > budgets
    binding = (over | (levels > 0)) & (budgets > 0)
    miss = jnp.where(binding, jnp.abs(ratio(spent, budgets) - 1), 0)
    return jnp.where(over, ratio(budgets, spent), 1), miss


def fill(
    constraints: Constraints,
    scores: Float[Array, "*links"],
    guess: Float[Array, " m"],
    reach: Array,
) -> Filled:
    """The shares and levels for `scores`, from a `guess` of the levels that is within `reach`."""
    margins = scores - constraints.layout.of_lender(guess)
    rise, spent, _ = find_rise(constraints, margins, guess, reach, constraints.affords(scores))
    shares = clamp(margins - constraints.layout.of_lender(rise), constraints.caps)
    return _within_budgets(constraints, shares, guess + rise, spent)


def fill_nearly(
    constraints: Constraints, scores: Float[Array, "*links"], guess: Float[Array, " m"]
) -> Filled:
    """Approximate `fill` in two passes, with feasible shares. A batch axis may be last."""
    margins = scores - constraints.layout.of_lender(guess)
    rise = near_rise(constraints, margins, guess, constraints.affords(scores))
    shares = clamp(margins - constraints.layout.of_lender(rise), constraints.caps)
    return _within_budgets(constraints, shares, guess + rise, constraints.spent(shares))


def _within_budgets(constraints: Constraints, shares: Array, levels: Array, spent: Array) -> Filled:
    scale, miss = budget_scale(constraints.budgets, levels, spent)
    return Filled(shares * constraints.layout.of_lender(scale), levels, spent, miss)


def fill_finely(
    constraints: Constraints,
    scores: Float[Array, "*links"],
    guess: Float[Array, " m"] | None = None,
) -> Filled:
    """`fill` from a poor guess or from none. It repeats until no lender misses its budget."""
    zero = jnp.zeros_like(constraints.budgets)
    scores = jnp.broadcast_to(scores, constraints.layout.shape)
    reach = constraints.layout.max_by_lender(jnp.where(constraints.caps > 0, scores, 0))

    def step(state: tuple[Filled, Array]) -> tuple[Filled, Array]:
        last, count = state
        near = jnp.where(count > 0, 4 * epsilon(zero) * last.levels, reach)
        return fill(constraints, scores, last.levels, near), count + 1

    start = Filled(jnp.zeros_like(scores), zero if guess is None else guess, zero, zero + 1)
    return loop(
        lambda state: jnp.any(state[0].miss > LEEWAY * constraints.rounding) & (state[1] < 3),
        step,
        (start, jnp.int32(0)),
        (constraints, scores),
    )[0]
