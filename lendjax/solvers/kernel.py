"""The two calls of the compiled kernels: a solve, and the derivative's linear system."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from lendjax.arrays.active_set import ActiveSet
from lendjax.arrays.layout import Layout
from lendjax.arrays.method import BINDING, CAPPED, INSIDE, STUCK, CppHeader
from lendjax.arrays.sparse import SLOTS, Sparse
from lendjax.devices import cores
from lendjax.native import loader
from lendjax.native.cuda import gpu as cuda
from lendjax.native.cuda.gpu import Gpu
from lendjax.native.cuda.launch import launch
from lendjax.native.cuda.plan import schedule
from lendjax.native.cuda.teams import Purpose, warps_for_network
from lendjax.solvers.base import Attempt, Problem
from lendjax.solvers.jacobian import Jacobian
from lendjax.solvers.solution import Outcome

_MOST_INDICES = 2**30  # of banks and of pairs, since the kernel's indices have 32 bits
_CALLS = CppHeader("calls.h")
_NO_INDICES = np.zeros(0, np.int32)


@cache
def state() -> loader.Kernel:
    """Load the CPU's kernel, once. The result says whether that worked, and why."""
    return loader.load(cores.count())


def scheduled(layout: Sparse) -> Sparse:
    """`layout`, with the CUDA kernel's plan if that kernel is on."""
    if (gpu := cuda.state()) is None:
        return layout
    ends = (np.asarray(x) for x in (layout.lender_of_link, layout.borrower_of_link))
    lenders, borrowers = (x[x >= 0] for x in ends)
    # Padded sizes follow the slots that the links fill, so networks of one size get one team.
    slots = SLOTS * int(np.sum(-(-np.bincount(lenders) // SLOTS)))
    warps = warps_for_network(slots, layout.roundings.dtype, gpu.card)
    size = layout.lenders, layout.borrowers
    return replace(layout, schedule=schedule(lenders, borrowers, size, layout.slot.size, warps))


def takes(layout: Layout) -> bool:
    """Whether the kernels are built, and can index games of this layout."""
    largest = max(layout.lenders, layout.borrowers, math.prod(layout.shape))
    return largest < _MOST_INDICES and state().instructions is not None


def solve(
    problem: Problem, wanted: Outcome | None, with_active_set: bool, gpu: Gpu | None
) -> tuple[Attempt, ActiveSet | None]:
    """Solve one game by Newton's method, on `gpu` or else on the CPU.

    Results that are not `wanted` are left empty.
    """
    layout, terms, init, near, stop = problem
    dtype, m, n = terms.demands.dtype, layout.lenders, layout.borrowers
    links: Sequence = _NO_INDICES, _NO_INDICES
    pairs: tuple[int, ...] = layout.shape
    if isinstance(layout, Sparse):
        links, pairs = (layout.lender_of_link, layout.borrower_of_link), layout.slot.shape

    def given(value: Array | float | None, absent: object = ()) -> Array:
        return jnp.asarray(absent if value is None else value, dtype)

    arguments = terms._asdict() | stop._asdict()
    arguments |= {"costs": given(terms.costs, 0), "limits": given(terms.limits, np.inf)}
    arguments |= {"roundings": given(layout.roundings), "init": given(init), "near": given(near)}
    starts, premiums = terms.rungs or (None, None)
    arguments |= {"rung_starts": given(starts), "rung_premiums": given(premiums)}
    arguments["lender_costs"] = given(terms.lender_costs)
    tiers = 0 if starts is None else len(starts)

    shapes = {"market_rate": (), "volume": (), "rates": (n,), "borrowed": (n,), "lent": (m,)}
    shapes |= {"utilities": (m,), "shadow_prices": (m,), "loans": pairs}
    results = {"status": _array((), np.int32), "steps": _array((), np.int32)}
    results["residual"] = _array((), dtype)
    for name, shape in shapes.items():
        results[name] = _array(shape, dtype, wanted is None or getattr(wanted, name))
    results["link_flags"] = _array(pairs, np.uint8, with_active_set)
    results["lender_flags"] = _array((m,), np.uint8, with_active_set)
    results["rungs"] = _array((m,), np.int32, tiers > 0)

    purpose = Purpose("solve", dtype, init is not None or near is not None, with_active_set, tiers)
    found = _call(purpose, layout, links, arguments, results, gpu)
    outcome = Outcome(**{name: found[name] for name in shapes}, mix=None)
    rungs = found["rungs"] if tiers else None
    attempt = Attempt(outcome, found["residual"], found["steps"], found["status"], rungs)
    if not with_active_set:
        return attempt, None
    of_links, of_lenders = layout.place(found["link_flags"]), found["lender_flags"]
    inside, capped = (of_links & flag > 0 for flag in (INSIDE, CAPPED))
    return attempt, ActiveSet(inside, capped, of_lenders & BINDING > 0, of_lenders & STUCK > 0)


def invert(
    jacobian: Jacobian, target: Float[Array, " n"], accuracy: Float[Array, " n"], gpu: Gpu | None
) -> Float[Array, " n"]:
    """The same as `jacobian.solve(target, accuracy)`."""
    layout = jacobian.layout
    links = (layout.lender, layout.borrower) if isinstance(layout, Sparse) else (_NO_INDICES,) * 2
    arguments = jacobian._asdict() | {"target": target, "accuracy": accuracy}
    inside = jacobian.inside if gpu is None else layout.pairs(jacobian.inside)
    arguments["inside"] = inside.astype(np.uint8)
    results = {"solution": _array(target.shape, target.dtype)}
    found = _call(Purpose("invert", target.dtype), layout, links, arguments, results, gpu)
    return found["solution"]


def _array(shape: tuple[int, ...], dtype: DTypeLike, wanted: bool = True) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape if wanted else (0,), dtype)


def _call(
    purpose: Purpose,
    layout: Layout,
    links: Sequence,
    arguments: dict,
    results: dict,
    gpu: Gpu | None,
) -> dict[str, Array]:
    """Make one of the two calls, with its arrays in the order of `native/calls.h`."""
    given = [arguments[name] for name in _CALLS.arrays(f"{purpose.call.title()}Arguments")]
    names = _CALLS.arrays(f"{purpose.call.title()}Results")
    shapes = [results[name] for name in names]
    if gpu is None:
        # Under `vmap`, what the games share gets an axis of one, which the kernel broadcasts.
        call = jax.ffi.ffi_call(loader.target(purpose.call), shapes, vmap_method="expand_dims")
        found = call(*links, *given, dense=not isinstance(layout, Sparse))
    else:
        found = launch(gpu, purpose, layout, given, shapes)
    return dict(zip(names, found, strict=True))
