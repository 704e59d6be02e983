"""Best responses, what they gain, and projections, in a market without units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from lendjax.arrays.active_set import fill_smoothly
from lendjax.arrays.arithmetic import beyond, ratio
from lendjax.arrays.waterfill import Constraints
from lendjax.model.market import Market
from lendjax.model.rungs import Rungs

LANDING = 8  # a best response lands within this many rounding errors of its bounds
REPLY_WEIGHT = 0.5  # of a cost or a premium, in the scores of a best response


def constraints_of(market: Market) -> Constraints:
    """The lenders' constraints on their shares, for water-filling."""
    return Constraints(market.layout, market.depths, market.caps, market.budgets)


def best_rungs(market: Market, positions: Float[Array, " n"]) -> Int[Array, " m"] | None:
    """The rung that each lender supplies from at these positions, if there are tiers."""
    if market.rungs is None:
        return None
    return market.rungs.choose(constraints_of(market), market.spreads(positions))


def on_best_rungs(
    constraints: Constraints, scores: Float[Array, "*links"], rungs: Rungs | None, weight: ArrayLike
) -> tuple[Constraints, Float[Array, "*links"], Float[Array, " m"]]:
    """Prepare a water-filling in which a premium lowers the scores by `weight` times itself.

    Gives the constraints and the scores on each lender's best rung, and how far those have fallen.
    """
    if rungs is None:
        return constraints, scores, jnp.zeros_like(constraints.budgets)
    rungs = rungs.scaled(1, weight)
    rung = rungs.choose(constraints, scores)
    fall, budgets = rungs.premium(rung), rungs.end(rung, constraints.budgets)
    return constraints._replace(budgets=budgets), scores - constraints.layout.of_lender(fall), fall


def reply_scores(
    market: Market, shares: Float[Array, "*links"], positions: Float[Array, " n"]
) -> Float[Array, "*links"]:
    """The best share of a pair at each link's cost, given the others' loans and no constraints."""
    return (market.spreads(positions) + market.layout.by_pair(shares)) / 2


class Reply(NamedTuple):
    """Each lender's best response, with the levels and the scores that led to it."""

    shares: Float[Array, "*links"]
    levels: Float[Array, " m"]
    scores: Float[Array, "*links"]


def reply(
    market: Market,
    shares: Float[Array, "*links"],
    fills: Float[Array, " n"],
    guess: Float[Array, " m"] | None = None,
) -> Reply:
    """The best response of each lender of `market`, when borrowers have these `fills`."""
    scores = reply_scores(market, shares, 1 - fills)
    constraints, net, fall = on_best_rungs(
        constraints_of(market), scores - market.offsets(scores), market.rungs, REPLY_WEIGHT
    )
    if guess is not None and market.rungs is not None:
        guess = jnp.maximum(guess - fall, 0)
    best, levels = fill_smoothly(constraints, net, guess)
    return Reply(best, levels + fall, scores)


def bound_losses(
    market: Market, shares: Float[Array, "*links"], best: Reply, leeway: Array | int = LANDING
) -> Float[Array, " m"]:
    """The first-order loss of each lender from not being at the bounds that `best` is at.

    A bound that is missed by at most `leeway` rounding errors of a sum counts as met. For feasible
    shares, both factors of each term have the same sign, so nothing cancels.
    """
    margins = best.scores - market.layout.of_lender(best.levels)
    wanted = margins - market.offsets(best.scores)
    at_bound = (wanted < 0) | (wanted > market.caps)
    pressure = jnp.where(at_bound, margins - market.layout.by_pair(best.shares), 0)
    noise = leeway * constraints_of(market).rounding
    off_bounds = beyond(best.shares - shares, noise * best.shares)
    finite = market.budgets < jnp.inf
    budgets = jnp.where(finite, market.budgets, 0)
    unspent = jnp.where(finite, beyond(budgets - market.lent(shares), noise * budgets), 0)
    losses, scarcity = market.lent(pressure * off_bounds), best.levels
    if market.rungs is not None:
        on_wrong_rungs, scarcity = market.rungs.losses(best.levels, market.lent(shares), noise)
        losses += on_wrong_rungs
    return losses + scarcity * unspent


def gains(market: Market, shares: Float[Array, "*links"], best: Reply) -> Float[Array, " m"]:
    """What each lender gains by moving to its best response."""
    curvature = market.lent(market.squares(best.shares - shares))
    if market.rungs is not None:
        market = market._replace(rungs=market.rungs.scaled(1, REPLY_WEIGHT))
    return curvature + 2 * bound_losses(market, shares, best)


def nearest(
    market: Market, loans: Float[Array, "*links"], step_sizes: Float[Array, " m"] | None = None
) -> Float[Array, "*links"]:
    """The feasible loans that are closest to `loans` in the Euclidean norm.

    With `step_sizes`, this is the proximal step for the premiums that the loans give up.
    """
    limits = jnp.where(market.depths > 0, market.limits, 0)
    constraints = Constraints(market.layout, jnp.ones_like(market.depths), limits, market.budgets)
    if step_sizes is not None:
        constraints, loans, _ = on_best_rungs(constraints, loans, market.rungs, step_sizes[None])
    return fill_smoothly(constraints, loans)[0]


def starting_shares(
    market: Market, allocation: Float[Array, "*links"] | None
) -> Float[Array, "*links"]:
    """The shares of `allocation` after projection, or zeros if there is none."""
    if allocation is None:
        return jnp.zeros(market.layout.shape, market.demands.dtype)
    return ratio(nearest(market, allocation * (1 / market.unit)), market.depths)
