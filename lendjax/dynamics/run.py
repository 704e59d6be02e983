"""`simulate`: run a learning rule on a batch of games, and record its progress."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from lendjax.arrays.tracing import is_traced
from lendjax.devices import dispatch
from lendjax.devices.batching import Load
from lendjax.dynamics.base import Dynamics, Setting
from lendjax.dynamics.custom import Custom, UserRule
from lendjax.dynamics.loop import Simulation
from lendjax.dynamics.trajectory import Trajectory
from lendjax.model import checks
from lendjax.model.game import Game, require_game
from lendjax.model.inputs.numbers import Numbers, as_key, precision_of, whole_number
from lendjax.solvers.api import solve
from lendjax.solvers.check import check
from lendjax.solvers.prepare import prepare
from lendjax.solvers.solution import ConvergenceError


def simulate(
    game: Game,
    dynamics: Dynamics | Custom,
    steps: int,
    *,
    init: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    every: int = 1,
    keep_allocations: bool = False,
) -> Trajectory:
    """Run one of `lendjax.dynamics` for `steps` steps. The result is differentiable.

    Args:
        game: One game or a batch.
        dynamics: A built-in rule, or your own as `Custom(step)`.
        steps: How many steps to take.
        init: The allocation to start from, which is projected first. By default nothing is lent.
        key: For a random rule. One key is split over the batch; a batch of keys broadcasts.
        every: Record the start and each `every`-th step.
        keep_allocations: Record whole allocations too.

    Inside `jit`, `vmap` or `grad`, an invalid game or step size gives NaN and does not raise.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Eager(), 40, every=20)
    >>> [round(rate, 3) for rate in run.market_rate.tolist()]
    [4.0, 1.85, 1.85]
    """
    require_game(game)
    if not isinstance(dynamics, Dynamics | Custom):
        raise TypeError(
            f"dynamics must be an instance such as Eager() or Custom(step), but is {dynamics!r}."
        )
    if custom := isinstance(dynamics, Custom):
        dynamics = UserRule.of(dynamics, game.links)
    assert isinstance(dynamics, Dynamics)
    steps, every = whole_number("steps", steps, 0), whole_number("every", every, 1)
    # The gap is only as accurate as the equilibrium that it is measured from.
    tol = 1e-11 if precision_of(game) == np.float64 else None
    checked = check(game, init=init, tol=tol)
    if dynamics.needs_key and key is None:
        raise ValueError(f"{type(dynamics).__name__} needs a key: pass key=jax.random.key(0).")
    key = as_key(key) if key is not None and (custom or dynamics.needs_key) else None
    _, frame, driver, terms, start = prepare(checked, () if key is None else key.shape, pad=False)
    if key is not None and frame.batch:
        key = (jnp.broadcast_to if key.shape else jax.random.split)(key, frame.batch)

    allowed = _settings_allowed(dynamics, steps, terms.budgets)
    pooled = dynamics.keeps_proportions and init is None and not game.has_frictions
    job = Simulation(driver, dynamics, allowed, steps, every, keep_allocations, pooled)
    launch = partial(dispatch.run, job, batch=frame.batch, load=Load(frame.pairs, "loop"))
    # The user's rule may close over traced values, which `dispatch` would take for constants.
    run, succeeded, report = (jax.jit(launch) if custom else launch)((terms, start, key))
    if not is_traced((run, succeeded)):
        succeeded, report = jax.device_get((succeeded, report))
        if not succeeded.all():
            solve(game, tol=tol)  # if there is no equilibrium to measure against, this says why
        dynamics.review(report)
        if not succeeded.all():
            raise ConvergenceError(
                f"The equilibrium of {checks.game_name(checks.first(~succeeded))} could not be "
                "certified, so there is nothing to measure the run against."
            )
    return run


def _settings_allowed(dynamics: Dynamics, steps: int, budgets: Array) -> Bool[Array, ""]:
    """Whether every setting is allowed at every step. If that is known to be false, raise."""
    faults, allowed = _first_faults(dynamics.settings, steps, budgets)
    if not is_traced(faults):
        for setting, step in zip(dynamics.settings, faults, strict=True):
            if jax.device_get(step) < steps:
                raise ValueError(
                    f"{setting.complaint(setting.at(step, budgets))} at step {int(step)}."
                )
        return jax.device_get(allowed)  # a value on the host can go to any device
    return allowed


@eqx.filter_jit
def _first_faults(settings: list[Setting], steps: int, budgets: Array) -> tuple[list[Array], Array]:
    faults = [setting.first_fault(steps, budgets) for setting in settings]
    return faults, jnp.all(jnp.array([fault >= steps for fault in faults], bool))
