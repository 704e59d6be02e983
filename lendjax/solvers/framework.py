"""Hand a game with tiers or stigma to a solver, and put its answer back into the game's terms.

A solver gets the game of `model/framework.py`. It finds each lender's rung, and reports the outcome
of the ordinary game on those rungs.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from lendjax.arrays.failure import shield, with_slopes
from lendjax.arrays.layout import Layout
from lendjax.model.framework import mean_stigma, reduced
from lendjax.model.terms import Terms, screen
from lendjax.solvers.base import Attempt


def for_solver(layout: Layout, given: Terms) -> Terms:
    """The reduced game. If `given` is invalid, so is this."""
    if not given.has_framework:
        return given
    # The solver checks the costs and the limits, which are the largest arrays.
    valid, safe, _ = screen(given._replace(costs=None, limits=None))
    terms = reduced(layout, safe._replace(costs=given.costs, limits=given.limits))
    return terms._replace(budgets=given.budgets, r_min=jnp.where(valid, terms.r_min, jnp.nan))


def on_rungs(terms: Terms, rungs: Int[Array, " m"] | None) -> Terms:
    """The ordinary game in which each lender of the reduced one stays on its rung."""
    if terms.rungs is None or terms.lender_costs is None or rungs is None:
        return terms
    budgets, premiums = terms.rungs.end(rungs, terms.budgets), terms.rungs.premium(rungs)
    return terms._replace(budgets=budgets, lender_costs=premiums + terms.lender_costs, rungs=None)


def restored(given: Terms, terms: Terms, found: Attempt) -> Attempt:
    """What was `found` for the reduced game `terms`, as the outcome of the `given` one."""
    outcome = found.outcome
    if terms.rungs is not None and found.rungs is not None:
        outcome = outcome._replace(
            utilities=outcome.utilities + terms.rungs.spared(found.rungs),
            shadow_prices=outcome.shadow_prices + terms.rungs.premium(found.rungs),
        )
    if given.stigma is not None:
        stigma = shield(given.stigma, ~found.failed)
        rate = outcome.market_rate + mean_stigma(stigma, outcome.borrowed)
        outcome = outcome._replace(market_rate=rate, rates=outcome.rates + stigma)
    if given.has_framework:
        outcome = with_slopes(outcome, outcome, given, found.failed)
    return found._replace(outcome=outcome)
