"""A game's numbers as compiled code takes them: apart from the network, which is data there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lendjax.devices.frame import Frame, Per
from lendjax.model import checks
from lendjax.model.game import Game, fields_of, size_of
from lendjax.model.inputs import precision_of

PER: dict[str, Per] = {
    "budgets": "lender",
    "demands": "borrower",
    "r_min": "game",
    "r_max": "game",
    "costs": "pair",
    "limits": "pair",
}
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


def framed(
    game: Game, *batches: tuple[int, ...], any_size: bool | None = None
) -> tuple[Frame, Terms]:
    """The frame of `game` and of arguments with these batch shapes, and the game's terms in it.

    A game that was edited as a pytree has passed through no constructor, so this assumes none.
    """
    fields, links, size = fields_of(game), game.links, size_of(game)
    batch = np.broadcast_shapes(game.batch_shape, *batches)
    if links is not None:
        links._require_within(size)  # compiled code does not check its indices
    network = None if links is None else links._network
    frame = Frame.of(size, network, batch, precision_of(fields), any_size)
    for name, value in fields.items():
        if not isinstance(value, jax.Array) or value.dtype != frame.dtype:
            value = jnp.asarray(value, frame.dtype)
        fields[name] = frame.take(value, PER[name], repeats=name in checks.FRICTIONS)
    return frame, Terms(**fields)


def screen(terms: Terms, loans: Array | None = None) -> tuple[Bool[Array, ""], Terms, Array | None]:
    """Whether one game and its loans are valid, and the same or a harmless stand-in."""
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
