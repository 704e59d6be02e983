"""The records of a simulation: its potential, its rate and its distance from the equilibrium.

When only one lender moves, updating them costs O(n + log m).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.arrays.arithmetic import epsilon
from lendjax.arrays.layout import row
from lendjax.model.formulas import own_potential, whole_potential
from lendjax.model.market import Market
from lendjax.model.responses import LANDING, Reply, bound_losses
from lendjax.solvers.solution import Solution

_FAN = 64

# A tree of sums: the lenders' terms, then sums of `_FAN` of them, and so on. A running total would
# keep the rounding error of the first steps, which is far larger than the final gap.
SumTree = tuple[Float[Array, "_ 3"], ...]


class Record(NamedTuple):
    potential: Float[Array, ""]
    gap: Float[Array, ""]
    distance: Float[Array, ""]
    market_rate: Float[Array, ""]


class Recorder(NamedTuple):
    """Measures allocations against the equilibrium."""

    market: Market
    target: Reply  # the equilibrium, as the lenders' supply at its own positions
    fills: Float[Array, " n"]
    leeway: Float[Array, ""]  # as in `bound_losses`
    least_gap: Float[Array, ""]

    @classmethod
    def of(cls, market: Market, solution: Solution, gradual: Array | bool) -> "Recorder":
        """The recorder for a rule that lands on its bounds, or only nears them if `gradual`.

        After a landing, what misses a bound is rounding error, and is not counted. A gradual rule
        truly misses it, so all is counted, and the gap stops at the cost of one rounding error.
        """
        shares = market.shares(market.layout.place(solution.allocation))
        fills = market.fills(shares)
        scores = jnp.broadcast_to(market.spreads(1 - fills), market.layout.shape)
        target = Reply(shares, solution.shadow_prices / market.width, scores)
        at_stake = lax.stop_gradient(jnp.sum(bound_losses(market, jnp.zeros_like(shares), target)))
        leeway = jnp.where(gradual, 0, LANDING).astype(fills.dtype)
        return cls(market, target, fills, leeway, jnp.where(gradual, epsilon(fills) * at_stake, 0))

    def sum_tree(self, shares: Float[Array, "*links"]) -> SumTree:
        layers = [self._terms(self.market, self.target, shares)]
        while len(layers[-1]) > _FAN:
            layers[-1] = jnp.pad(layers[-1], ((0, -len(layers[-1]) % _FAN), (0, 0)))
            layers.append(layers[-1].reshape(-1, _FAN, 3).sum(axis=1))
        return tuple(layers)

    def updated(self, sums: SumTree, mover: Int[Array, ""], moved: Float[Array, "1 k"]) -> SumTree:
        """Update `sums` after one lender has changed its shares to `moved`."""
        window, (shares, levels, scores) = self.market.layout.window(mover), self.target
        target = Reply(window.links(shares), row(levels, mover), window.links(scores))
        entry, layers = self._terms(self.market.lender(window), target, moved), []
        for layer in sums:
            layers.append(lax.dynamic_update_slice_in_dim(layer, entry, mover, 0))
            if len(layer) > _FAN:
                mover //= _FAN
                group = lax.dynamic_slice_in_dim(layers[-1], mover * _FAN, _FAN)
                entry = group.sum(axis=0, keepdims=True)
        return tuple(layers)

    def read(self, sums: SumTree, fills: Float[Array, " n"]) -> Record:
        market, (own, gap, squares) = self.market, sums[-1].sum(axis=0)
        gap += jnp.sum(market.demands * (fills - self.fills) ** 2) / 2
        distance = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        return Record(
            whole_potential(market, own, fills),
            jnp.where(gap < self.least_gap, self.least_gap, gap) * (market.width * market.unit),
            distance * market.unit,
            market.mean_rate(fills),
        )

    def _terms(
        self, market: Market, target: Reply, shares: Float[Array, "*links"]
    ) -> Float[Array, "m 3"]:
        """Each lender's part of the potential, of the gap and of the squared distance.

        The gap Φ* − Φ is computed from Φ's expansion around the equilibrium. No term of that is
        negative, so nothing cancels.
        """
        squares = market.squares(shares - target.shares)
        gap = market.lent(squares) / 2 + bound_losses(market, shares, target, self.leeway).clip(0)
        parts = own_potential(market, shares), gap, market.lent(squares * market.depths)
        return jnp.stack(parts, axis=1)
