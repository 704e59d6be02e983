"""The second part of a solve: lay its games out as arrays, and make the driver for one of them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from lendjax.arrays.dense import Dense
from lendjax.model.game import Game, size_of
from lendjax.model.terms import Terms
from lendjax.solvers.check import Checked
from lendjax.solvers.closed_form import ClosedForm
from lendjax.solvers.driver import Driver
from lendjax.solvers.frame import Frame, framed

_CHEAP_PAIRS = 2**16  # a matrix of this size takes less time to pad than to compile for


class Prepared(NamedTuple):
    """A solve that is ready to run. `terms` and `init` have the shapes of the `frame`."""

    game: Game
    frame: Frame
    driver: Driver
    terms: Terms
    init: Array | None


def prepare(checked: Checked, *batches: tuple[int, ...], pad: bool | None = None) -> Prepared:
    """`batches` are those of any other arguments, and `pad` is as in `framed`."""
    game, solver, stop, init, init_batch = checked
    frame, terms = framed(game, stop.tol.dtype, init_batch, *batches, pad=pad)
    driver = Driver(solver, frame.layout, stop)
    return Prepared(game, frame, driver, terms, None if init is None else frame.pad(init))


def prepare_solve(checked: Checked) -> Prepared:
    """For a job that only solves. A kernel compiles a batch of networks faster than it pads."""
    is_batch_on_links = checked.game.links is not None and np.ndim(checked.game.r_min) > 0
    kernels = checked.solver.kernels(Dense(1, 1)) if is_batch_on_links else None
    return prepare(checked, pad=False if kernels and kernels.serve_the_default_device else None)


def prepare_once(checked: Checked) -> Prepared:
    """For a job that runs once. Dense games are padded too if that is cheap, to share programs."""
    has_matrices = checked.game.links is None and not isinstance(checked.solver, ClosedForm)
    is_cheap = not has_matrices or math.prod(size_of(checked.game)) <= _CHEAP_PAIRS
    return prepare(checked, pad=is_cheap)
