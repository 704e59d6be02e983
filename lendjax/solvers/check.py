"""The first part of a solve: check its arguments, and fill in their defaults."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from lendjax.arrays.tracing import is_traced
from lendjax.model.game import Game, as_allocation, fields_of, require_game, size_of
from lendjax.model.inputs.numbers import Numbers, precision_of, whole_number
from lendjax.solvers.base import MOST_STEPS, Solver, Stop, default_tolerance
from lendjax.solvers.closed_form import ClosedForm
from lendjax.solvers.newton import Newton

_WITH_FRICTIONS, _WITHOUT_FRICTIONS = Newton(), ClosedForm()


class Checked(NamedTuple):
    """The arguments of `solve`, checked."""

    game: Game
    solver: Solver
    stop: Stop
    init: Array | None
    init_batch: tuple[int, ...]


def check(
    game: Game,
    solver: Solver | None = None,
    *,
    init: Numbers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Checked:
    require_game(game)
    start, batch = (None, ()) if init is None else as_allocation(game, init, "init")
    solver, dtype = _solver(game, solver), precision_of(fields_of(game))
    limit = solver.step_limit(size_of(game)[0]) if max_steps is None else max_steps
    return Checked(game, solver, Stop(_tolerance(tol, dtype), _step_limit(limit)), start, batch)


def _solver(game: Game, solver: Solver | None) -> Solver:
    if solver is None:
        return _WITH_FRICTIONS if game.has_frictions else _WITHOUT_FRICTIONS
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as Newton(), but is {solver!r}.")
    solver.require(game)
    return solver


def _tolerance(tol: float | None, dtype: np.dtype) -> Array:
    if tol is None:
        tol = default_tolerance(dtype)
    elif not is_traced(tol) and not (np.ndim(tol) == 0 and 0 <= jax.device_get(tol) < np.inf):
        raise ValueError(f"tol must be one finite number, zero or more, but is {tol}.")
    return tol.astype(dtype) if isinstance(tol, jax.Array) else dtype.type(tol)


def _step_limit(max_steps: int) -> Array:
    if isinstance(max_steps, jax.Array):
        return max_steps.astype(np.int32)
    return np.int32(min(whole_number("max_steps", max_steps, 0), MOST_STEPS))  # type: ignore[return-value]
