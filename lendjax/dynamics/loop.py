"""The compiled loop of a simulation: step one game, and record every so many steps."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from lendjax.arrays.dense import Dense
from lendjax.arrays.failure import mark
from lendjax.arrays.tracing import varying
from lendjax.dynamics.base import Dynamics, RunState
from lendjax.dynamics.records import Record, Recorder, SumTree
from lendjax.dynamics.trajectory import Trajectory
from lendjax.model.market import Market
from lendjax.model.responses import starting_shares
from lendjax.model.terms import Terms, screen
from lendjax.solvers.driver import Driver

_Carry: TypeAlias = tuple[RunState, SumTree]


class _History(NamedTuple):
    records: Record
    movers: Array
    loans: tuple[Array, Array | None]  # the final allocation, and those of the records if kept
    succeeded: Bool[Array, ""]
    report: PyTree


class Simulation(eqx.Module):
    """The job that `simulate` runs on each game."""

    driver: Driver  # finds the equilibrium that the run is measured against
    dynamics: Dynamics
    allowed: Bool[Array, ""]  # whether the rule's settings are valid at every step
    steps: int
    every: int
    keep_allocations: bool
    pooled: bool  # whether all borrowers get equal shares throughout, and so act as one

    def __call__(
        self, terms: Terms, init: Array | None, key: PRNGKeyArray | None
    ) -> tuple[Trajectory, Bool[Array, ""], PyTree]:
        valid, safe, start = screen(terms, init)
        history = (
            self._pooled(safe, key) if self.pooled else self._run(self.driver, safe, start, key)
        )
        succeeded = history.succeeded & valid & self.allowed
        records, loans = mark((history.records, history.loans), (terms, init), void=~succeeded)
        time = jnp.arange(0, self.steps + 1, self.every).astype(terms.r_min.dtype)
        if (duration := self.dynamics.duration(self.steps)) is not None:
            time *= duration.astype(time.dtype)
        mover = history.movers if self.dynamics.one_mover else None
        trajectory = Trajectory(time, *records, mover, *loans, duration is not None)
        return trajectory, succeeded, history.report

    def _pooled(self, terms: Terms, key: PRNGKeyArray | None) -> _History:
        """Run with a single borrower that has all the demand, and then split its loans."""
        demand = jnp.sum(terms.demands, keepdims=True)
        mix = terms.demands / demand
        driver = self.driver._replace(layout=Dense(terms.budgets.size, 1))
        history = self._run(driver, terms._replace(demands=demand), None, key)
        distance = history.records.distance * jnp.linalg.norm(mix)
        loans = jax.tree.map(lambda x: x * lax.broadcast_to_rank(mix, x.ndim), history.loans)
        return history._replace(records=history.records._replace(distance=distance), loans=loans)

    def _run(
        self, driver: Driver, terms: Terms, init: Array | None, key: PRNGKeyArray | None
    ) -> _History:
        dynamics, layout = self.dynamics.for_game(terms), driver.layout
        market, solution = Market.of(layout, terms), driver.solve(terms)
        recorder = Recorder.of(market, solution, dynamics.is_gradual)

        def advance(carry: _Carry, step: Array) -> _Carry:
            state, sums = dynamics.step(market, carry[0], step), carry[1]
            if dynamics.one_mover:
                sums = recorder.updated(sums, state.mover, state.memory.moved)
            return state, sums

        def advance_by(carry: _Carry, first: Array, count: int) -> _Carry:
            if count == 1:
                return advance(carry, first)
            return lax.fori_loop(
                0, count, lambda k, c: advance(c, (first + k).astype(first.dtype)), carry
            )

        def allocation(state: RunState) -> Array:
            return layout.pairs(market.allocation(dynamics.shares(market, state)))

        def record(state: RunState, sums: SumTree) -> tuple[Record, Array, Array | None]:
            sums = sums if dynamics.one_mover else recorder.sum_tree(state.shares)
            loans = allocation(state) if self.keep_allocations else None
            return recorder.read(sums, state.fills), state.mover, loans

        def to_next_record(carry: _Carry, first: Array) -> tuple[_Carry, tuple]:
            carry = advance_by(carry, first, self.every)
            return carry, record(*carry)

        shares = starting_shares(market, None if init is None else layout.place(init))
        memory = dynamics.init(market, shares, self.steps, key)
        state = RunState(shares, market.fills(shares), memory, jnp.int32(-1))
        sums = recorder.sum_tree(shares) if dynamics.one_mover else ()
        start = varying((state, sums), (market, init))
        firsts = self.every * jnp.arange(self.steps // self.every, dtype=jnp.int32)
        end, later = lax.scan(to_next_record, start, firsts)
        if rest := self.steps % self.every:
            end = advance_by(end, jnp.int32(self.steps - rest), rest)
        records, movers, kept = jax.tree.map(
            lambda first, others: jnp.concatenate([first[None], others]), record(*start), later
        )
        last = end[0]
        succeeded = solution.converged & dynamics.succeeded(last)
        return _History(records, movers, (allocation(last), kept), succeeded, dynamics.report(last))
