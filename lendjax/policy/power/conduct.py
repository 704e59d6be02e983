"""One market when its lenders take rates as given, or collude.

Lenders who take rates as given maximise total surplus,

    W = Σ_ij (w − k_ij) s_ij − w Σ_j S_j² / (2 d_j).

A cartel maximises the sum of the utilities, which is W with half the demands. With frictions, the
game whose costs are k_ij − w y_ij / d_j is a proximal step for W from the loans y. So the usual
solver does all the work, and Nesterov's momentum picks each y.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.arrays.arithmetic import epsilon, ratio
from lendjax.arrays.tracing import loop, varying
from lendjax.model import formulas
from lendjax.model.framework import mean_stigma, reduced
from lendjax.model.game import Game
from lendjax.model.inputs.numbers import precision_of
from lendjax.model.market import Market
from lendjax.model.terms import Terms, harmless_unless
from lendjax.policy.power.certificate import rate_error
from lendjax.solvers import lines
from lendjax.solvers.base import Stop
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.solution import Solution, Status

# Under each conduct, lenders maximise W with the demands multiplied by this factor.
DEMAND_SHARES = {"competitive": 1.0, "cartel": 0.5}

_MAX_STEPS = 20_000  # enough to tell apart two routes whose costs differ by 1e-7 of the width
_STEPS_BETWEEN_CERTIFICATES = 20
_NEWTON_ROUNDINGS = 128  # the tolerance of each proximal step, in rounding errors
_NEWTON_STEPS = 20


def stop_for(game: Game, tol: float | None = None, max_steps: int | None = None) -> Stop:
    """The checked arguments of `market_power`, with their defaults."""
    if tol is None:  # the duality gap can prove about the square root of the rounding error
        tol = 1e-6 if precision_of(game) == np.float64 else 1e-3
    return check(game, tol=tol, max_steps=_MAX_STEPS if max_steps is None else max_steps).stop


def benchmark(
    driver: Driver, terms: Terms, equilibrium: Solution, share: Array | float, stop: Stop
) -> Solution:
    """Solve one game under a conduct, which is given by its `share` from `DEMAND_SHARES`."""
    terms = harmless_unless(equilibrium.converged, terms)
    if equilibrium._loans is None:
        return _without_frictions(terms, equilibrium, share)

    driver = driver._replace(layout=lines.apart(driver.layout))  # W has no term for a pair's total
    layout, width = driver.layout, terms.r_max - terms.r_min
    problem = _in_unit_corridor(reduced(layout, terms), share)
    stigma = None if terms.stigma is None else terms.stigma / (width * share)
    found, error, steps = _maximise_surplus(driver, problem, stigma, equilibrium, stop)

    market, loans = Market.of(layout, terms), layout.place(found.allocation)
    rate = terms.r_max - width * share * (1 - found.market_rate)
    if terms.stigma is not None:
        rate += mean_stigma(terms.stigma, found.borrowed)
    status = jnp.where(error <= stop.tol, Status.CONVERGED.value, Status.MAX_STEPS.value)
    return Solution(
        market_rate=rate,
        rates=formulas.rates(market, loans),
        lent=found.lent,
        borrowed=found.borrowed,
        volume=found.volume,
        utilities=formulas.utilities(market, loans),
        shadow_prices=width * found.shadow_prices,
        _loans=found.allocation,
        _mix=None,
        residual=error,
        steps=steps,
        status=jnp.where(equilibrium.converged, status.astype(jnp.int32), equilibrium.status),
    )


def _in_unit_corridor(terms: Terms, share: Array | float) -> Terms:
    """A reduced game in the corridor 0 to 1, with this `share` of its demands."""
    width = terms.r_max - terms.r_min
    return terms._replace(
        demands=terms.demands * share,
        r_min=jnp.zeros_like(width),
        r_max=jnp.ones_like(width),
        costs=None if terms.costs is None else terms.costs / width,
        lender_costs=None if terms.lender_costs is None else terms.lender_costs / width,
        rungs=None if terms.rungs is None else terms.rungs.scaled(1, 1 / width),
    )


def _without_frictions(terms: Terms, equilibrium: Solution, share: Array | float) -> Solution:
    """Lenders lend all they have, in proportion to their size, up to that `share` of demand."""
    demand, width = jnp.sum(terms.demands), terms.r_max - terms.r_min
    wanted = share * demand
    usable = jnp.where(terms.budgets < wanted, terms.budgets, wanted)
    scarce = jnp.sum(usable) < wanted
    volume = jnp.where(scarce, jnp.sum(usable), wanted)
    lent = usable * jnp.where(scarce, 1, ratio(wanted, jnp.sum(usable)))
    rate, mix = terms.r_max - width * volume / demand, terms.demands / demand
    return Solution(
        market_rate=rate,
        rates=jnp.where(terms.demands > 0, rate, terms.r_max),
        lent=lent,
        borrowed=volume * mix,
        volume=volume,
        utilities=width * (1 - volume / demand) * lent,
        shadow_prices=jnp.full_like(lent, width * (1 - volume / wanted)),
        _loans=None,
        _mix=mix,
        residual=equilibrium.residual,
        steps=equilibrium.steps,
        status=equilibrium.status,
    )


class _ProximalState(NamedTuple):
    found: Solution  # of the last proximal step
    centre: Float[Array, "*pairs"]  # the loans y of the next one
    streak: Float[Array, ""]  # the steps since the momentum was last dropped


def _maximise_surplus(
    driver: Driver, terms: Terms, stigma: Array | None, start: Solution, stop: Stop
) -> tuple[Solution, Float[Array, ""], Int[Array, ""]]:
    """Take proximal steps in the corridor 0 to 1. Gives the last, its error, and their count.

    The error is that of the market rate once the borrowers' `stigma` has been added to it.
    """
    layout, market = driver.layout, Market.of(driver.layout, terms)._replace(stigma=stigma)
    per_demand = layout.pairs(layout.of_borrower(ratio(1, terms.demands)))
    tol = jnp.full_like(stop.tol, _NEWTON_ROUNDINGS * epsilon(terms.demands))
    driver = driver._replace(stop=Stop(tol, jnp.int32(_NEWTON_STEPS)))
    costs = 0 if terms.costs is None else jnp.broadcast_to(terms.costs, start.allocation.shape)
    reads = terms, layout, stop, stigma

    def step(_: Array, state: _ProximalState) -> _ProximalState:
        last, centre = state.found, state.centre
        shifted = terms._replace(costs=costs - centre * per_demand)
        found = driver.solve(shifted, last.allocation, last.rates)
        move = found.allocation - last.allocation
        overshot = jnp.sum((centre - found.allocation) * (move * per_demand)) > 0
        streak = jnp.where(overshot, 0, state.streak + 1)
        centre = found.allocation + streak / (streak + 3) * move
        return varying(_ProximalState(found, centre, streak), (state, reads))

    def certified_steps(carry: tuple) -> tuple:
        state, _, steps = carry
        state = lax.fori_loop(0, _STEPS_BETWEEN_CERTIFICATES, step, state)
        shares = market.shares(layout.place(state.found.allocation))
        error = rate_error(market, shares, state.found.shadow_prices)
        return state, error, steps + _STEPS_BETWEEN_CERTIFICATES

    def going(carry: tuple) -> Array:
        _, error, steps = carry
        return start.converged & (error > stop.tol) & (steps < stop.max_steps)

    zero = jnp.zeros_like(terms.r_min)
    near = eqx.tree_at(lambda s: s.rates, start, 1 - ratio(start.borrowed, terms.demands))
    first = _ProximalState(near, start.allocation, zero), zero + jnp.inf, jnp.int32(0)
    state, error, steps = loop(going, certified_steps, first, (reads, start))
    return state.found, error, steps
