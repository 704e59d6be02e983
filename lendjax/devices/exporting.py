"""Let `jax.export` serialise programs that take or return the package's pytrees."""

import dataclasses
import json

import jax

from lendjax.model.links import Links


def register(kind: type, static: str | None = None) -> None:
    """Register an Equinox module. Its one `static` field, if any, holds links or plain JSON."""

    def blank(value: object) -> jax.tree_util.PyTreeDef:
        module: object = object.__new__(kind)
        names = [field.name for field in dataclasses.fields(kind)]
        vars(module).update({name: value if name == static else 0 for name in names})
        return jax.tree.structure(module)

    def serialise(node: object) -> bytes:
        leaves = [jax.tree.structure(0)] * blank(None).num_leaves
        structure = jax.tree_util.PyTreeDef.from_node_data_and_children(
            jax.tree_util.default_registry, (kind, node), leaves
        )
        value = getattr(structure.unflatten([0] * len(leaves)), static) if static else None
        if isinstance(value, Links):
            value = {"lenders": value.lenders.tolist(), "borrowers": value.borrowers.tolist()}
        return json.dumps(value).encode()

    def deserialise(data: bytes) -> object:
        value = json.loads(data)
        return blank(Links(**value) if isinstance(value, dict) else value).node_data()[1]  # type: ignore[index]

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"lendjax.{kind.__name__}",
        serialize_auxdata=serialise,  # type: ignore[arg-type]
        deserialize_auxdata=deserialise,  # type: ignore[arg-type]
    )
