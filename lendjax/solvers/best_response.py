"""Sweeps of best responses in a fresh order each time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.kernels.arithmetic import largest
from lendjax.kernels.layout import Window, row
from lendjax.kernels.tracing import varying
from lendjax.kernels.waterfill import Filled, fill, fill_nearly
from lendjax.model.market import Market
from lendjax.model.responses import reply_scores, starting_shares, supply_vessels
from lendjax.solvers.certificate import Iterate, certify
from lendjax.solvers.iterative import IterativeSolver

_ROUNDS = 8  # of a shuffle
_MARGIN = 3  # times a sweep's moves at a borrower: then a certificate almost never fails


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
        return _sweep(market, state, state.sweeps, partial(fill, reach=state.error))

    def quick_step(
        self, market: Market, state: _State, tol: Float[Array, ""], turn: Int[Array, ""]
    ) -> _State:
        new = _sweep(market, state, turn, fill_nearly)
        return new._replace(
            error=_MARGIN * largest(market.fills(jnp.abs(new.shares - state.shares)))
        )

    def certify(self, market: Market, state: _State, tol: Float[Array, ""]) -> Iterate:
        return certify(market, state.shares, 2 * state.levels, tol)


def _sweep(market: Market, state: _State, seed: Array, settle: Callable[..., Filled]) -> _State:
    """Every lender's reply, whose shares and level come from `settle(vessels, scores, guess)`."""
    positions = 1 - market.fills(state.shares)

    def respond(carry: tuple, window: Window) -> tuple:
        # The change of fills is summed apart from the positions, so that it keeps its digits.
        shares, levels, moved = carry
        lender, old, index = market.lender(window), window.links(state.shares), window.lender
        scores = reply_scores(lender, old, window.borrowers(positions - moved))
        new = settle(supply_vessels(lender), scores, row(state.levels, index))
        levels = lax.dynamic_update_slice_in_dim(levels, new.levels, index, 0)
        return window.put(shares, new.shares), levels, window.add(moved, new.shares - old)

    start = varying((state.shares, state.levels, jnp.zeros_like(positions)), market)
    shares, levels, _ = market.layout.sweep(_shuffled(len(state.levels), seed), respond, start)
    error = jnp.max(jnp.abs(shares - state.shares), axis=(0, 1))
    return _State(shares, levels, error, state.sweeps + 1)


def _shuffled(count: int, seed: Int[Array, ""]) -> Int[Array, " count"]:
    """A swap-or-not shuffle: each round pairs the places off, and a coin swaps each pair.

    `jax.random.permutation` sorts, which is slow on a CPU, and Fisher–Yates has a turn per place.
    """
    places = jnp.arange(count, dtype=jnp.int32)
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed)
    bits = (jax.random.bits(key, (_ROUNDS + count,), jnp.uint32) >> 1).astype(jnp.int32)
    mirrors, coins = bits[:_ROUNDS] % count + count, bits[_ROUNDS:]

    def swap(order: Array, turn: Array) -> tuple[Array, None]:
        partners = (mirrors[turn] - places) % count
        heads = (coins[jnp.maximum(places, partners)] >> turn) & 1 == 1
        return order[jnp.where(heads, partners, places)], None

    return lax.scan(swap, varying(places, seed), jnp.arange(_ROUNDS, dtype=jnp.int32))[0]
