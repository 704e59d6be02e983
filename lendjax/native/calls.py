"""The two calls of the compiled kernels: a solve, and the derivative's linear system.

Arguments and results go by their names in `calls.h`. An argument that is `None` is absent.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lendjax.arrays.active_set import ActiveSet
from lendjax.arrays.layout import Layout
from lendjax.arrays.method import BINDING, CAPPED, INSIDE, STUCK, CppHeader
from lendjax.arrays.sparse import Sparse
from lendjax.native import loader
from lendjax.native.cuda.launch import launch
from lendjax.native.cuda.teams import Purpose
from lendjax.native.kernels import Kernel

_CALLS = CppHeader("calls.h")
_NO_LINKS = (np.zeros(0, np.int32),) * 2


def solve(
    kernel: Kernel,
    layout: Layout,
    arguments: Mapping[str, Any],
    unread: Collection[str],
    with_active_set: bool,
) -> tuple[dict[str, Array], ActiveSet | None]:
    """Solve one game by Newton's method. The results that are `unread` are left empty."""
    links: Sequence = _NO_LINKS
    pairs: tuple[int, ...] = layout.shape
    if isinstance(layout, Sparse):
        links, pairs = (layout.lender_of_link, layout.borrower_of_link), layout.slot.shape
    tiers = 0 if arguments["rung_starts"] is None else len(arguments["rung_starts"])

    m, n = (layout.lenders,), (layout.borrowers,)
    shapes: dict = dict.fromkeys(("status", "steps", "residual", "market_rate", "volume"), ())
    shapes |= {"rates": n, "borrowed": n, "lent": m, "utilities": m, "shadow_prices": m}
    shapes |= {"loans": pairs, "rungs": m} if tiers else {"loans": pairs}
    shapes |= {"link_flags": pairs, "lender_flags": m} if with_active_set else {}
    shapes = {name: shape for name, shape in shapes.items() if name not in unread}

    starts_warm = arguments["init"] is not None or arguments["near"] is not None
    purpose = Purpose("solve", arguments["demands"].dtype, starts_warm, with_active_set, tiers)
    found = _call(kernel, purpose, layout, links, arguments, shapes)
    if not with_active_set:
        return found, None
    of_links, of_lenders = layout.place(found["link_flags"]), found["lender_flags"]
    inside, capped = (of_links & flag > 0 for flag in (INSIDE, CAPPED))
    return found, ActiveSet(inside, capped, of_lenders & BINDING > 0, of_lenders & STUCK > 0)


def invert(kernel: Kernel, layout: Layout, arguments: Mapping[str, Any]) -> Float[Array, " n"]:
    """Solve J x = target, for the Jacobian of one game."""
    links = (layout.lender, layout.borrower) if isinstance(layout, Sparse) else _NO_LINKS
    if kernel != "cpu":
        arguments = {**arguments, "inside": layout.pairs(arguments["inside"])}
    target = arguments["target"]
    purpose, shapes = Purpose("invert", target.dtype), {"solution": target.shape}
    return _call(kernel, purpose, layout, links, arguments, shapes)["solution"]


def _call(
    kernel: Kernel,
    purpose: Purpose,
    layout: Layout,
    links: Sequence,
    arguments: Mapping[str, Any],
    shapes: Mapping[str, tuple[int, ...]],
) -> dict[str, Array]:
    """Make one of the two calls. A result that has no shape is left empty."""
    dtypes: dict = {"Real": purpose.dtype, "int": np.int32, "unsigned char": np.uint8}
    given = [
        jnp.asarray(() if arguments[name] is None else arguments[name], dtypes[kind])
        for name, kind in _CALLS.arrays(f"{purpose.call.title()}Arguments").items()
    ]
    kinds = _CALLS.arrays(f"{purpose.call.title()}Results")
    results = [jax.ShapeDtypeStruct(shapes.get(name, (0,)), dtypes[kinds[name]]) for name in kinds]
    if kernel == "cpu":
        # Under `vmap`, what the games share gets an axis of one, which the kernel broadcasts.
        call = jax.ffi.ffi_call(loader.target(purpose.call), results, vmap_method="expand_dims")
        found = call(*links, *given, dense=not isinstance(layout, Sparse))
    else:
        found = launch(kernel, purpose, layout, given, results)
    return dict(zip(kinds, found, strict=True))
