"""The economic quantities of an equilibrium, without units and in the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lendjax.arrays.active_set import ActiveSet, read_active_set
from lendjax.arrays.arithmetic import choose, epsilon, ratio, trim
from lendjax.arrays.method import NARROWEST_BAND, WIDEST_BAND
from lendjax.model.market import Market, fill_moments
from lendjax.model.responses import constraints_of
from lendjax.model.terms import Terms
from lendjax.solvers.base import Attempt
from lendjax.solvers.certificate import Iterate
from lendjax.solvers.solution import Outcome, Status


class Equilibrium(NamedTuple):
    """Equilibrium values, stored as amounts so that derivatives survive a demand of zero."""

    loans: Float[Array, "*links"]
    lent: Float[Array, " m"]
    borrowed: Float[Array, " n"]
    fills: Float[Array, " n"]
    levels: Float[Array, " m"]
    utilities: Float[Array, " m"]
    moments: Float[Array, " 2"]


class Solved(NamedTuple):
    """An equilibrium with its active set, which is all that the derivative's rule needs."""

    values: Equilibrium
    active: ActiveSet


class Result(NamedTuple):
    """What an iterative solver's loop ends with."""

    solved: Solved
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    rungs: Int[Array, " m"] | None


def result_of(market: Market, iterate: Iterate, steps: Int[Array, ""]) -> Result:
    """Compute the quantities at `iterate`, and its active set. An overflow gives zeros."""
    residual = iterate.residual
    iterate = choose(jnp.isfinite(residual), iterate, jax.tree.map(jnp.zeros_like, iterate))
    market = market.on(iterate.rungs)
    narrowest = NARROWEST_BAND * epsilon(residual)
    band = jnp.maximum(narrowest, jnp.minimum(iterate.residual, WIDEST_BAND))
    scores, fills = market.spreads(iterate.positions), iterate.fills
    # The solver closed the links that are too dear, but one of them may just break even.
    caps = jnp.where(market.too_dear & (market.limits > 0), jnp.inf, market.caps)
    constraints = constraints_of(market)._replace(caps=caps)
    active, levels = read_active_set(constraints, scores, iterate.supply, band)
    values = Equilibrium(
        loans=iterate.shares * market.depths,
        lent=iterate.lent,
        borrowed=fills * market.demands,
        fills=fills,
        levels=levels,
        utilities=market.lent(market.spreads(1 - fills) * iterate.shares),
        moments=fill_moments(market.demands, fills),
    )
    return Result(Solved(values, active), residual, steps, iterate.rungs)


def in_units(terms: Terms, market: Market, values: Equilibrium) -> Outcome:
    """The equilibrium's `values` in the user's units."""
    layout, loans = market.layout, values.loans * market.unit
    if terms.limits is not None:
        loans = trim(loans, layout.place(terms.limits))
    lent = trim(values.lent * market.unit, terms.budgets)
    return Outcome(
        market_rate=market.market_rate(values.moments),
        rates=market.rates(values.fills),
        lent=lent,
        borrowed=values.borrowed * market.unit,
        volume=jnp.sum(lent),
        utilities=values.utilities * market.width * market.unit,
        shadow_prices=market.width * values.levels,
        loans=layout.pairs(loans),
        mix=None,
    )


def without_units(market: Market, ended: Attempt) -> Equilibrium:
    """The reverse of `in_units`. A game that is invalid or has overflowed gets zeros."""
    outcome, known = ended.outcome, ended.status <= Status.MAX_STEPS.value

    def over(values: Any, unit: Any) -> Any:
        return jnp.where(known, values, 0) * (1 / unit)

    borrowed = over(outcome.borrowed, market.unit)
    fills = ratio(borrowed, market.demands)
    return Equilibrium(
        loans=over(market.layout.place(outcome.loans), market.unit),
        lent=over(outcome.lent, market.unit),
        borrowed=borrowed,
        fills=fills,
        levels=over(outcome.shadow_prices, market.width),
        utilities=over(outcome.utilities, market.unit) / market.width,
        moments=fill_moments(market.demands, fills),
    )
