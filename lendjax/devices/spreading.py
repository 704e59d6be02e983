"""Spread a block of games over all devices, from inside a caller's transformation.

`shard_map` cannot close over values that already lie on a mesh, as parameters do after one step of
an optimiser. So users' functions stay outside it, where XLA splits a `vmap` by itself, and only our
own loops go inside.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

T = TypeVar("T")


class Spread(NamedTuple):
    mesh: Mesh | AbstractMesh | None = None  # none for a single device

    @classmethod
    def of(cls, inputs: PyTree, devices: list[jax.Device]) -> "Spread":
        """Over the mesh that is set, or that of the `inputs`, or else all `devices`."""
        theirs = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(inputs)]
        known = (mesh for mesh in (jax.sharding.get_abstract_mesh(), *theirs) if not mesh.empty)
        mesh = next(known, Mesh(np.array(devices), ("games",)))
        whole = mesh.are_all_axes_auto or mesh.are_all_axes_explicit  # and so not in `shard_map`
        return cls(mesh if whole and mesh.size > 1 else None)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def split(self, games: T) -> T:
        """`games`, with the first axis shared out."""
        if self.mesh is None:
            return games
        place = jax.sharding.reshard if self.mesh.explicit_axes else lax.with_sharding_constraint
        return place(games, NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)))

    def each(self, work: Callable[[PyTree], T], games: PyTree) -> T:
        """`work` on each device's share of the split `games`. It may close over nothing traced."""
        if self.mesh is None:
            return work(games)
        split = PartitionSpec(self.mesh.axis_names)
        return jax.shard_map(
            work, mesh=self.mesh, in_specs=split, out_specs=split, check_vma=False
        )(games)
