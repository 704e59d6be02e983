"""The interface to values on links, which hides whether they are stored densely or sparsely.

An array of *links* has the layout's `shape`, or broadcasts to it. It may have slots that belong to
no link. `place` fills those with zeros, and their cap of zero keeps them out of every sum. An array
of *pairs* holds the same values as the user does: as a matrix, or as one value per link in the
order given.

On an accelerator, every array may have a batch axis as its last axis. Each gather and each sum is
then a vector operation across the games.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.arrays.lines import Lines

T = TypeVar("T")


class Layout(Protocol):
    axes: ClassVar[int]  # how many axes the pairs of one game have

    @property
    def lenders(self) -> int: ...

    @property
    def borrowers(self) -> int: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def roundings(self) -> Array | float:
        """A bound on the relative error of a lender's sum, in units of the machine epsilon."""

    @property
    def lines(self) -> Lines | None:
        """The links of the pairs that have several, if there are any."""

    def place(self, pairs: Array) -> Array:
        """Arrange the user's `pairs` as links. A single value stands for all."""

    def pairs(self, links: Array) -> Array:
        """The reverse of `place`."""

    def plus_borrowers(self, pairs: Array, values: Float[Array, " n"]) -> Array:
        """Add the value of its borrower to each of the user's `pairs`."""

    def of_lender(self, values: Float[Array, " m"]) -> Array:
        """Give each link the value of its lender."""

    def of_borrower(self, values: Float[Array, " n"]) -> Array:
        """Give each link the value of its borrower."""

    def by_lender(
        self, links: Array, weights: Array | None = None, *, stored: bool = False
    ) -> Float[Array, " m"]:
        """Each lender's sum. `weights` come from `of_borrower`; `stored` is as in `dots`."""

    def by_borrower(self, links: Array, weights: Array | None = None) -> Float[Array, " n"]:
        """Each borrower's sum. `weights` come from `of_lender`."""

    def by_pair(self, links: Array) -> Array:
        """Give each link the sum over all lines of its pair."""

    def max_by_lender(self, links: Array) -> Float[Array, " m"]:
        """Each lender's largest value, and at least zero."""

    def min_by_lender(self, links: Array) -> Float[Array, " m"]:
        """Each lender's least value; infinity if it has no link."""

    def window(self, lender: Int[Array, ""]) -> "Window":
        """One lender's links."""

    def sweep(self, order: Int[Array, " m"], visit: Callable[[T, "Window"], T], start: T) -> T:
        """Fold `visit` over the lenders with links, in `order` among those of similar degree."""


class Window(Protocol):
    """One lender's links, as a dense layout of one row over k borrowers."""

    @property
    def lender(self) -> Int[Array, ""]: ...

    @property
    def layout(self) -> Layout: ...

    def links(self, values: Array) -> Float[Array, "1 k"]: ...

    def borrowers(self, values: Float[Array, " n"]) -> Float[Array, " k"]: ...

    def put(self, values: Array, new: Float[Array, "1 k"]) -> Array:
        """The links `values`, with this lender's replaced."""

    def add(self, values: Float[Array, " n"], change: Float[Array, "1 k"]) -> Float[Array, " n"]:
        """The borrowers' `values`, with `change` added over this lender's links."""


def row(values: Array, index: Int[Array, ""]) -> Array:
    """One lender's slice, with its axis kept. An axis of length one stands for every lender."""
    return values if len(values) == 1 else lax.dynamic_slice_in_dim(values, index, 1)
