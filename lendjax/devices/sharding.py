"""Share a batch of games out over several devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from lendjax.arrays.tracing import is_traced

T = TypeVar("T")
U = TypeVar("U")


def per_device(
    work: Callable[[PyTree, PyTree], T], mesh: Mesh | AbstractMesh, split: PartitionSpec
) -> Callable[[PyTree, PyTree], T]:
    """Make `work(shared, games)` run on each device, with all of `shared` and its own `games`.

    The devices exchange nothing. With `check_vma=False`, users' loops need not declare that.
    """
    specs = PartitionSpec(), split
    return jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def split_of(arrays: list[Array], batch: tuple[int, ...], concrete: bool) -> NamedSharding | None:
    """How the batch axes are spread over devices, if they are."""
    for array in arrays:
        sharding = getattr(array, "sharding", None) if concrete else jax.typeof(array).sharding
        if isinstance(sharding, NamedSharding) and any(spec := tuple(sharding.spec)[: len(batch)]):
            return NamedSharding(sharding.mesh, PartitionSpec(*spec))
    # Inside `jit`, automatic axes do not show in a type. Left to XLA, the loop over the games would
    # gather them all onto every device.
    for array in () if concrete else arrays:
        mesh = jax.typeof(array).sharding.mesh
        automatic = not mesh.empty and all(kind == AxisType.Auto for kind in mesh.axis_types)
        if automatic and mesh.size > 1 and batch[0] and batch[0] % mesh.size == 0:
            return NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return None


def on_mesh_of(arguments: PyTree) -> AbstractContextManager:
    """Set the explicit mesh that traced `arguments` lie on. `vmap` cannot scatter without it."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if is_traced(x))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def placed(shared: T, games: U, split: NamedSharding) -> tuple[T, U]:
    """Give every device all of `shared`, and its part of `games`."""
    everywhere = NamedSharding(split.mesh, PartitionSpec())
    if not is_traced((shared, games)):
        return jax.device_put(shared, everywhere), jax.device_put(games, split)
    if AxisType.Explicit in split.mesh.axis_types:
        return jax.sharding.reshard(shared, everywhere), jax.sharding.reshard(games, split)
    return shared, games


class DeviceGroup(NamedTuple):
    """The devices that share a block of games, from inside a caller's transformation.

    `shard_map` cannot close over values that already lie on a mesh, as parameters do after one step
    of an optimiser. So users' functions stay outside it, where XLA splits a `vmap` by itself, and
    only the solves go inside.
    """

    mesh: Mesh | AbstractMesh | None = None  # `None` for a single device

    @classmethod
    def of(cls, inputs: PyTree, devices: list[jax.Device]) -> "DeviceGroup":
        """Use the mesh that is set, or that of the `inputs`, or else all `devices`."""
        theirs = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(inputs)]
        known = (mesh for mesh in (jax.sharding.get_abstract_mesh(), *theirs) if not mesh.empty)
        mesh = next(known, Mesh(np.array(devices), ("games",)))
        whole = mesh.are_all_axes_auto or mesh.are_all_axes_explicit  # false inside `shard_map`
        return cls(mesh if whole and mesh.size > 1 else None)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def split(self, games: T) -> T:
        """Shard the first axis of `games` over the devices."""
        if self.mesh is None:
            return games
        place = jax.sharding.reshard if self.mesh.explicit_axes else lax.with_sharding_constraint
        return place(games, NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)))

    def each(self, work: Callable[[PyTree], T], games: PyTree) -> T:
        """Run `work` on each device's own `games`. It must not close over traced values."""
        if self.mesh is None:
            return work(games)
        split = PartitionSpec(self.mesh.axis_names)
        return per_device(lambda _, own: work(own), self.mesh, split)(None, games)
