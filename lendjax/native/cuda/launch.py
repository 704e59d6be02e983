"""One launch of the CUDA kernel, as an operation of JAX."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from lendjax.arrays.layout import Layout
from lendjax.arrays.sparse import Sparse
from lendjax.native.cuda import teams
from lendjax.native.cuda.gpu import Gpu

_NO_PLAN = [np.zeros(0, np.int32)] * 4


def launch(
    gpu: Gpu,
    purpose: teams.Purpose,
    layout: Layout,
    arguments: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
) -> list[Array]:
    """Make a call of `native/calls.h` for one game, or under one `vmap` for a whole batch.

    Raises `Refusal` if the kernel cannot be compiled or loaded.
    """
    size, tables = (layout.lenders, layout.borrowers), _NO_PLAN
    if isinstance(layout, Sparse):
        pairs, tables = layout.slot.size, jax.tree.leaves(layout.schedule)
        team = teams.for_network(purpose, size, pairs, layout.schedule.warps, gpu.card)
    else:
        pairs, team = math.prod(size), teams.for_dense(purpose, size, gpu.card)
    image = gpu.image(team)

    def for_batch(games: int, tables: list, batched: list[Array]) -> list[Array]:
        blocks = team.blocks(games, gpu.card)
        grid = {"blocks": blocks, "threads": team.threads_of_block}
        grid["shared_bytes"] = team.shared_bytes_of_block
        sizes = {"lenders": size[0], "borrowers": size[1], "pairs": pairs}
        sizes["shared_bytes"] = team.shared_bytes
        long_sizes = {"games": np.int64(games), "scratch_bytes": np.int64(team.scratch_bytes)}
        scratch = jax.ShapeDtypeStruct((blocks * team.per_block, team.scratch_bytes), np.uint8)
        flat = [jax.ShapeDtypeStruct((games, 1, x.size), x.dtype) for x in results]
        _, *found = jax.ffi.ffi_call(gpu.target, [scratch, *flat])(
            *tables,
            *(x.reshape(len(x), *(1,) * (3 - x.ndim), *x.shape[1:]) for x in batched),
            driver=gpu.driver,
            name=image.name,
            image=np.frombuffer(image.code, np.uint8),
            sizes=jax.tree.map(np.int32, sizes) | long_sizes,
            grid=jax.tree.map(np.int32, grid),
        )
        return [x.reshape(games, *like.shape) for x, like in zip(found, results, strict=True)]

    # The grid and the scratch memory depend on the size of the batch, which only this rule is told.
    @custom_vmap
    def for_one(tables: list, arguments: list[Array]) -> list[Array]:
        return [x[0] for x in for_batch(1, tables, [x[None] for x in arguments])]

    @for_one.def_vmap
    def rule(games: int, mapped: list, tables: list, arguments: list[Array]) -> tuple[list, list]:
        # A mapped `lax.cond` copies its constants for each game, but a batch has one network.
        tables = [x[0] if own else x for x, own in zip(tables, mapped[0], strict=True)]
        batched = [x if own else x[None] for x, own in zip(arguments, mapped[1], strict=True)]
        return for_batch(games, tables, batched), [True] * len(results)

    return for_one(tables, list(map(jnp.asarray, arguments)))
