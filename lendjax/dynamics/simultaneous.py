"""Dynamics in discrete time in which all lenders move at once."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lendjax.arrays.arithmetic import ratio
from lendjax.dynamics.base import Dynamics, RunState, Schedule, Setting
from lendjax.model.inputs.numbers import Numbers
from lendjax.model.market import Market
from lendjax.model.responses import nearest, reply
from lendjax.pickles import pickled_in


@pickled_in("lendjax.dynamics")
class Synchronous(Dynamics):
    """All lenders move a share `alpha` of the way to their best responses.

    Args:
        alpha: In (0, 1], or an Optax schedule. Any value below 4 / (m + 1) converges, and with
            slack budgets a larger one oscillates. The default is 2 / (m + 1), where m counts the
            lenders that have a budget.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Synchronous(), 100)
    >>> round(float(run.market_rate[-1]), 3)
    1.85
    """

    alpha: Setting | None

    def __init__(self, alpha: float | Array | Schedule | None = None) -> None:
        self.alpha = None if alpha is None else Setting("alpha", alpha, most=1)

    def init(
        self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None
    ) -> Float[Array, " m"]:
        return jnp.zeros_like(market.budgets)

    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        if self.alpha is None:
            alpha = 2 / (market.active_lenders + 1)
        else:
            alpha = self.alpha.at(step, market.unit)
        best = reply(market, state.shares, state.fills, state.memory)
        shares = (1 - alpha) * state.shares + alpha * best.shares
        return RunState(shares, market.fills(shares), lax.stop_gradient(best.levels), state.mover)


@pickled_in("lendjax.dynamics")
class PseudoGradient(Dynamics):
    """Rosen's step: s_i ← project(s_i + step_size × ρ_i ∇_i u_i), with a Euclidean projection.

    With tiers, a utility has kinks, and the projection is the proximal step for its premiums.

    Args:
        step_size: In amounts per unit of rate, or an Optax schedule. The default,
            d_min / (w (max ρ + Σ ρ)), is one over a bound on the curvature, so Φ never falls.
            It is slow when borrowers differ much in size. If pairs have several lines, it is
            divided by the most that any has.
        weights: Rosen's positive weights ρ, one per lender. By default all are one.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.PseudoGradient(), 300)
    >>> round(float(run.market_rate[-1]), 3)
    1.85
    """

    step_size: Setting | None
    weights: Setting | None
    keeps_proportions: ClassVar[bool] = False

    def __init__(
        self, step_size: float | Array | Schedule | None = None, weights: Numbers | None = None
    ) -> None:
        self.step_size = None if step_size is None else Setting("step_size", step_size)
        self.weights = None if weights is None else Setting("weights", weights, per_lender=True)

    @property
    def is_gradual(self) -> bool:
        return False

    def init(self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None) -> None:
        return None

    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        demands, weights = market.demands, jnp.ones_like(market.budgets)
        if self.weights is not None:
            weights = self.weights.at(step, weights)
        if self.step_size is None:
            active = jnp.where(market.budgets > 0, weights, 0)
            smallest = jnp.min(jnp.where(demands > 0, demands, jnp.inf))
            lines = 1 if market.layout.lines is None else market.layout.lines.most
            size = ratio(smallest, lines * (jnp.max(active) + jnp.sum(active)))
        else:
            size = self.step_size.at(step, weights) * market.width / market.unit
        gradient = market.spreads(1 - state.fills) - market.layout.by_pair(state.shares)
        loans = state.shares * market.depths + size * market.layout.of_lender(weights) * gradient
        shares = ratio(nearest(market, loans, size * weights), market.depths)
        return RunState(shares, market.fills(shares), None, state.mover)
