"""Best-response dynamics in continuous time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lendjax.arrays.arithmetic import clamp, ratio
from lendjax.dynamics.base import Dynamics, RunState, Setting
from lendjax.model import checks
from lendjax.model.market import Market
from lendjax.model.responses import reply
from lendjax.pickles import pickled_in
from lendjax.solvers.solution import ConvergenceError

_MOST_STEPS = 16**4 - 1  # of the integrator, per interval


class _Integration(NamedTuple):
    interval: Float[Array, ""]
    succeeded: Bool[Array, ""]


@pickled_in("lendjax.dynamics")
class Continuous(Dynamics):
    """ds/dt = BR(s) − s up to time `t_end`, recorded at `steps` equal intervals.

    Diffrax integrates it with Tsitouras's method of order five. Each share's local error is held
    to 1e-10 in float64 and 1e-6 in float32. The work grows with `t_end` × m.

    Args:
        t_end: The time at which the run ends.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Continuous(t_end=30), 10)
    >>> round(float(run.market_rate[-1]), 3)
    1.85
    """

    t_end: Setting

    def __init__(self, t_end: float | Array) -> None:
        if callable(t_end):
            raise TypeError("t_end must be a number.")
        self.t_end = Setting("t_end", t_end)

    def duration(self, steps: int) -> Array:
        return jnp.asarray(self.t_end.value) / max(steps, 1)

    def init(
        self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None
    ) -> _Integration:
        interval = self.duration(steps).astype(market.unit.dtype)
        return _Integration(
            interval, (_stable_step(market, interval) * _MOST_STEPS >= 1) | (steps == 0)
        )

    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        going = state.memory.succeeded
        return lax.cond(going, lambda p: self._integrate(market, p), lambda p: p, state)

    def _integrate(self, market: Market, state: RunState) -> RunState:
        import diffrax  # slow to load, and no other rule needs it

        interval, succeeded = state.memory
        interval = jnp.where(jnp.isfinite(interval) & (interval > 0), interval, 1)
        stable = _stable_step(market, interval)
        accuracy = 1e-10 if interval.dtype == jnp.float64 else 1e-6
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_velocity),
            diffrax.Tsit5(scan_kind="bounded"),
            t0=jnp.zeros_like(interval),
            t1=succeeded.astype(interval.dtype),  # under `vmap`, a failed run comes here too
            dt0=None,
            y0=state.shares,
            args=(market, interval),
            stepsize_controller=diffrax.PIDController(
                rtol=accuracy, atol=accuracy, dtmax=stable, norm=lambda x: jnp.max(jnp.abs(x))
            ),
            adjoint=diffrax.DirectAdjoint(),  # the one that allows both modes of differentiation
            max_steps=_MOST_STEPS,
            throw=False,
        )
        shares = _feasible(market, solution.ys[0])
        memory = _Integration(interval, succeeded & (solution.result == diffrax.RESULTS.successful))
        return RunState(shares, market.fills(shares), memory, state.mover)

    def succeeded(self, state: RunState) -> Bool[Array, ""]:
        return state.memory.succeeded

    def report(self, state: RunState) -> Bool[Array, ""]:
        return state.memory.succeeded

    def review(self, report: np.ndarray) -> None:
        if not report.all():
            raise ConvergenceError(
                f"The integration of {checks.game_name(checks.first(~report))} needs too many "
                "steps between two records. Raise steps, or lower t_end."
            )


def _stable_step(market: Market, interval: Array) -> Array:
    """The integrator's longest step, as a share of the interval.

    The fastest mode decays at the rate (m + 1) / 2, where m is the most lenders of one borrower.
    Steps within the stability limit for that mode let errors die out. Error control alone would
    only hold them at its tolerance.
    """
    return lax.stop_gradient(5 / jnp.max(market.crowds) / interval)


def _velocity(time: object, shares: Array, args: tuple[Market, Array]) -> Array:
    market, interval = args
    return interval * (reply(market, shares, market.fills(shares)).shares - shares)


def _feasible(market: Market, shares: Float[Array, "*links"]) -> Float[Array, "*links"]:
    """Remove the integration error that carried `shares` over a bound."""
    market, fixed = lax.stop_gradient((market, shares))
    inside = clamp(fixed, market.caps)
    spent = market.lent(inside)
    inside *= market.layout.of_lender(
        jnp.where(spent > market.budgets, ratio(market.budgets, spent), 1)
    )
    return inside + (shares - fixed)
