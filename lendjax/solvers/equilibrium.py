"""From one game to its outcome by iteration, in the kernel or in JAX, and with its derivatives.

A plain solve is one primitive, from the user's numbers to the certified outcome. The derivative's
rule is traced only when something differentiates it.
"""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from lendjax.devices import blocks, lowering
from lendjax.kernels.arithmetic import ratio, trim
from lendjax.model.market import Market, fill_moments
from lendjax.model.terms import Terms, harmless_unless, screen
from lendjax.solvers import kernel
from lendjax.solvers.base import Attempt, Problem
from lendjax.solvers.derivative import Equilibrium, Solved, differentiable
from lendjax.solvers.search import SolverSearch, Task
from lendjax.solvers.solution import Outcome, Status


class _Solving(eqx.Module):
    """A solve as the `Work` of `devices.lowering`."""

    search: SolverSearch
    native: bool
    for_derivative: bool  # whether it also gives what the derivative's rule reads

    def in_jax(self, problem: Problem, wide: bool) -> tuple[Attempt, Solved | None]:
        layout, (tol, max_steps) = problem.layout, problem.stop
        valid, terms, init = screen(problem.terms, problem.init)
        market = Market.of(layout, terms)
        task = Task(market, init, tol, jnp.where(valid, max_steps, 0))
        if wide and self.search.solver.takes_games_abreast:
            found, residual, steps = blocks.together(self.search, math.prod(layout.shape), task)
        else:
            found, residual, steps = self.search.alone(task)
        outcome, finite = _outcome(terms, market, found.values), jnp.isfinite(residual)
        ended = Attempt.of(
            outcome, residual, steps, done=residual <= tol, valid=valid, finite=finite
        )
        return ended, found if self.for_derivative else None

    def in_kernel(self, problem: Problem, wanted: Any) -> tuple[Attempt, Solved | None]:
        everything = wanted is None or self.for_derivative
        outcome = None if everything else wanted[0].outcome
        ended, active = kernel.solve(problem, outcome, with_active_set=self.for_derivative)
        if active is None:
            return ended, None
        market = Market.of(problem.layout, _valid_terms(problem.terms, ended))
        return ended, Solved(_without_units(market, ended), active)


@eqx.filter_custom_jvp
def attempt(problem: Problem, search: SolverSearch, native: bool, rate_only: bool) -> Attempt:
    """The equilibrium that `search` finds; if `native`, a CPU runs the kernel in its place."""
    ended, _ = lowering.run(_Solving(search, native, for_derivative=False), problem)
    return ended.reported(rate_only)


@attempt.def_jvp
def _attempt_jvp(primals: tuple, tangents: tuple) -> tuple[Attempt, Attempt]:
    problem, search, native, rate_only = primals
    fixed = problem._replace(terms=lax.stop_gradient(problem.terms))
    ended, found = lowering.run(_Solving(search, native, for_derivative=True), fixed)

    # Reverse mode then keeps only the solve's results, and none of the rule's arrays.
    @partial(jax.checkpoint, prevent_cse=False)
    def with_derivatives(given: Terms) -> Attempt:
        terms = _valid_terms(given, ended)
        market = Market.of(problem.layout, terms)
        smooth = _outcome(terms, market, differentiable(market, found, native))
        return ended.with_derivatives(smooth, given, rate_only)

    return eqx.filter_jvp(with_derivatives, (problem.terms,), (tangents[0].terms,))


def _valid_terms(terms: Terms, ended: Attempt) -> Terms:
    return harmless_unless(ended.status != Status.INVALID.value, terms)


def _outcome(terms: Terms, market: Market, values: Equilibrium) -> Outcome:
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


def _without_units(market: Market, ended: Attempt) -> Equilibrium:
    """The reverse of `_outcome`, with zeros for a game that has none."""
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
