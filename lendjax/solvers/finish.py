"""The last part of a solve: report its failures, and give its results the user's shapes."""

import copy
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Array

from lendjax.arrays.tracing import is_traced
from lendjax.model import checks
from lendjax.model.game import fields_of
from lendjax.solvers.frame import Per
from lendjax.solvers.prepare import Prepared
from lendjax.solvers.solution import ConvergenceError, Solution, Status

_RESULTS_PER: dict[str, Per] = {
    **dict.fromkeys(("lent", "utilities", "shadow_prices"), "lender"),
    **dict.fromkeys(("rates", "borrowed", "_mix"), "borrower"),
    "_loans": "pair",
}


def finish(prepared: Prepared, solution: Solution, throw: bool = True) -> Solution:
    """`solution` without its padding. With `throw`, a game that is known to have failed raises."""
    if throw and has_failed(prepared, solution.status):
        raise_failure(prepared, solution)
    frame, links = prepared.frame, prepared.game.links
    if links is None and frame.padded == frame.given:
        return solution
    present = {name: x for name in _RESULTS_PER if (x := getattr(solution, name)) is not None}
    given = frame.unpad(*((value, _RESULTS_PER[name]) for name, value in present.items()))
    cut = copy.copy(solution)  # Equinox's constructor would take as long as a small solve
    vars(cut).update(zip(present, given, strict=True), _links=links)
    return cut


def has_failed(prepared: Prepared, status: Array) -> bool:
    """Whether a game is known to have failed. Inside `jit`, `vmap` or `grad`, none is."""
    if is_traced(status):
        return False
    return bool(jax.device_get(status).any()) and not is_traced(prepared.game)


def raise_failure(prepared: Prepared, solution: Solution) -> NoReturn:
    """Raise the error that names the first game that failed, and the cause."""
    game, driver = prepared.game, prepared.driver
    residual, steps, status = jax.device_get((solution.residual, solution.steps, solution.status))
    if (status == Status.INVALID).any():
        checks.check_values(fields_of(game))
    at = checks.first(status != Status.CONVERGED)
    others = f" ({np.count_nonzero(status):,} of {status.size:,} games failed)" if at else ""
    cause = (
        f"its residual is {residual[at]:.1e} after {steps[at]:,} steps, above the tolerance of "
        f"{float(driver.stop.tol):.1e}. Raise max_steps or tol, use float64, or pass throw=False "
        "to keep the iterate"
        if status[at] == Status.MAX_STEPS
        else f"a number overflowed {residual.dtype}. Look for costs far above the corridor's width"
    )
    raise ConvergenceError(
        f"{type(driver.solver).__name__} did not converge on {checks.game_name(at)}{others}: "
        f"{cause}."
    )
