"""Convert the arguments of `Game` into its fields."""

import jax.numpy as jnp

from lendjax.model import checks
from lendjax.model.inputs import labels, networks
from lendjax.model.inputs.numbers import as_floats, as_limits, precision_of
from lendjax.model.links import Links


def converted(given: dict, links: Links | None) -> tuple[dict, Links | None]:
    """The values as floats of one precision, aligned by their labels; and the game's links."""
    if not isinstance(links, Links | None):
        raise TypeError(f"links must be Links(lenders, borrowers), not a {type(links).__name__}.")
    labels.warn_of_columns(given)
    sparse = links is not None or networks.is_scipy(given.get("limits"))
    roles = {"budgets": ("lenders",), "demands": ("borrowers",), "r_min": (), "r_max": ()}
    roles |= dict.fromkeys(checks.FRICTIONS, ("links",) if sparse else ("lenders", "borrowers"))
    roles |= dict.fromkeys(checks.TIERS, ("lenders", "tiers")) | {"stigma": ("borrowers",)}
    given = labels.aligned(given, roles)  # type: ignore[arg-type]
    if any(map(networks.is_scipy, given.values())):
        m, n = (jnp.shape(as_floats(name, given[name], float))[-1:] for name in checks.FIELDS[:2])
        given, links = networks.from_scipy(given, links, m + n)  # type: ignore[arg-type]
    dtype = precision_of(*given.values())
    if "limits" in given:
        given["limits"] = as_limits(given["limits"])
    return {name: as_floats(name, value, dtype) for name, value in given.items()}, links
