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


def framed(
    game: Game, *batches: tuple[int, ...], any_size: bool | None = None
) -> tuple[Frame, Terms]:
    """The frame of `game` and of arguments with these batch shapes, and the game's terms in it.

    A game that was edited as a pytree has passed through no constructor, so this assumes none.
    """
    batch, dtype = np.broadcast_shapes(game.batch_shape, *batches), precision_of(game)
    network = None
    if game.links is not None:
        game.links._require_within(size_of(game))  # compiled code does not check its indices
        network = game.links._network
    frame, fields = Frame.of(size_of(game), network, batch, dtype, any_size), {}
    for name, value in fields_of(game).items():
        if not isinstance(value, jax.Array) or value.dtype != dtype:
            value = jnp.asarray(value, dtype)
        fields[name] = frame.take(value, PER[name], repeats=name in checks.FRICTIONS)
    return frame, Terms(**fields)


def screen(terms: Terms, loans: Array | None = None) -> tuple[Bool[Array, ""], Terms, Array | None]:
    """Whether one game and its loans are valid, and the same or a harmless stand-in."""
    fields = {name: value for name, value in terms._asdict().items() if value is not None}
    valid = checks.is_valid(fields)
    if loans is not None:
        valid &= jnp.all(jnp.isfinite(loans))
        loans = jnp.where(valid, loans, 0)
    safe = {name: jnp.where(valid, value, _HARMLESS[name]) for name, value in fields.items()}
    return valid, Terms(**safe), loans
