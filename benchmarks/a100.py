"""Compile for an A100 with XLA's own GPU compiler, which needs JAX's CUDA plug-in but no card."""

import re
from collections.abc import Callable
from functools import cache

import jax
from jax.experimental import topologies

_FACTS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional"}


@cache
def cards(count: int = 1) -> list[jax.Device]:
    jax.devices()  # plug-ins load with the first backend
    facts = " ".join(f"{name}: {value}" for name, value in _FACTS.items())
    config = f'platform_name: "CUDA" gpu_device_info {{ {facts} }}'
    layout = f"1x1x{count}"
    return topologies.get_topology_desc("", "cuda", target_config=config, topology=layout).devices


def compiled(work: Callable, game: object, games: int | None = None) -> jax.stages.Compiled:
    """`work` on the shapes of `game`, whose first axis is set to `games` if that is given."""
    there = jax.NamedSharding(jax.sharding.Mesh(cards(), ("card",)), jax.P())

    def shape_of(x: jax.Array) -> jax.ShapeDtypeStruct:
        shape = x.shape if games is None else (games, *x.shape[1:])
        return jax.ShapeDtypeStruct(shape, x.dtype, sharding=there)

    return jax.jit(work).lower(jax.tree.map(shape_of, game)).compile()


def launches_and_loops(program: jax.stages.Compiled) -> tuple[int, int]:
    """The kernels in a program, counting a loop's once; and the loops and branches.

    The host must wait for the card at each turn of a loop, and at each branch.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)", program.as_text(), re.M))
    inlined = re.findall(r"(?:calls|to_apply)=%([^\s,]+)", "".join(bodies.values()))
    code = "".join(body for name, body in bodies.items() if name not in inlined)
    kinds = re.findall(r"^ +(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\(", code, re.M)
    loops = sum(kind in ("while", "conditional") for kind in kinds)
    return sum(kind not in _FREE for kind in kinds), loops
