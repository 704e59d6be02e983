"""Let `jax.export` serialise programs that take or return the package's pytrees."""

import dataclasses
import json
from collections.abc import Sequence

import jax

from lendjax.model.game import Game
from lendjax.model.links import Links


def register(kind: type, static: str) -> None:
    """Register an Equinox module with one `static` field, which holds plain JSON or `Links`."""

    def blank(value: object) -> jax.tree_util.PyTreeDef:
        module: object = object.__new__(kind)
        names = [field.name for field in dataclasses.fields(kind)]
        vars(module).update({name: value if name == static else 0 for name in names})
        return jax.tree.structure(module)

    def with_node(node: object) -> jax.tree_util.PyTreeDef:
        leaves = [jax.tree.structure(0)] * blank(None).num_leaves
        return jax.tree_util.PyTreeDef.from_node_data_and_children(
            jax.tree_util.default_registry, (kind, node), leaves
        )

    def serialise(node: object) -> bytes:
        value = getattr(from_children(node, []), static)
        return json.dumps(value, default=_as_lists).encode()

    def deserialise(data: bytes) -> object:
        value = json.loads(data, object_hook=lambda lists: Links(**lists, several_lines=True))
        return blank(value).node_data()[1]  # type: ignore[index]

    def from_children(node: object, children: Sequence) -> object:
        """An earlier release may have stored fewer fields. Those that it lacked come last."""
        absent = [None] * (blank(None).num_leaves - len(children))
        return with_node(node).unflatten([*children, *absent])

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"lendjax.{kind.__name__}",
        serialize_auxdata=serialise,  # type: ignore[arg-type]
        deserialize_auxdata=deserialise,  # type: ignore[arg-type]
        from_children=from_children,  # type: ignore[arg-type]
    )


def _as_lists(links: Links) -> dict[str, list[int]]:
    return {"lenders": links.lenders.tolist(), "borrowers": links.borrowers.tolist()}


register(Game, "links")
