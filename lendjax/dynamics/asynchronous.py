"""Dynamics in which one lender moves at a time: s_i ← s_i + α (BR_i(s) − s_i)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from lendjax.dynamics.base import Dynamics, RunState, Schedule, Setting
from lendjax.model.inputs.numbers import Numbers
from lendjax.model.market import Market
from lendjax.model.responses import gains, reply
from lendjax.pickles import pickled_in


class _LastMove(NamedTuple):
    lost: Float[Array, " n"]  # what rounding has dropped from the running fills
    moved: Float[Array, "1 k"]  # the new shares of the lender that moved last
    choosing: PyTree  # what `choose` carries from step to step


class Asynchronous(Dynamics):
    """One lender, picked by `choose`, moves a share `alpha` of the way to its best response."""

    alpha: Setting
    one_mover: ClassVar[bool] = True

    def __init__(self, alpha: float | Array | Schedule = 1.0) -> None:
        self.alpha = Setting("alpha", alpha, most=1)

    @property
    def is_gradual(self) -> Array | bool:
        return callable(self.alpha.value) or self.alpha.value < 1

    def prepare(self, market: Market, key: PRNGKeyArray | None) -> PyTree:
        """What `choose` needs at the first step."""
        return None

    def choose(
        self, market: Market, state: RunState, step: Int[Array, ""]
    ) -> tuple[Int[Array, ""], PyTree]:
        """The lender that moves, and what the next choice needs."""
        raise NotImplementedError

    def init(
        self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None
    ) -> _LastMove:
        first = market.layout.window(jnp.int32(0)).links(shares)
        return _LastMove(jnp.zeros_like(market.demands), first, self.prepare(market, key))

    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        state = state._replace(shares=self.shares(market, state))
        mover, choosing = self.choose(market, state, step)
        window, alpha = market.layout.window(mover), self.alpha.at(step, market.unit)
        old = window.links(state.shares)
        best = reply(market.lender(window), old, window.borrowers(state.fills))
        new = (1 - alpha) * old + alpha * best.shares
        # Update the fills by Kahan's summation. Adding them up again would read every link.
        change = window.add(state.memory.lost, new - old)
        fills = state.fills + change
        lost = lax.stop_gradient(change - (fills - state.fills))
        memory = _LastMove(lost, new, choosing)
        return RunState(state.shares, fills, memory, mover.astype(jnp.int32))

    def shares(self, market: Market, state: RunState) -> Float[Array, "*links"]:
        # The mover's row is written only at the next step: if one step read the array and then
        # wrote to it, XLA would copy the whole of it.
        window = market.layout.window(jnp.maximum(state.mover, 0))
        return window.put(state.shares, state.memory.moved)


@pickled_in("lendjax.dynamics")
class Eager(Asynchronous):
    """The lender with the most to gain moves; a tie goes to the lowest index.

    Args:
        alpha: The share of the way to the best response, in (0, 1], or an Optax schedule.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Eager(), 40)
    >>> round(float(run.market_rate[-1]), 3)
    1.85
    """

    def prepare(self, market: Market, key: PRNGKeyArray | None) -> Float[Array, " m"]:
        return jnp.zeros_like(market.budgets)

    def choose(
        self, market: Market, state: RunState, step: Int[Array, ""]
    ) -> tuple[Int[Array, ""], PyTree]:
        market, shares, fills = lax.stop_gradient((market, state.shares, state.fills))
        best = reply(market, shares, fills, state.memory.choosing)
        return jnp.argmax(gains(market, shares, best)), best.levels


@pickled_in("lendjax.dynamics")
class Cyclic(Asynchronous):
    """Lenders take turns, in the order of their indices.

    Args:
        alpha: The share of the way to the best response, in (0, 1], or an Optax schedule.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Cyclic(alpha=0.5), 200)
    >>> round(float(run.market_rate[-1]), 3)
    1.85
    """

    def choose(
        self, market: Market, state: RunState, step: Int[Array, ""]
    ) -> tuple[Int[Array, ""], PyTree]:
        return step % market.budgets.size, None


@pickled_in("lendjax.dynamics")
class Randomised(Asynchronous):
    """A lender drawn at random moves. `simulate` needs a `key`.

    Args:
        alpha: The share of the way to the best response, in (0, 1], or an Optax schedule.
        weights: Positive odds for each lender, or a JAX function of the step that returns them.
            By default all are equally likely.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Randomised(), 200, key=jax.random.key(0))
    >>> round(float(run.market_rate[-1]), 3)
    1.85
    """

    weights: Setting | None
    needs_key: ClassVar[bool] = True

    def __init__(
        self, alpha: float | Array | Schedule = 1.0, weights: Numbers | Schedule | None = None
    ) -> None:
        super().__init__(alpha)
        self.weights = None if weights is None else Setting("weights", weights, per_lender=True)

    def prepare(self, market: Market, key: PRNGKeyArray | None) -> PyTree:
        assert key is not None
        fixed = self.weights is not None and self.weights.is_fixed
        return key, self._thresholds(market, jnp.int32(0)) if fixed else None

    def choose(
        self, market: Market, state: RunState, step: Int[Array, ""]
    ) -> tuple[Int[Array, ""], PyTree]:
        key, thresholds = choosing = state.memory.choosing
        key, lenders = jax.random.fold_in(key, step), market.budgets.size
        if self.weights is None:
            return jax.random.randint(key, (), 0, lenders, jnp.int32), choosing
        if thresholds is None:
            thresholds = self._thresholds(market, step)
        draw = thresholds[-1] * jax.random.uniform(key, dtype=thresholds.dtype)
        return jnp.minimum(jnp.searchsorted(thresholds, draw, side="right"), lenders - 1), choosing

    def _thresholds(self, market: Market, step: Int[Array, ""]) -> Float[Array, " m"]:
        assert self.weights is not None
        return jnp.cumsum(lax.stop_gradient(self.weights.at(step, market.unit)))
