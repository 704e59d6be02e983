"""The two calls of the compiled kernel. `native/solve.h` and `native/invert.h` receive them."""

import math
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lendjax.devices import cores
from lendjax.kernels.active_set import ActiveSet
from lendjax.kernels.layout import Layout
from lendjax.kernels.sparse import Sparse
from lendjax.native import loader
from lendjax.solvers.base import Attempt, Problem
from lendjax.solvers.jacobian import Jacobian
from lendjax.solvers.solution import Outcome

_MOST_INDICES = 2**30  # of banks and of pairs, since the kernel's indices have 32 bits
_INSIDE, _CAPPED = _BINDING, _STUCK = 1, 2  # the flags of `native/active_set.h`
_NO_INDICES = np.zeros(0, np.int32)


@cache
def state() -> loader.Kernel:
    """Load the kernel, once. The result says whether that worked, and why."""
    return loader.load(cores.count())


def takes(layout: Layout) -> bool:
    """Whether the kernel is there, and can index games of this layout."""
    largest = max(layout.lenders, layout.borrowers, math.prod(layout.shape))
    return largest < _MOST_INDICES and state().instructions is not None


def solve(
    problem: Problem, wanted: Outcome | None, with_active_set: bool
) -> tuple[Attempt, ActiveSet | None]:
    """Solve one game by Newton's method. Results that are not `wanted` are left empty."""
    layout, terms, init, near, stop = problem
    dtype, m, n = terms.demands.dtype, layout.lenders, layout.borrowers
    links: Sequence = _NO_INDICES, _NO_INDICES
    pairs: tuple[int, ...] = layout.shape
    if isinstance(layout, Sparse):
        links, pairs = (layout.lender_of_link, layout.borrower_of_link), layout.slot.shape

    def given(value: Array | None, absent: object) -> Array:
        return jnp.asarray(absent if value is None else value, dtype)

    arguments = [terms.budgets, terms.demands, *links, terms.r_min, terms.r_max]
    arguments += [given(terms.costs, 0), given(terms.limits, np.inf)]
    arguments += [jnp.asarray(layout.roundings, dtype), *stop, given(init, []), given(near, [])]

    shapes = {"market_rate": (), "volume": (), "rates": (n,), "borrowed": (n,), "lent": (m,)}
    shapes |= {"utilities": (m,), "shadow_prices": (m,), "loans": pairs}
    results: list[tuple] = [((), np.int32), ((), np.int32), ((), dtype)]
    for name, shape in shapes.items():
        results.append((shape if wanted is None or getattr(wanted, name) else (0,), dtype))
    results += [(shape if with_active_set else (0,), np.uint8) for shape in (pairs, (m,))]

    found = _call("solve", layout, [jax.ShapeDtypeStruct(*result) for result in results], arguments)
    status, steps, residual, *values, of_links, of_lenders = found
    outcome = Outcome(**dict(zip(shapes, values, strict=True)), mix=None)
    attempt = Attempt(outcome, residual, steps, status)
    if not with_active_set:
        return attempt, None
    of_links = layout.place(of_links)
    inside, capped = (of_links & flag > 0 for flag in (_INSIDE, _CAPPED))
    return attempt, ActiveSet(inside, capped, of_lenders & _BINDING > 0, of_lenders & _STUCK > 0)


def invert(
    jacobian: Jacobian, target: Float[Array, " n"], accuracy: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The same as `jacobian.solve(target, accuracy)`."""
    layout = jacobian.layout
    links = (layout.lender, layout.borrower) if isinstance(layout, Sparse) else (_NO_INDICES,) * 2
    inside = jacobian.inside.astype(np.uint8)
    arguments = [inside, jacobian.level_slopes, jacobian.demands, target, accuracy, *links]
    return _call("invert", layout, jax.ShapeDtypeStruct(target.shape, target.dtype), arguments)


def _call(handler: str, layout: Layout, results: PyTree, arguments: Sequence) -> PyTree:
    # Under `vmap`, what the games share gets an axis of one, which the kernel broadcasts.
    call = jax.ffi.ffi_call(loader.target(handler), results, vmap_method="expand_dims")
    return call(*arguments, dense=not isinstance(layout, Sparse))
