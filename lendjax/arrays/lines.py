"""Sums over the lines of a pair, in a network that lists some pairs more than once."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lines:
    """The links of the pairs that repeat: pair after pair, and each pair's in the order given."""

    slot: Int[Array, " lines"]  # into the flattened slots of the layout
    rank: Int[Array, " lines"]  # how many lines of its pair come before each
    first: Int[Array, " lines"]  # where the lines of its pair start
    most: int = field(metadata={"static": True})  # no pair has more lines

    def totals(self, values: Float[Array, "*links"]) -> Float[Array, "*links"]:
        """Give each link the sum over its pair."""
        flat = jnp.ravel(values)
        own = flat[self.slot]
        sums = jnp.zeros_like(own).at[self.first].add(own)
        return flat.at[self.slot].set(sums[self.first], unique_indices=True).reshape(values.shape)

    def ahead(
        self, costs: Float[Array, "*links"], limits: Float[Array, "*links"]
    ) -> Float[Array, "*links"]:
        """Give each link the limits of its pair's cheaper lines. Equal costs keep their order."""
        keys = self.first, lax.stop_gradient(jnp.ravel(costs)[self.slot])
        *_, slots = lax.sort((*keys, self.slot), num_keys=2, is_stable=True)

        def earlier(values: Array, distance: int) -> Array:
            return jnp.where(self.rank >= distance, jnp.roll(values, distance), 0)

        # One running sum over all pairs would lose a small pair's digits, and stay infinite.
        flat = jnp.ravel(limits)
        sums, distance = earlier(flat[slots], 1), 1
        while distance < self.most - 1:
            sums, distance = sums + earlier(sums, distance), 2 * distance
        return jnp.zeros_like(flat).at[slots].set(sums, unique_indices=True).reshape(limits.shape)
