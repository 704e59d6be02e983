"""The third part of a solve: run a function of one game over the batch."""

from collections.abc import Callable
from typing import TypeVar

from jax.tree_util import Partial

from lendjax.devices import dispatch, joining
from lendjax.devices.dispatch import Shortcut
from lendjax.solvers.best_response import BestResponse
from lendjax.solvers.closed_form import ClosedForm
from lendjax.solvers.newton import Newton
from lendjax.solvers.prepare import Prepared
from lendjax.solvers.projected_gradient import ProjectedGradient

T = TypeVar("T")

_JOINABLE = ClosedForm, Newton, ProjectedGradient, BestResponse  # a subclass may sort or scatter


def run_solve(method: Callable[..., T], prepared: Prepared) -> T:
    """Run `Driver.solve` or `Driver.rate`. These do nothing but solve, which allows a shortcut."""
    _, frame, driver, terms, init = prepared
    load = driver.load
    shortcut: Shortcut = None
    if load.kind == "kernel":
        shortcut = "one call"
    elif type(driver.solver) in _JOINABLE and joining.allows(frame.layout, load.numbers):
        shortcut = "joined"
    return dispatch.run(Partial(method, driver), (terms, init), frame.batch, load, shortcut)


def run(job: Callable[..., T], prepared: Prepared, *settings: object) -> T:
    """Run `job(driver, *settings, terms)`, which may solve its game among other things."""
    _, frame, driver, terms, _ = prepared
    return dispatch.run(Partial(job, driver, *settings), (terms,), frame.batch, driver.load)
