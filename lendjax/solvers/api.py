"""`solve` and `market_rate`: check the arguments, run a solver on each game, and report failures.

The way to a solver's step goes from here through `devices/dispatch.py`, `iterative.py` and
`devices/lowering.py`.
"""

from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from lendjax.arrays.failure import mark
from lendjax.arrays.layout import Layout
from lendjax.arrays.tracing import is_traced
from lendjax.devices import dispatch, joining
from lendjax.devices.batching import Load
from lendjax.model import checks
from lendjax.model.game import Game, as_allocation, fields_of, require_game
from lendjax.model.inputs.numbers import Numbers, whole_number
from lendjax.model.terms import Terms
from lendjax.solvers import framework, lines
from lendjax.solvers.base import MOST_STEPS, Problem, Solver, Stop
from lendjax.solvers.best_response import BestResponse
from lendjax.solvers.closed_form import ClosedForm
from lendjax.solvers.frame import Frame, framed, is_quicker_unpadded, unframed
from lendjax.solvers.newton import Newton
from lendjax.solvers.projected_gradient import ProjectedGradient
from lendjax.solvers.solution import ConvergenceError, Solution, Status

_WITH_FRICTIONS, _WITHOUT_FRICTIONS = Newton(), ClosedForm()
_BUILT_IN = ClosedForm, Newton, ProjectedGradient, BestResponse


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
    frame, driver, arguments = _prepare(game, solver, init, tol, max_steps)
    solution = dispatch.run(Partial(Driver.solve, driver), arguments, frame.batch, driver.own_load)
    if throw:
        require_converged(game, driver, solution)
    return unframed(game, frame, solution)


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
    frame, driver, arguments = _prepare(game, solver, init, tol, max_steps)
    job = Partial(Driver.rate, driver)
    rate, status = dispatch.run(job, arguments, frame.batch, driver.own_load)
    if throw and _has_failed(game, status):
        solve(game, solver, init=init, tol=tol, max_steps=max_steps)  # this raises, with the cause
    return rate


class Driver(NamedTuple):
    """A solver with its settings, which solves one game at a time. See `Problem` for arguments."""

    solver: Solver
    layout: Layout
    stop: Stop

    def solve(self, terms: Terms, init: Array | None = None, near: Array | None = None) -> Solution:
        reduced = framework.for_solver(self.layout, terms)
        found = self.solver.attempt(self.problem(reduced, init, near), rate_only=False)
        found = lines.with_own_costs(self.layout, reduced, found)
        outcome, residual, steps, status, _ = framework.restored(terms, reduced, found)
        return Solution(*outcome, residual, steps, status)  # type: ignore[call-arg]

    def rate(
        self, terms: Terms, init: Array | None = None, near: Array | None = None
    ) -> tuple[Array, Array]:
        """The market rate, which is NaN after any failure, and the status."""
        if terms.has_framework:
            solution = self.solve(terms, init, near)
            return mark(solution.market_rate, terms, void=~solution.converged), solution.status
        found = self.solver.attempt(self.problem(terms, init, near), rate_only=True)
        return found.outcome, found.status

    def positions(self, terms: Terms) -> Float[Array, " n"] | None:
        """A warm start for similar markets, or `None` if the solver has no use for one."""
        if not self.load.likely_native:
            return None
        terms = lax.stop_gradient(terms)
        return terms.position_of(self.solve(terms).rates)

    @property
    def load(self) -> Load:
        """The load of a job that solves a game among other things."""
        return self.solver.load(self.layout)

    @property
    def own_load(self) -> Load:
        """The load of a job that does nothing but solve, which allows two shortcuts."""
        load = self.load
        if load.native:
            return load._replace(kernel_only=True)
        built_in = type(self.solver) in _BUILT_IN  # a subclass may do what XLA cannot join
        return load._replace(joinable=built_in and joining.allows(self.layout, load.numbers))

    def problem(self, terms: Terms, init: Array | None, near: Array | None) -> Problem:
        """What the solver gets: a reduced game in which each link is a pair of its own."""
        terms = framework.for_solver(self.layout, terms)
        layout, terms = lines.apart(self.layout), lines.with_offsets(self.layout, terms)
        return Problem(layout, terms, *lax.stop_gradient((init, near, self.stop)))


def default_tolerance(dtype: np.dtype) -> float:
    """Half of the promised accuracy. The other half is left for rounding into the game's units."""
    return 5e-9 if dtype == np.float64 else 5e-5


def pick_solver(game: Game, solver: Solver | None) -> Solver:
    """The solver that will run on `game`, or an error if it cannot."""
    if solver is None:
        return _WITH_FRICTIONS if game.has_frictions else _WITHOUT_FRICTIONS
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
    """Check the settings of `solve`, fill in their defaults, and make a `Driver` of them."""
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


def _prepare(
    game: Game,
    solver: Solver | None,
    init: Numbers | None,
    tol: float | None,
    max_steps: int | None,
) -> tuple[Frame, Driver, tuple[Terms, Array | None]]:
    """Check the arguments of `solve`, and give the arrays for each game."""
    require_game(game)
    start, batch = (None, ()) if init is None else as_allocation(game, init, "init")
    pad = False if is_quicker_unpadded(game, pick_solver(game, solver)) else None
    frame, terms = framed(game, batch, pad=pad)
    driver = driver_for(game, frame, solver, tol, max_steps)
    return frame, driver, (terms, None if start is None else frame.pad(start))


def require_converged(game: Game, driver: Driver, solution: Solution) -> None:
    """Raise if a game failed. Inside `jit`, `vmap` or `grad` that is unknown, so nothing raises."""
    if _has_failed(game, solution.status):
        _raise_failure(game, driver, jax.device_get(solution))


def _has_failed(game: Game, status: Array) -> bool:
    return not is_traced(status) and bool(jax.device_get(status).any()) and not is_traced(game)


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
        else f"a number overflowed {residual.dtype}. Look for costs far above the corridor's width"
    )
    raise ConvergenceError(
        f"{type(driver.solver).__name__} did not converge on {checks.game_name(at)}{others}: "
        f"{cause}."
    )
