"""Tell the user when a long job runs without the compiled kernel."""

import math
from typing import TYPE_CHECKING

from lendjax.cli import output

if TYPE_CHECKING:
    from lendjax import Game
    from lendjax.solvers.base import Solver

_LONG = 10**7  # links over all solves: some seconds in pure JAX


def note_for(game: "Game", solver: "Solver | None", solves: int = 1) -> None:
    """Call `note` if Newton's method is about to solve each game `solves` times."""
    from lendjax import Newton
    from lendjax.model.game import pairs_of
    from lendjax.solvers.check import check

    if type(check(game, solver).solver) is Newton:
        note(solves * math.prod(game.batch_shape + pairs_of(game)))


def note(links: float) -> None:
    """Say in one line if a CPU is about to solve so many `links` in pure JAX."""
    from lendjax.devices.batching import default_device
    from lendjax.native import loader

    state = loader.state()
    if links >= _LONG and default_device().platform == "cpu" and state.instructions is None:
        output.note_once(f"This runs in pure JAX, which is several times slower: {state.reason}.")
