"""Sweeps of best responses in a fresh order each time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.kernels.layout import Window, row
from lendjax.kernels.tracing import varying
from lendjax.kernels.waterfill import fill
from lendjax.model.market import Market
from lendjax.model.responses import reply_scores, starting_shares, supply_vessels
from lendjax.solvers.certificate import Iterate, certify
from lendjax.solvers.iterative import IterativeSolver


class _State(NamedTuple):
    shares: Float[Array, "*links"]
    levels: Float[Array, " m"]
    error: Float[Array, ""]
    sweeps: Int[Array, ""]


class BestResponse(IterativeSolver[_State]):
    """Lets every lender reply in turn, from no lending; one sweep is one step.

    The order is pseudo-random and the same on every run. It keeps the sweeps to a few dozen for
    any number of lenders, where a fixed order needs thousands.
    """

    def step_limit(self, lenders: int) -> int:
        return 1000

    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> _State:
        shares = starting_shares(market, None) if shares is None else shares
        far = jnp.asarray(1, shares.dtype)
        return _State(shares, jnp.zeros_like(market.budgets), far, jnp.int32(0))

    def step(self, market: Market, state: _State, tol: Float[Array, ""]) -> _State:
        order = _shuffled(market.budgets.size, state.sweeps)
        positions = 1 - market.fills(state.shares)

        def respond(carry: tuple, window: Window) -> tuple:
            # The change of fills is summed apart from the positions, so that it keeps its digits.
            shares, levels, moved = carry
            lender, old, index = market.lender(window), window.links(state.shares), window.lender
            scores = reply_scores(lender, old, window.borrowers(positions - moved))
            new = fill(supply_vessels(lender), scores, row(state.levels, index), state.error)
            levels = lax.dynamic_update_slice_in_dim(levels, new.levels, index, 0)
            return window.put(shares, new.shares), levels, window.add(moved, new.shares - old)

        start = varying((state.shares, state.levels, jnp.zeros_like(positions)), market)
        shares, levels, _ = market.layout.sweep(order, respond, start)
        return _State(shares, levels, jnp.max(jnp.abs(shares - state.shares)), state.sweeps + 1)

    def certify(self, market: Market, state: _State, tol: Float[Array, ""]) -> Iterate:
        return certify(market, state.shares, 2 * state.levels, tol)


def _shuffled(count: int, seed: Int[Array, ""]) -> Int[Array, " count"]:
    """A Fisher–Yates shuffle; `jax.random.permutation` sorts, which is slow on a CPU."""
    places = jnp.arange(count, dtype=jnp.int32)
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed)
    bits = jax.random.bits(key, (count,), jnp.uint32)
    picks = (bits % (places + 1).astype(jnp.uint32)).astype(jnp.int32)

    def insert(order: Array, move: tuple[Array, Array]) -> tuple[Array, None]:
        place, pick = move
        order = lax.dynamic_update_slice_in_dim(order, row(order, pick), place, 0)
        return lax.dynamic_update_slice_in_dim(order, place[None], pick, 0), None

    return lax.scan(insert, varying(places, seed), (places, picks))[0]
