"""How excess supply answers to positions: the linear system of Newton steps and derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Shaped

from lendjax.kernels.arithmetic import Packed, anywhere, choose, dots, largest, pack, ratio, total
from lendjax.kernels.layout import Layout
from lendjax.kernels.tracing import loop, repeat

_LIFT = 2.0**24  # keeps the squares of a small borrower's float32 residuals from underflowing


class ConjugateGradients(NamedTuple):
    """Conjugate gradients under way."""

    vectors: Packed  # the solution so far, what is left of the target, and the next direction
    inverse: Float[Array, " n"]  # of the diagonal, as a preconditioner
    scale: Float[Array, ""]

    @property
    def solution(self) -> Float[Array, " n"]:
        return self.vectors[0] * self.scale

    def misses(self, accuracy: Array | float) -> Bool[Array, ""]:
        return _misses(self.vectors, accuracy * _LIFT)


class Jacobian(NamedTuple):
    """J = D⁻¹ H, for H = diag(d + Σ_i A_i) − Aᵀ diag(ω) A and A_ij = d_j on links inside bounds.

    It is never formed. Two products with the links apply it, and conjugate gradients need few of
    those, since lenders spread a change over many borrowers.
    """

    layout: Layout
    inside: Shaped[Array, "*links"]  # ones and zeros, or in a block, where bytes count, booleans
    demands: Float[Array, " n"]
    level_slopes: Float[Array, " m"]  # ω
    crowd: Float[Array, " n"]  # one more than the lenders that answer to each borrower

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
        """x with |J x − target| ≤ accuracy × max |target|, for each borrower."""
        return self.finish(self.begin(target), accuracy).solution

    def approach(self, target: Float[Array, " n"], passes: int) -> Float[Array, " n"]:
        """The x of `solve`, as far as a few `passes` get. It takes games abreast."""
        start = self.begin(target)
        advance = partial(self.advance, start.inverse)
        return start._replace(vectors=repeat(advance, start.vectors, passes, self)).solution

    def begin(self, target: Float[Array, " n"]) -> ConjugateGradients:
        size = largest(target)
        diagonal = self.crowd - self.demands * self._over_lenders(self.level_slopes)
        rest, inverse = ratio(target, size) * _LIFT, 1 / jnp.maximum(diagonal, 1)
        return ConjugateGradients(
            pack(jnp.zeros_like(rest), rest, inverse * rest), inverse, size / _LIFT
        )

    def advance(self, inverse: Float[Array, " n"], vectors: Packed) -> Packed:
        """A step of conjugate gradients, in the inner product of the demands: J is symmetric there.

        The library versions stop on a Euclidean norm, which cannot see a very small borrower.
        """
        x, rest, direction = vectors
        image = self.apply(direction)
        # The four sums of a step, taken at once. The next direction is made conjugate to this one
        # directly, so it does not rest on earlier steps having been exact.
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
        most, allowed = 100 + 4 * min(self.layout.lenders, self.layout.borrowers), accuracy * _LIFT

        def step(state: tuple[Packed, Array]) -> tuple[Packed, Array]:
            vectors = self.advance(start.inverse, state[0])
            if start.scale.ndim:  # of games abreast, those that are done stay as they are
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
