"""Sweeps of best responses in an order that changes each time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.arrays.arithmetic import largest
from lendjax.arrays.layout import Window, row
from lendjax.arrays.tracing import varying
from lendjax.arrays.waterfill import Filled, fill, fill_nearly
from lendjax.model.market import Market
from lendjax.model.responses import (
    REPLY_WEIGHT,
    constraints_of,
    on_best_rungs,
    reply_scores,
    starting_shares,
)
from lendjax.pickles import pickled_in
from lendjax.solvers.certificate import Iterate, certify
from lendjax.solvers.quick import QuickSolver

_MARGIN = 3  # safety factor on the error estimate, so that certificates seldom fail
_ORDERS = 16  # a cycle of this many needs no more sweeps than a fresh order each time


class _SweepState(NamedTuple):
    shares: Float[Array, "*links"]
    levels: Float[Array, " m"]
    error: Float[Array, ""]
    sweeps: Int[Array, ""]


@pickled_in("lendjax")
class BestResponse(QuickSolver[_SweepState]):
    """Lets each lender in turn make its best response. One sweep over them all is a step.

    The order is pseudo-random and the same on every run. It keeps the sweeps to a few dozen for
    any number of lenders, where a fixed order needs thousands.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> round(float(lj.market_rate(game, lj.BestResponse())), 3)
    1.85
    """

    def step_limit(self, lenders: int) -> int:
        return 1000

    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> _SweepState:
        shares = starting_shares(market, None) if shares is None else shares
        far = jnp.asarray(1, shares.dtype)
        return _SweepState(shares, jnp.zeros_like(market.budgets), far, jnp.int32(0))

    def step(self, market: Market, state: _SweepState, tol: Float[Array, ""]) -> _SweepState:
        order = _order(len(state.levels), state.sweeps)
        return _sweep(market, state, order, partial(fill, reach=state.error))

    def quick_step(
        self, market: Market, state: _SweepState, tol: Float[Array, ""], turn: Int[Array, ""]
    ) -> _SweepState:
        new = _sweep(market, state, _order(len(state.levels), turn), fill_nearly)
        moved = market.fills(jnp.abs(new.shares - state.shares))
        return new._replace(error=_MARGIN * largest(moved))

    def certify(self, market: Market, state: _SweepState, tol: Float[Array, ""]) -> Iterate:
        return certify(market, state.shares, 2 * state.levels, tol)


def _order(lenders: int, sweep: Int[Array, ""]) -> Int[Array, " m"]:
    """The order of one sweep. It is drawn in NumPy, since JAX would sort, which `joining` bars."""
    ordered = np.tile(np.arange(lenders, dtype=np.int32), (_ORDERS, 1))
    return jnp.asarray(np.random.default_rng(0).permuted(ordered, axis=1))[sweep % _ORDERS]


def _sweep(
    market: Market, state: _SweepState, order: Array, settle: Callable[..., Filled]
) -> _SweepState:
    """Let each lender respond, in `order`. `settle` is the water-filling routine to use."""
    positions = 1 - market.fills(state.shares)

    def respond(carry: tuple, window: Window) -> tuple:
        # The change in the fills is summed separately from the positions, to keep its digits.
        shares, levels, moved = carry
        lender, old, index = market.lender(window), window.links(state.shares), window.lender
        scores = reply_scores(lender, old, window.borrowers(positions - moved))
        constraints, scores, _ = on_best_rungs(
            constraints_of(lender), scores, lender.rungs, REPLY_WEIGHT
        )
        new = settle(constraints, scores, row(state.levels, index))
        levels = lax.dynamic_update_slice_in_dim(levels, new.levels, index, 0)
        return window.put(shares, new.shares), levels, window.add(moved, new.shares - old)

    start = varying((state.shares, state.levels, jnp.zeros_like(positions)), market)
    shares, levels, _ = market.layout.sweep(order, respond, start)
    error = jnp.max(jnp.abs(shares - state.shares), axis=(0, 1))
    return _SweepState(shares, levels, error, state.sweeps + 1)
