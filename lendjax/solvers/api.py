"""`solve` and `market_rate`. Each is one pass of four parts: check, prepare, run and finish."""

from jaxtyping import Array, Float

from lendjax.model.game import Game
from lendjax.model.inputs.numbers import Numbers
from lendjax.solvers.base import Solver
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.finish import finish, has_failed, raise_failure
from lendjax.solvers.prepare import prepare_solve
from lendjax.solvers.run import run_solve
from lendjax.solvers.solution import Solution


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
        tol: The `residual` to reach. The default is half of the promised accuracy.
        max_steps: The most steps per game. The default depends on the solver.
        throw: Whether a game that fails raises. Inside `jit`, `vmap` or `grad` none does: read
            `converged`. A game that ran out of steps keeps its last iterate, with NaN derivatives.

    Raises:
        ConvergenceError: If a game did not converge.

    >>> import lendjax as lj
    >>> solution = lj.solve(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> round(float(solution.market_rate), 4)
    1.85
    """
    checked = check(game, solver, init=init, tol=tol, max_steps=max_steps)
    prepared = prepare_solve(checked)
    solution = run_solve(Driver.solve, prepared)
    return finish(prepared, solution, throw)


def market_rate(
    game: Game,
    solver: Solver | None = None,
    *,
    init: Numbers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Float[Array, "*batch"]:
    """The equilibrium's market rate, and NaN where the solve failed.

    Args:
        game: One game or a batch.
        solver: By default `ClosedForm()` without frictions and `Newton()` with them.
        init: An allocation for an iterative solver to start from.
        tol: The residual to reach, as in `solve`.
        max_steps: The most steps per game.
        throw: Whether a game that fails raises, outside `jit`, `vmap` and `grad`.

    >>> import jax
    >>> import lendjax as lj
    >>> slopes = jax.grad(lj.market_rate)(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> round(60 * float(slopes.r_min)), round(60 * float(slopes.r_max))
    (43, 17)
    """
    checked = check(game, solver, init=init, tol=tol, max_steps=max_steps)
    prepared = prepare_solve(checked)
    rate, status = run_solve(Driver.rate, prepared)
    if throw and has_failed(prepared, status):
        raise_failure(prepared, run_solve(Driver.solve, prepared))  # the message needs residuals
    return rate
