"""The Jacobian of excess supply by the positions, for Newton steps and for derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Shaped

from lendjax.arrays.arithmetic import Packed, anywhere, choose, dots, largest, pack, ratio, total
from lendjax.arrays.layout import Layout
from lendjax.arrays.method import LIFT, PASSES_PER_UNKNOWN, SPARE_PASSES
from lendjax.arrays.tracing import loop, repeat


class ConjugateGradients(NamedTuple):
    """The state of preconditioned conjugate gradients."""

    vectors: Packed  # the solution so far, the residual, and the next direction
    inverse: Float[Array, " n"]  # the preconditioner: the inverse of the diagonal
    scale: Float[Array, ""]

    @property
    def solution(self) -> Float[Array, " n"]:
        return self.vectors[0] * self.scale

    def misses(self, accuracy: Array | float) -> Bool[Array, ""]:
        return _misses(self.vectors, accuracy * LIFT)


class Jacobian(NamedTuple):
    """J = D⁻¹ H, where H = diag(d + Σ_i A_i) − Aᵀ diag(ω) A and D = diag(d).

    A_ij is d_j if the loan is strictly between its bounds, and otherwise zero. The matrix is never
    formed. Applying it takes two passes over the links. Conjugate gradients need few steps, because
    lenders spread a change over many borrowers.
    """

    layout: Layout
    inside: Shaped[Array, "*links"]  # ones and zeros; in a block, booleans, to save memory
    demands: Float[Array, " n"]
    # Ω: how far each level rises per unit that its lender overspends.
    level_slopes: Float[Array, " m"]
    crowd: Float[Array, " n"]  # one more than the number of lenders that respond to each borrower

    @classmethod
    def of(
        cls,
        layout: Layout,
        inside: Bool[Array, "*links"],
        level_slopes: Float[Array, " m"],
        demands: Float[Array, " n"],
    ) -> "Jacobian":
        links = inside.astype(demands.dtype)
        return cls(layout, links, demands, level_slopes, 1 + layout.by_borrower(links))

    def with_mask(self, dtype: DTypeLike) -> "Jacobian":
        return self._replace(inside=self.inside.astype(dtype))

    def drawn(self, change: Float[Array, " n"]) -> Float[Array, " m"]:
        """How much more each lender would lend after a change of positions, at a fixed level."""
        moves = self.layout.of_borrower(self.demands * change)
        return self.layout.by_lender(self.inside.astype(moves.dtype), moves, stored=True)

    def level_change(self, change: Float[Array, " n"]) -> Float[Array, " m"]:
        """How the levels follow a change of positions."""
        return self.level_slopes * self.drawn(change)

    def apply(self, change: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.crowd * change - self._over_lenders(self.level_change(change))

    def _over_lenders(self, values: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.layout.by_borrower(
            self.inside.astype(values.dtype), self.layout.of_lender(values)
        )

    def solve(self, target: Float[Array, " n"], accuracy: Array | float) -> Float[Array, " n"]:
        """Find x with |J x − target| ≤ accuracy × max |target|, for each borrower."""
        return self.finish(self.begin(target), accuracy).solution

    def approach(self, target: Float[Array, " n"], passes: int) -> Float[Array, " n"]:
        """Approximate the x of `solve` in a fixed number of `passes`. A batch axis may be last."""
        start = self.begin(target)
        advance = partial(self.advance, start.inverse)
        return start._replace(vectors=repeat(advance, start.vectors, passes, self)).solution

    def begin(self, target: Float[Array, " n"]) -> ConjugateGradients:
        size = largest(target)
        diagonal = self.crowd - self.demands * self._over_lenders(self.level_slopes)
        rest, inverse = ratio(target, size) * LIFT, 1 / jnp.maximum(diagonal, 1)
        return ConjugateGradients(
            pack(jnp.zeros_like(rest), rest, inverse * rest), inverse, size / LIFT
        )

    def advance(self, inverse: Float[Array, " n"], vectors: Packed) -> Packed:
        """Take a step of conjugate gradients, in the inner product weighted by the demands.

        J is symmetric in that inner product. The versions in libraries stop on a Euclidean norm,
        which overlooks a very small borrower.
        """
        x, rest, direction = vectors
        image = self.apply(direction)
        # The step's four sums are taken together. The next direction is made conjugate to this one
        # explicitly, so it does not rely on earlier steps having been exact.
        terms = pack(
            direction * rest, direction * image, inverse * image * rest, inverse * image**2
        )
        sums = dots(terms, self.demands, stored=True)
        scaled = jax.tree.map(partial(jnp.multiply, ratio(1, sums[1])), sums)
        length = scaled[0]
        rest = rest - length * image
        onward = inverse * rest - (scaled[2] - length * scaled[3]) * direction
        return pack(x + length * direction, rest, onward)

    def finish(self, start: ConjugateGradients, accuracy: Array | float) -> ConjugateGradients:
        unknowns = min(self.layout.lenders, self.layout.borrowers)
        most, allowed = SPARE_PASSES + PASSES_PER_UNKNOWN * unknowns, accuracy * LIFT

        def step(state: tuple[Packed, Array]) -> tuple[Packed, Array]:
            vectors = self.advance(start.inverse, state[0])
            if start.scale.ndim:  # in a batch, the games that are done stay as they are
                vectors = choose(_misses(state[0], allowed), vectors, state[0])
            return vectors, state[1] + 1

        vectors, _ = loop(
            lambda state: anywhere(_misses(state[0], allowed)) & (state[1] < most),
            step,
            (start.vectors, jnp.int32(0)),
            (self, start.inverse, allowed),
        )
        return start._replace(vectors=vectors)


def _misses(vectors: Packed, allowed: Array | float) -> Bool[Array, ""]:
    rest = vectors[1]
    return total((jnp.abs(rest) > allowed).astype(rest.dtype)) > 0
