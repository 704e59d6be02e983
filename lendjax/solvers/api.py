"""`solve` and `market_rate`: check the arguments, map over the batch, report failures."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Array, Float

from lendjax.devices import dispatch
from lendjax.devices.batching import Load
from lendjax.kernels.dense import Dense
from lendjax.kernels.tracing import is_traced
from lendjax.model import checks
from lendjax.model.game import Game, as_allocation, fields_of, require_game
from lendjax.model.inputs.numbers import Numbers, whole_number
from lendjax.model.terms import Terms
from lendjax.solvers.base import MOST_STEPS, Solver, Stop
from lendjax.solvers.best_response import BestResponse
from lendjax.solvers.closed_form import ClosedForm
from lendjax.solvers.driver import Driver
from lendjax.solvers.frame import Frame, framed, unframed
from lendjax.solvers.newton import Newton
from lendjax.solvers.projected_gradient import ProjectedGradient
from lendjax.solvers.solution import ConvergenceError, Solution, Status

_DEFAULTS = {True: Newton(), False: ClosedForm()}
_JOINABLE = ClosedForm, Newton, ProjectedGradient, BestResponse  # but none of their subclasses
_JOINED_NUMBERS = 2048  # sums go to a library from 4,096 terms on
_JOINED_BANKS = 256


def solve(
    game: Game,
    solver: Solver | None = None,
    *,
    init: Numbers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    """The equilibrium of each game in a batch, differentiable in every field of `game`.

    Args:
        game: One game or a batch.
        solver: By default `ClosedForm()` without frictions and `Newton()` with them.
        init: An allocation for an iterative solver to start from. It is projected first.
        tol: The `residual` to reach. The default is 5e-9 in float64 and 5e-5 in float32.
        max_steps: The most steps per game. The default depends on the solver.
        throw: Whether a game that fails raises. Inside `jit`, `vmap` or `grad` none does: read
            `converged`. A game that ran out of steps keeps its last iterate, with NaN derivatives.

    Raises:
        ConvergenceError: If a game did not converge.

    >>> solution = solve(Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> round(float(solution.market_rate), 4)
    1.85
    """
    return _run(game, solver, init, tol, max_steps, throw, rate_only=False)  # type: ignore[return-value]


def market_rate(
    game: Game,
    solver: Solver | None = None,
    *,
    init: Numbers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Float[Array, "*batch"]:
    """The equilibrium's market rate, and NaN where the solve failed. Arguments are as in `solve`.

    >>> slopes = jax.grad(market_rate)(Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> round(60 * float(slopes.r_min)), round(60 * float(slopes.r_max))
    (43, 17)
    """
    return _run(game, solver, init, tol, max_steps, throw, rate_only=True)  # type: ignore[return-value]


def default_tolerance(dtype: np.dtype) -> float:
    """Half the promised accuracy; the other half is for rounding into the game's units."""
    return 5e-9 if dtype == np.float64 else 5e-5


def pick_solver(game: Game, solver: Solver | None) -> Solver:
    """The solver that will run on `game`, or an error if it cannot."""
    if solver is None:
        return _DEFAULTS[game.has_frictions]
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as Newton(), but is {solver!r}.")
    solver.require(game)
    return solver


def driver_for(
    game: Game,
    frame: Frame,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Driver:
    """The checked arguments of `solve`, with their defaults."""
    solver, dtype = pick_solver(game, solver), frame.dtype
    if tol is None:
        tol = default_tolerance(dtype)
    elif not is_traced(tol) and not (np.ndim(tol) == 0 and 0 <= jax.device_get(tol) < np.inf):
        raise ValueError(f"tol must be one finite number, zero or more, but is {tol}.")
    if max_steps is None:
        max_steps = solver.step_limit(frame.given["lender"][0])
    elif not isinstance(max_steps, jax.Array):
        max_steps = min(whole_number("max_steps", max_steps, 0), MOST_STEPS)
    stop = Stop(
        tol.astype(dtype) if isinstance(tol, jax.Array) else dtype.type(tol),
        max_steps.astype(np.int32) if isinstance(max_steps, jax.Array) else np.int32(max_steps),  # type: ignore[arg-type]
    )
    return Driver(solver, frame.layout, stop)


@partial(jax.tree_util.register_dataclass, data_fields=["driver"], meta_fields=["rate_only"])
@dataclass(frozen=True)
class _Solve:
    driver: Driver
    rate_only: bool

    def __call__(self, terms: Terms, init: Array | None) -> Solution | tuple:
        return (self.driver.rate if self.rate_only else self.driver.solve)(terms, init)


def drive(
    driver: Driver,
    frame: Frame,
    terms: Terms,
    init: Array | None = None,
    *,
    rate_only: bool = False,
) -> Solution | tuple[Array, Array]:
    """`driver.solve`, or `driver.rate`, for each game of a frame."""
    arguments = terms, None if init is None else frame.pad(init)
    return dispatch.run(_Solve(driver, rate_only), arguments, frame.batch, _load(driver))


def _run(
    game: Game,
    solver: Solver | None,
    init: Numbers | None,
    tol: float | None,
    max_steps: int | None,
    throw: bool,
    *,
    rate_only: bool,
) -> Solution | Array:
    require_game(game)
    start, batch = (None, ()) if init is None else as_allocation(game, init, "init")
    frame, terms = framed(game, batch, pad=_pads(game, solver))
    driver = driver_for(game, frame, solver, tol, max_steps)
    found = drive(driver, frame, terms, start, rate_only=rate_only)
    if isinstance(found, Solution):
        if throw:
            require_converged(game, driver, found)
        return unframed(game, frame, found)
    if throw and not is_traced((game, found)) and _anywhere(found[1]):
        _run(game, solver, init, tol, max_steps, throw, rate_only=False)  # it says what went wrong
    return found[0]


def _load(driver: Driver) -> Load:
    """What a plain solve asks of a device. This alone decides what `joining` may be given."""
    layout, load = driver.layout, driver.load
    if load.native:
        return load._replace(kernel_only=True)
    known = type(driver.solver) in _JOINABLE and isinstance(layout, Dense)
    small = load.numbers <= _JOINED_NUMBERS and max(layout.shape) <= _JOINED_BANKS
    return load._replace(joinable=known and small)


def _pads(game: Game, solver: Solver | None) -> bool | None:
    """As in `framed`. The kernel compiles in less time than a batch's padding would take."""
    is_batch_on_links = game.links is not None and np.ndim(game.r_min) > 0
    if is_batch_on_links and pick_solver(game, solver).load(Dense(1, 1)).likely_native:
        return False
    return None


def _anywhere(status: Array) -> bool:
    return bool(jax.device_get(status).any())


def require_converged(game: Game, driver: Driver, solution: Solution) -> None:
    """Raise if a game failed, unless the values are hidden inside a transformation."""
    if not is_traced(solution.status) and _anywhere(solution.status) and not is_traced(game):
        _raise_failure(game, driver, jax.device_get(solution))


def _raise_failure(game: Game, driver: Driver, solution: Solution) -> NoReturn:
    residual, steps, status = map(np.asarray, (solution.residual, solution.steps, solution.status))
    if (status == Status.INVALID).any():
        checks.check_values(fields_of(game))
    at = checks.first(status != Status.CONVERGED)
    others = f" ({np.count_nonzero(status):,} of {status.size:,} games failed)" if at else ""
    cause = (
        f"its residual is {residual[at]:.1e} after {steps[at]:,} steps, above the tolerance of "
        f"{float(driver.stop.tol):.1e}. Raise max_steps or tol, use float64, or pass throw=False "
        "to keep the iterate"
        if status[at] == Status.MAX_STEPS
        else f"a number outgrew {residual.dtype}. Look for costs that dwarf the corridor's width"
    )
    raise ConvergenceError(
        f"{type(driver.solver).__name__} did not converge on {checks.game_name(at)}{others}: "
        f"{cause}."
    )
