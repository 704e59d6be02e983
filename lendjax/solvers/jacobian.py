"""How excess supply answers to positions: the linear system of Newton steps and derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lendjax.kernels.arithmetic import Packed, dots, epsilon, pack, ratio, total
from lendjax.kernels.layout import Layout
from lendjax.kernels.tracing import loop


class Jacobian(NamedTuple):
    """J = D⁻¹ H, for H = diag(d + Σ_i A_i) − Aᵀ diag(ω) A and A_ij = d_j on links inside bounds.

    It is never formed. Two products with the links apply it, and conjugate gradients need few of
    those, since lenders spread a change over many borrowers.
    """

    layout: Layout
    inside: Float[Array, "*links"]  # ones and zeros
    demands: Float[Array, " n"]
    yielding: Float[Array, " m"]  # ω
    crowd: Float[Array, " n"]  # one more than the lenders that answer to each borrower

    @classmethod
    def of(
        cls,
        layout: Layout,
        inside: Bool[Array, "*links"],
        yielding: Float[Array, " m"],
        demands: Float[Array, " n"],
    ) -> "Jacobian":
        links = inside.astype(demands.dtype)
        return cls(layout, links, demands, yielding, 1 + layout.by_borrower(links))

    def drawn(self, change: Float[Array, " n"]) -> Float[Array, " m"]:
        """How much more each lender would lend after a change of positions, at a fixed level."""
        moves = self.layout.of_borrower(self.demands * change)
        return self.layout.by_lender(self.inside, moves, stored=True)

    def level_change(self, change: Float[Array, " n"]) -> Float[Array, " m"]:
        """How the levels follow a change of positions."""
        return self.yielding * self.drawn(change)

    def apply(self, change: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.crowd * change - self._over_lenders(self.level_change(change))

    def _over_lenders(self, values: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.layout.by_borrower(self.inside, self.layout.of_lender(values))

    def invert(self, target: Float[Array, " n"]) -> Float[Array, " n"]:
        """x with J x = target, to rounding both as shares and as amounts.

        The rounding of a small borrower's share, taken as a large one's, could be an amount
        beyond all that the target holds. A derivative in either mode may add up such amounts.
        """
        shares = jnp.abs(ratio(target, jnp.max(jnp.abs(target))))
        amount = total(self.demands * shares)
        allowed = jnp.where(self.demands > amount, ratio(amount, self.demands), 1)
        return self.solve(target, 8 * epsilon(target) * allowed)

    def solve(self, target: Float[Array, " n"], accuracy: Array | float) -> Float[Array, " n"]:
        """x with |J x − target| ≤ accuracy × max |target|, for each borrower.

        Conjugate gradients in the inner product of the demands, where J is symmetric. The library
        versions stop on a Euclidean norm, which cannot see a very small borrower.
        """
        size = jnp.max(jnp.abs(target))
        diagonal = self.crowd - self.demands * self._over_lenders(self.yielding)
        inverse = 1 / jnp.maximum(diagonal, 1)
        most = 100 + 4 * min(self.layout.lenders, self.layout.borrowers)

        def step(state: tuple[Packed, Array]) -> tuple[Packed, Array]:
            (x, rest, direction), count = state
            image = self.apply(direction)
            # The four sums of a step, taken at once. The next direction is made conjugate to this
            # one directly, so it does not rest on earlier steps having been exact.
            terms = pack(
                direction * rest, direction * image, inverse * image * rest, inverse * image**2
            )
            sums = dots(terms, self.demands, stored=True)
            scaled = jax.tree.map(partial(jnp.multiply, ratio(1, sums[1])), sums)
            length = scaled[0]
            rest = rest - length * image
            onward = inverse * rest - (scaled[2] - length * scaled[3]) * direction
            return pack(x + length * direction, rest, onward), count + 1

        def going(state: tuple[Packed, Array]) -> Array:
            (_, rest, _), count = state
            return (total((jnp.abs(rest) > accuracy).astype(rest.dtype)) > 0) & (count < most)

        # The lift keeps the squares of a small borrower's float32 residuals from underflowing.
        lift = 2.0**24
        accuracy = accuracy * lift
        rest = ratio(target, size) * lift
        start = pack(jnp.zeros_like(rest), rest, inverse * rest), jnp.int32(0)
        return loop(going, step, start, (self, accuracy))[0][0] * (size / lift)
