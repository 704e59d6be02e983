"""Pseudo-random orders. `jax.random.permutation` sorts, which is slow on a CPU."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

from lendjax.arrays.layout import row
from lendjax.arrays.tracing import varying

_ROUNDS = 8


def _bits(count: int, seed: Int[Array, ""]) -> UInt32[Array, " count"]:
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed)
    return jax.random.bits(key, (count,), jnp.uint32)


def fisher_yates(count: int, seed: Int[Array, ""]) -> Int[Array, " count"]:
    """The Fisher–Yates shuffle. It does the least work, but in sequence, which suits a CPU."""
    places = jnp.arange(count, dtype=jnp.int32)
    picks = (_bits(count, seed) % (places + 1).astype(jnp.uint32)).astype(jnp.int32)

    def insert(order: Array, move: tuple[Array, Array]) -> tuple[Array, None]:
        place, pick = move
        order = lax.dynamic_update_slice_in_dim(order, row(order, pick), place, 0)
        return lax.dynamic_update_slice_in_dim(order, place[None], pick, 0), None

    return lax.scan(insert, varying(places, seed), (places, picks))[0]


def swap_or_not(count: int, seed: Int[Array, ""]) -> Int[Array, " count"]:
    """The swap-or-not shuffle, for an accelerator: a few rounds of random swaps in parallel."""
    places = jnp.arange(count, dtype=jnp.int32)
    bits = (_bits(_ROUNDS + count, seed) >> 1).astype(jnp.int32)
    mirrors, coins = bits[:_ROUNDS] % count + count, bits[_ROUNDS:]

    def swap(order: Array, turn: Array) -> tuple[Array, None]:
        partners = (mirrors[turn] - places) % count
        heads = (coins[jnp.maximum(places, partners)] >> turn) & 1 == 1
        return order[jnp.where(heads, partners, places)], None

    return lax.scan(swap, varying(places, seed), jnp.arange(_ROUNDS, dtype=jnp.int32))[0]
