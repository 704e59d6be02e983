"""What tiers cost a lender.

A lender lends its worst-paid cash first. So as it lends more, it climbs *rungs*: each is the cash
of one tier, on which every unit lent gives up that tier's premium.

The premium of the first rung is given up on every loan, so it is a cost like any other. `Rungs`
holds what the later ones give up beyond that. On any one rung the lender is an ordinary one, whose
budget is the rung's end and whose costs are higher by the rung's premium.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lendjax.arrays.arithmetic import beyond, epsilon, flushed
from lendjax.arrays.waterfill import Constraints
from lendjax.model.tiers import ROUNDINGS, Tier


class Rungs(NamedTuple):
    """The rungs after the first, in the order that they are lent. A batch axis may be last."""

    starts: Float[Array, "tiers m"]  # what a lender has lent when it comes to each
    premiums: Float[Array, "tiers m"]  # what a unit gives up there, beyond the first rung's premium

    def scaled(self, amounts: ArrayLike, rates: ArrayLike) -> "Rungs":
        """The same rungs in other units."""
        return Rungs(flushed(self.starts * amounts), self.premiums * rates)

    def of_lender(self, lender: Int[Array, ""]) -> "Rungs":
        """One lender's rungs, with its axis kept."""
        return Rungs(*(lax.dynamic_slice_in_dim(x, lender, 1, axis=1) for x in self))

    def choose(self, constraints: Constraints, scores: Float[Array, "*links"]) -> Int[Array, " m"]:
        """Each lender's rung, from zero: the first whose cash is enough at the next premium."""

        def goes_on(start: Array, premium: Array) -> Array:
            net = scores - constraints.layout.of_lender(premium)
            return ~constraints._replace(budgets=start).affords(net)

        return jnp.sum(jax.vmap(goes_on)(*self), axis=0, dtype=jnp.int32)

    def end(self, rung: Int[Array, " m"], budgets: Float[Array, " m"]) -> Float[Array, " m"]:
        """What each lender has lent when its `rung` is used up."""
        return _pick([*self.starts, budgets], rung)

    def premium(self, rung: Int[Array, " m"]) -> Float[Array, " m"]:
        """What a unit lent gives up on each lender's `rung`."""
        return _pick([0, *self.premiums], rung)

    def given_up(self, lent: Float[Array, " m"]) -> Float[Array, " m"]:
        """The premiums that each lender loses by lending this much."""
        further = jnp.where(lent[None] > self.starts, lent[None] - self.starts, 0)
        return jnp.sum(self._steps * further, axis=0)

    def spared(self, rung: Int[Array, " m"]) -> Float[Array, " m"]:
        """How much less a lender gives up than if all its loans bore the premium of its `rung`."""
        spared = jnp.zeros_like(self.starts[0])
        for passed, (start, step) in enumerate(zip(self.starts, self._steps, strict=True)):
            spared += step * jnp.where(rung > passed, start, 0)
        return spared

    def last_given_up(
        self, levels: Float[Array, " m"], budgets: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """The premium on the last unit of a lender that values its cash at `levels`."""
        used = self._is_worth(levels) & (self._ends(budgets) > self.starts)
        rungs = jnp.where(used, 1 + lax.broadcasted_iota(jnp.int32, used.shape, 0), 0)
        return self.premium(jnp.max(rungs, axis=0))

    def wanted(self, levels: Float[Array, " m"], budgets: Float[Array, " m"]) -> tuple[Array, ...]:
        """The least and the most that a lender would lend, if it valued its cash at `levels`."""
        first, ends = self.starts[0], self._ends(budgets)
        gains = levels[None] > self.premiums * (1 + ROUNDINGS * epsilon(levels))
        least = jnp.max(jnp.where(gains, ends, jnp.where(levels > 0, first, 0)[None]), axis=0)
        return least, jnp.max(jnp.where(self._is_worth(levels), ends, first[None]), axis=0)

    def losses(
        self, levels: Float[Array, " m"], lent: Float[Array, " m"], noise: Array | float
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """What a lender that values its cash at `levels` loses by being on the wrong rungs.

        A rung's start that is missed by the share `noise` counts as met. The second result is
        the part of the levels that is above the last premium, which is the budget's own price.
        """
        low, high = self._previous, self.premiums
        blur = ROUNDINGS * epsilon(levels) * high
        between = jnp.clip(levels[None], low, high)
        starts = jnp.where(self.starts < jnp.inf, self.starts, lent[None])
        short = beyond(starts - lent[None], noise * starts)
        stake = beyond(jnp.where(short > 0, between - low, between - high), blur)
        scarcity = beyond(levels - high[-1], blur[-1])
        return jnp.sum(stake * short, axis=0), jnp.where(scarcity > 0, scarcity, 0)

    @property
    def _previous(self) -> Float[Array, "tiers m"]:
        """The premium of the rung before each."""
        return jnp.concatenate([jnp.zeros_like(self.premiums[:1]), self.premiums[:-1]])

    @property
    def _steps(self) -> Float[Array, "tiers m"]:
        return self.premiums - self._previous

    def _ends(self, budgets: Float[Array, " m"]) -> Float[Array, "tiers m"]:
        return jnp.concatenate([self.starts[1:], budgets[None]])

    def _is_worth(self, levels: Float[Array, " m"]) -> Bool[Array, "tiers m"]:
        return levels[None] >= self.premiums * (1 - ROUNDINGS * epsilon(levels))


def rungs_of(budgets: Float[Array, " m"], tiers: list[Tier]) -> tuple[Float[Array, " m"], Rungs]:
    """The premium of each lender's first rung, and its later rungs."""
    first = tiers[0].premium
    for tier in tiers[1:]:
        first = jnp.where(tier.reached, tier.premium, first)

    starts, premiums, least = [], [], first
    for tier, behind in zip(tiers[-2::-1], tiers[:0:-1], strict=True):
        # An empty tier's premium has no effect, but it must be in order with the others. It is kept
        # where it can be, so that the derivative by a quota of zero is that of a larger one.
        in_order = lax.stop_gradient(jnp.clip(tier.premium, least, tier.most))
        least = jnp.where(behind.reached, jnp.where(tier.held, tier.premium, in_order), first)
        starts.append(jnp.where(behind.reached, budgets - behind.start, 0))
        premiums.append(jnp.where(budgets > 0, least - first, 0))
    # With `jnp.stack`, XLA would store each row, the stack and its transpose under `vmap`.
    places = lax.broadcasted_iota(jnp.int32, (len(starts), budgets.size), 0)
    return first, Rungs(*(_pick([row[None] for row in x], places) for x in (starts, premiums)))


def _pick(rows: list, places: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For each of `places`, the value of the row that it names."""
    picked = rows[0]
    for place, row in enumerate(rows[1:], 1):
        picked = jnp.where(places == place, row, picked)
    return picked
