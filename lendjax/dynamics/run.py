"""`simulate`: run a dynamics on a batch of games and record what the caller asks for."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from lendjax.devices import dispatch
from lendjax.dynamics.base import Dynamics, RunState
from lendjax.dynamics.records import Record, Recorder, SumTree
from lendjax.dynamics.trajectory import Trajectory
from lendjax.kernels.dense import Dense
from lendjax.kernels.failure import mark
from lendjax.kernels.tracing import is_traced, varying
from lendjax.model import checks
from lendjax.model.game import Game, as_allocation, require_game
from lendjax.model.inputs.numbers import Numbers, as_key, whole_number
from lendjax.model.market import Market
from lendjax.model.responses import starting_shares
from lendjax.model.terms import Terms, screen
from lendjax.solvers.api import Driver, default_tolerance, driver_for, solve
from lendjax.solvers.frame import framed
from lendjax.solvers.solution import ConvergenceError


def simulate(
    game: Game,
    dynamics: Dynamics,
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
        dynamics: The rule.
        steps: How many steps to take.
        init: The allocation to start from, which is projected first. By default nothing is lent.
        key: For a random rule. One key is split over the batch; a batch of keys broadcasts.
        every: Record the start and each `every`-th step.
        keep_allocations: Record whole allocations too.

    Inside `jit`, `vmap` or `grad`, an invalid game or step size gives NaN and does not raise.

    >>> from lendjax.dynamics import Eager
    >>> run = simulate(Game([10, 1, 20, 2], [6, 14], 1.0, 4.0), Eager(), 40, every=20)
    >>> [round(rate, 3) for rate in run.market_rate.tolist()]
    [4.0, 1.85, 1.85]
    """
    require_game(game)
    if not isinstance(dynamics, Dynamics):
        raise TypeError(f"dynamics must be an instance such as Eager(), but is {dynamics!r}.")
    steps, every = whole_number("steps", steps, 0), whole_number("every", every, 1)
    start, batch = (None, ()) if init is None else as_allocation(game, init, "init")
    if dynamics.needs_key and key is None:
        raise ValueError(f"{type(dynamics).__name__} needs a key: pass key=jax.random.key(0).")
    key = as_key(key) if dynamics.needs_key else None
    frame, terms = framed(game, batch, () if key is None else key.shape, pad=False)
    if key is not None and frame.batch:
        key = (jnp.broadcast_to if key.shape else jax.random.split)(key, frame.batch)

    allowed = _settings_allowed(dynamics, steps, terms.budgets)
    # The gap is only as fine as the equilibrium that it is measured from.
    dtype = terms.r_min.dtype
    tol = 1e-11 if dtype == np.float64 else default_tolerance(dtype)
    pooled = dynamics.keeps_proportions and init is None and not game.has_frictions
    job = _Simulation(
        driver_for(game, frame, tol=tol), dynamics, allowed, steps, every, keep_allocations, pooled
    )
    arguments = terms, None if start is None else frame.pad(start), key
    run, fine = dispatch.run(job, arguments, frame.batch, frame.load(iterative=True))
    if not is_traced((run, fine)) and not np.all(fine := jax.device_get(fine)):
        solve(game, tol=tol)  # a game that has no equilibrium to measure against raises its error
        raise ConvergenceError(
            f"The integration of {checks.game_name(checks.first(~np.asarray(fine)))} needs too "
            "many steps between two records. Raise steps, or lower t_end."
        )
    return run


def _settings_allowed(dynamics: Dynamics, steps: int, budgets: Array) -> Bool[Array, ""]:
    """Whether every setting is allowed at every step. If that is known to be false, raise."""
    faults, allowed = _first_faults(dynamics, steps, budgets)
    if not is_traced(faults):
        for setting, step in zip(dynamics.settings, faults, strict=True):
            if jax.device_get(step) < steps:
                raise ValueError(
                    f"{setting.complaint(setting.at(step, budgets))} at step {int(step)}."
                )
        return jax.device_get(allowed)  # from the host, it may go to whichever device has the game
    return allowed


@eqx.filter_jit
def _first_faults(dynamics: Dynamics, steps: int, budgets: Array) -> tuple[list[Array], Array]:
    faults = [setting.first_fault(steps, budgets) for setting in dynamics.settings]
    return faults, jnp.all(jnp.array([fault >= steps for fault in faults], bool))


_Run = tuple[Record, Array, tuple[Array, Array | None], Array]


class _Simulation(eqx.Module):
    driver: Driver
    dynamics: Dynamics
    allowed: Bool[Array, ""]
    steps: int
    every: int
    keep: bool
    pooled: bool

    def __call__(
        self, terms: Terms, init: Array | None, key: PRNGKeyArray | None
    ) -> tuple[Trajectory, Array]:
        valid, safe, start = screen(terms, init)

        def run(driver: Driver, terms: Terms) -> _Run:
            return _run(self, driver, terms, start, key)

        found = _pooled(run, self.driver, safe) if self.pooled else run(self.driver, safe)
        readings, movers, loans, fine = found
        fine &= valid & self.allowed
        readings, loans = mark((readings, loans), (terms, init), void=~fine)
        time = jnp.arange(0, self.steps + 1, self.every).astype(terms.r_min.dtype)
        if (duration := self.dynamics.duration(self.steps)) is not None:
            time *= duration.astype(time.dtype)
        mover = movers if self.dynamics.one_mover else None
        return Trajectory(time, *readings, mover, *loans, duration is not None), fine


def _pooled(run: Callable[[Driver, Terms], _Run], driver: Driver, terms: Terms) -> _Run:
    """`run` when all borrowers get the same shares throughout, and so act as a single one."""
    demand = jnp.sum(terms.demands, keepdims=True)
    mix, narrow = (
        terms.demands / demand,
        Driver(driver.solver, Dense(terms.budgets.size, 1), driver.stop),
    )
    readings, movers, loans, fine = run(narrow, terms._replace(demands=demand))
    readings = readings._replace(distance=readings.distance * jnp.linalg.norm(mix))
    loans = jax.tree.map(lambda x: x * lax.broadcast_to_rank(mix, x.ndim), loans)
    return readings, movers, loans, fine


def _run(
    plan: _Simulation,
    driver: Driver,
    terms: Terms,
    init: Array | None,
    key: Array | None,
) -> _Run:
    """The readings and movers, the final and kept allocations, and whether all went well."""
    dynamics, steps, every, layout = plan.dynamics, plan.steps, plan.every, driver.layout
    market, solution = Market.of(layout, terms), driver.solve(terms)
    recorder = Recorder.of(market, solution)

    def advance(carry: tuple[RunState, SumTree], step: Array) -> tuple[RunState, SumTree]:
        state, sums = dynamics.step(market, carry[0], step), carry[1]
        if dynamics.one_mover:
            sums = recorder.updated(sums, state.mover, state.memory.moved)
        return state, sums

    def leap(carry: tuple[RunState, SumTree], first: Array, count: int) -> tuple[RunState, SumTree]:
        if count == 1:
            return advance(carry, first)
        return lax.fori_loop(
            0, count, lambda k, c: advance(c, (first + k).astype(first.dtype)), carry
        )

    def allocation(state: RunState) -> Array:
        return layout.pairs(market.allocation(dynamics.shares(market, state)))

    def record(state: RunState, sums: SumTree) -> tuple[Record, Array, Array | None]:
        sums = sums if dynamics.one_mover else recorder.sum_tree(state.shares)
        loans = allocation(state) if plan.keep else None
        return recorder.read(sums, state.fills), state.mover, loans

    def stage(
        carry: tuple[RunState, SumTree], first: Array
    ) -> tuple[tuple[RunState, SumTree], tuple]:
        carry = leap(carry, first, every)
        return carry, record(*carry)

    shares = starting_shares(market, None if init is None else layout.place(init))
    state = RunState(
        shares, market.fills(shares), dynamics.init(market, shares, steps, key), jnp.int32(-1)
    )
    start = varying(
        (state, recorder.sum_tree(shares) if dynamics.one_mover else ()), (market, init)
    )
    end, records = lax.scan(stage, start, every * jnp.arange(steps // every, dtype=jnp.int32))
    if rest := steps % every:
        end = leap(end, jnp.int32(steps - rest), rest)
    readings, movers, kept = jax.tree.map(
        lambda first, later: jnp.concatenate([first[None], later]), record(*start), records
    )
    fine = solution.converged & dynamics.succeeded(end[0])
    return readings, movers, (allocation(end[0]), kept), fine
