"""A game's numbers without its links. Compiled code gets the links separately, as a layout."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lendjax.model import checks

_HARMLESS = {"budgets": 0, "demands": 1, "r_min": 0, "r_max": 1, "costs": 0, "limits": 0}


class Terms(NamedTuple):
    """The fields of a `Game`, in one precision."""

    budgets: Float[Array, "*batch m"]
    demands: Float[Array, "*batch n"]
    r_min: Float[Array, "*batch"]
    r_max: Float[Array, "*batch"]
    costs: Float[Array, "..."] | None = None
    limits: Float[Array, "..."] | None = None

    def position_of(self, rates: Float[Array, "..."]) -> Float[Array, "..."]:
        """Where `rates` lie in one game's corridor: zero at the floor, and one at the ceiling."""
        return (rates - self.r_min) / (self.r_max - self.r_min)


def screen(terms: Terms, loans: Array | None = None) -> tuple[Bool[Array, ""], Terms, Array | None]:
    """Check one game and its loans inside `jit`.

    Returns whether they are valid, and then both again. Harmless stand-ins replace invalid ones.
    """
    fields = {name: value for name, value in terms._asdict().items() if value is not None}
    valid = checks.is_valid(fields)
    if loans is not None:
        valid &= jnp.all(jnp.isfinite(loans))
        loans = jnp.where(valid, loans, 0)
    return valid, harmless_unless(valid, terms), loans


def harmless_unless(valid: Bool[Array, ""], terms: Terms) -> Terms:
    """`terms` if they are `valid`, and otherwise a game on which all arithmetic stays finite."""
    fields = {name: value for name, value in terms._asdict().items() if value is not None}
    return Terms(**{name: jnp.where(valid, x, _HARMLESS[name]) for name, x in fields.items()})
