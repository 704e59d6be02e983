"""The active set after water-filling, and the derivative of water-filling while it holds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from lendjax.arrays.arithmetic import epsilon, ratio
from lendjax.arrays.layout import Layout
from lendjax.arrays.method import LEEWAY, NEARLY_FULL, TIE
from lendjax.arrays.rules import with_rule
from lendjax.arrays.waterfill import Constraints, Filled, fill_finely


class ActiveSet(NamedTuple):
    """Which constraints hold with equality.

    A link is *inside* if its share is between its bounds, and *capped* if it is at its limit. Any
    other link carries nothing. A lender is *binding* if its budget has a positive level. It is
    *stuck* if it has spent its budget and cannot shift loans, because at most one of its loans is
    inside. Its inside links then only say where its next unit would go.
    """

    inside: Bool[Array, "*links"]
    capped: Bool[Array, "*links"]
    binding: Bool[Array, " m"]
    stuck: Bool[Array, " m"]

    def free(self, layout: Layout) -> Bool[Array, "*links"]:
        """The links whose shares respond to their scores."""
        return self.inside & ~layout.of_lender(self.stuck)


def level_slopes(
    layout: Layout, inside: Bool[Array, "*links"], binding: Bool[Array, " m"], weights: Array
) -> Float[Array, " m"]:
    """ω, or how far each level rises per unit overspent. It is zero if the budget is slack."""
    slopes = layout.by_lender(inside.astype(weights.dtype), weights, stored=True)
    return jnp.where(binding, ratio(1, slopes), 0)


def read_active_set(
    constraints: Constraints, scores: Float[Array, "*links"], filled: Filled, band: Array | float
) -> tuple[ActiveSet, Float[Array, " m"]]:
    """The active set of `filled`, and the least levels that give the same shares.

    This decides which side of a kink a derivative takes, for prices within `band` of the kink. A
    budget counts as slightly larger than it is, a limit that is just reached binds, and a link that
    just breaks even is used.
    """
    layout, weights, caps, budgets = constraints
    funded, wanted = layout.of_lender(budgets) > 0, weights > 0
    used = (filled.shares > 0) & wanted
    full, idle = _at_bounds(constraints, filled, used)
    room = (caps > 0) & wanted & ~full
    # Where one more unit of budget would go: the best link that has room for it.
    offers = jnp.where(used, layout.of_lender(filled.levels), scores)
    best = layout.max_by_lender(jnp.where(room, offers, 0))
    levels = jnp.where(budgets > 0, jnp.minimum(best, filled.levels), best)
    margins = scores - layout.of_lender(levels)
    tie = jnp.where(idle, TIE * (band + 4 * epsilon(levels) * levels), band)
    inside, binding = room & (used | (margins >= -layout.of_lender(tie))), levels > band
    capped = full | ((caps == 0) & funded & wanted & (margins > band))
    single = layout.by_lender(inside.astype(weights.dtype)) == 1
    return ActiveSet(inside, capped, binding, stuck=idle | (binding & single)), levels


def _at_bounds(
    constraints: Constraints, filled: Filled, used: Bool[Array, "*links"]
) -> tuple[Bool[Array, "*links"], Bool[Array, " m"]]:
    """The links at their caps, and the lenders that have no budget left for other links.

    The rounding error of a binding budget ends up on the links that are partly filled, however
    small they are. It must not be mistaken for a loan, or for room below a cap.
    """
    shares, caps, noise = filled.shares, constraints.caps, LEEWAY * constraints.slack
    partly = used & (shares < caps * (1 - NEARLY_FULL * constraints.rounding))
    movable = constraints.spent(jnp.where(partly, shares, 0))
    lacking = constraints.spent(jnp.where(partly, caps - shares, 0))
    priced = filled.levels > 0
    topped_up = priced & (lacking <= jnp.minimum(noise, movable))
    exhausted = (filled.spent >= constraints.budgets - noise) & (movable == 0)
    idle = topped_up | exhausted | (priced & (movable <= noise))
    return used & (~partly | constraints.layout.of_lender(topped_up)), idle


def _follow(filled: tuple, inputs: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The tangents of the shares and the levels, while the active set stays as it is."""
    (shares, _), (constraints, _, active), (d_constraints, d_scores, _) = filled, inputs, tangents
    layout, weights = constraints.layout, constraints.weights
    free, per_unit = (
        active.free(layout),
        level_slopes(layout, active.inside, active.binding, weights),
    )
    direct = jnp.where(free, d_scores, jnp.where(active.capped, d_constraints.caps, 0))
    overspent = constraints.spent(direct) + layout.by_lender(shares, d_constraints.weights)
    push = per_unit * (overspent - jnp.where(active.binding, d_constraints.budgets, 0))
    d_shares = direct - jnp.where(active.inside, layout.of_lender(push), 0)
    return d_shares, push + per_unit * constraints.spent(
        jnp.where(active.inside & ~free, d_scores, 0)
    )


def fill_smoothly(
    constraints: Constraints,
    scores: Float[Array, "*links"],
    guess: Float[Array, " m"] | None = None,
) -> tuple[Float[Array, "*links"], Float[Array, " m"]]:
    """The shares and levels of water-filling, with their exact derivatives of every order."""
    fixed, fixed_scores, guess = lax.stop_gradient((constraints, scores, guess))
    filled = fill_finely(fixed, fixed_scores, guess)
    active, levels = read_active_set(fixed, fixed_scores, filled, 0.0)
    return with_rule((filled.shares, levels), (constraints, scores, active), _follow)
