"""A game's numbers without its links. Compiled code gets the links separately, as a layout."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lendjax.model import checks
from lendjax.model.rungs import Rungs

_HARMLESS = dict.fromkeys(checks.FIELDS, 0) | {"demands": 1, "r_max": 1}


class Terms(NamedTuple):
    """The fields of a `Game`, in one precision."""

    budgets: Float[Array, "*batch m"]
    demands: Float[Array, "*batch n"]
    r_min: Float[Array, "*batch"]
    r_max: Float[Array, "*batch"]
    costs: Float[Array, "..."] | None = None
    limits: Float[Array, "..."] | None = None
    quotas: Float[Array, "..."] | None = None
    premiums: Float[Array, "..."] | None = None
    stigma: Float[Array, "..."] | None = None
    # These two take the place of the tiers, once `framework.py` has reduced the game.
    lender_costs: Float[Array, " m"] | None = None  # what is added to the cost of all its links
    rungs: Rungs | None = None

    @property
    def fields(self) -> dict[str, Array]:
        """The game's numbers that are present, by name."""
        return {name: x for name in checks.FIELDS if (x := getattr(self, name)) is not None}

    @property
    def has_framework(self) -> bool:
        """Whether there are tiers or stigma that have not been reduced yet."""
        return self.quotas is not None or self.stigma is not None

    @property
    def has_costs(self) -> Bool[Array, ""]:
        """Whether a cost, a premium or a stigma is not zero, so that loans follow the width."""
        fixed = (x for x in (self.costs, self.premiums, self.stigma) if x is not None)
        return jnp.any(jnp.array([jnp.any(x != 0) for x in fixed], bool))

    def position_of(self, rates: Float[Array, "..."]) -> Float[Array, "..."]:
        """Where the borrowers' `rates` lie in one game's corridor, once stigma is taken off."""
        if self.stigma is not None:
            rates = rates - self.stigma
        return (rates - self.r_min) / (self.r_max - self.r_min)


def screen(terms: Terms, loans: Array | None = None) -> tuple[Bool[Array, ""], Terms, Array | None]:
    """Check one game and its loans inside `jit`.

    Returns whether they are valid, and then both again. Harmless stand-ins replace invalid ones.
    """
    valid = checks.is_valid(terms.fields)
    if loans is not None:
        valid &= jnp.all(jnp.isfinite(loans))
        loans = jnp.where(valid, loans, 0)
    return valid, harmless_unless(valid, terms), loans


def harmless_unless(valid: Bool[Array, ""], terms: Terms) -> Terms:
    """`terms` if they are `valid`, and otherwise a game on which all arithmetic stays finite."""
    fields: dict = {name: jnp.where(valid, x, _HARMLESS[name]) for name, x in terms.fields.items()}
    return terms._replace(**fields)
