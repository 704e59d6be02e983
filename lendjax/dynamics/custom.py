"""A learning rule that the user writes, as a function of a game and an allocation."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from lendjax.arrays.arithmetic import epsilon
from lendjax.dynamics.base import Dynamics, RunState
from lendjax.model import checks
from lendjax.model.game import Game
from lendjax.model.inputs.numbers import as_floats
from lendjax.model.links import Links
from lendjax.model.market import Market
from lendjax.model.responses import nearest
from lendjax.model.terms import Terms
from lendjax.pickles import pickled_in

Init: TypeAlias = Callable[[Game, Array], PyTree]


@pickled_in("lendjax.dynamics")
class Custom(eqx.Module):
    """Your own learning rule, for `simulate`.

    An allocation that breaks a budget, a limit or the bound at zero is projected, with a warning.
    Every call of `simulate` compiles `step` anew, so it sees what `step` now closes over.

    Args:
        step: `step(game, allocation, key)` returns the next allocation of one game, using JAX
            operations. Each step gets a fresh key, or `None` if `simulate` was given none.
        init: For a rule with memory. `init(game, allocation)` returns the first state, which is any
            pytree of arrays. `step(game, allocation, state, key)` then returns the next allocation
            and the next state, whose shapes must stay the same.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> def damped(game, allocation, key):
    ...     return 0.7 * allocation + 0.3 * lj.best_response(game, allocation)
    >>> run = lj.simulate(game, lj.dynamics.Custom(damped), 100)
    >>> round(float(run.market_rate[-1]), 4)
    1.85

    In fictitious play, lenders respond to the mean of all earlier loans:

    >>> def fictitious(game, allocation, state, key):
    ...     mean, count = state
    ...     reply = lj.best_response(game, mean)
    ...     return reply, (mean + (reply - mean) / (count + 1), count + 1)
    >>> rule = lj.dynamics.Custom(fictitious, init=lambda game, allocation: (allocation, 1))
    >>> round(float(lj.simulate(game, rule, 2000).market_rate[-1]), 2)
    1.85
    """

    step: Callable
    init: Init | None = None

    def __check_init__(self) -> None:
        if not callable(self.step):
            state = "" if self.init is None else "state, "
            raise TypeError(
                f"step must be a function of (game, allocation, {state}key), but is {self.step!r}."
            )
        if not (self.init is None or callable(self.init)):
            raise TypeError(
                "init must be a function of (game, allocation) that returns the first state, but "
                f"is {self.init!r}. To start from an allocation, pass init to simulate."
            )


class _Faults(NamedTuple):
    """The first step at which the rule made each mistake, counting from one; zero if it did not."""

    not_finite: Int[Array, ""]
    infeasible: Int[Array, ""]


class _Carried(NamedTuple):
    key: PRNGKeyArray | None  # of the whole run
    state: PyTree  # the user's
    faults: _Faults


class UserRule(Dynamics):
    """`Custom` as `simulate` runs it."""

    function: Callable
    first_state: Init | None
    links: Links | None
    game: Game | None = None
    keeps_proportions: ClassVar[bool] = False

    @classmethod
    def of(cls, rule: Custom, links: Links | None) -> "UserRule":
        # New function objects, so that JAX looks again at whatever the rule closes over.
        return cls(partial(rule.step), None if rule.init is None else partial(rule.init), links)

    def for_game(self, terms: Terms) -> "UserRule":
        return dataclasses.replace(self, game=Game(**terms.fields, links=self.links))

    def init(self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None) -> _Carried:
        assert self.game is not None
        loans = market.layout.pairs(market.allocation(shares))
        state = None if self.first_state is None else self.first_state(self.game, loans)
        return _Carried(key, jax.tree.map(jnp.asarray, state), _Faults(jnp.int32(0), jnp.int32(0)))

    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        (key, remembered, faults), layout = state.memory, market.layout
        loans = layout.pairs(market.allocation(state.shares))
        fresh_key = None if key is None else jax.random.fold_in(key, step)
        proposed, remembered = self._propose(loans, remembered, fresh_key)
        finite = jnp.all(jnp.isfinite(proposed))
        feasible, moved = _feasible(market, layout.place(jnp.where(finite, proposed, loans)))
        faults = _Faults(
            jnp.where(~finite & (faults.not_finite == 0), step + 1, faults.not_finite),
            jnp.where(moved & (faults.infeasible == 0), step + 1, faults.infeasible),
        )
        shares = market.shares(feasible)
        return RunState(
            shares, market.fills(shares), _Carried(key, remembered, faults), state.mover
        )

    def _propose(
        self, loans: Array, state: PyTree, key: PRNGKeyArray | None
    ) -> tuple[Array, PyTree]:
        states = () if self.first_state is None else (state,)
        try:
            result = self.function(self.game, loans, *states, key)
        except TypeError as error:
            if key is None and "PRNG key" in str(error):
                raise ValueError("This rule needs a key: pass key=jax.random.key(0).") from error
            raise
        if self.first_state is None:
            return _checked_allocation(result, loans), None
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("With init, step must return a pair: the next allocation and state.")
        return _checked_allocation(result[0], loans), _checked_state(result[1], state)

    def succeeded(self, state: RunState) -> Bool[Array, ""]:
        return self.report(state).not_finite == 0

    def report(self, state: RunState) -> _Faults:
        return state.memory.faults

    def review(self, report: _Faults) -> None:
        if report.not_finite.any():
            at = checks.first(np.asarray(report.not_finite) > 0)
            raise ValueError(
                f"At step {report.not_finite[at]:,} of {checks.game_name(at)}, the rule returned "
                "a loan that is NaN or infinite."
            )
        if report.infeasible.any():
            at = checks.first(np.asarray(report.infeasible) > 0)
            warnings.warn(
                f"At step {report.infeasible[at]:,} of {checks.game_name(at)}, the rule returned "
                "loans that are negative, or above a budget or a limit. All such allocations were "
                "projected. If that is what you want, end the rule with lendjax.project.",
                RuntimeWarning,
                stacklevel=3,
            )


def _checked_allocation(proposed: Any, loans: Array) -> Array:
    if isinstance(proposed, tuple | dict | None):
        raise TypeError(
            f"step must return one allocation, not a {type(proposed).__name__}. For a rule with "
            "memory, give Custom an init too."
        )
    allocation = jnp.asarray(as_floats("The result of step", proposed, loans.dtype))
    if allocation.shape != loans.shape:
        raise ValueError(
            f"step must return an allocation of shape {loans.shape}, but returns one of shape "
            f"{allocation.shape}."
        )
    return allocation


def _checked_state(new: PyTree, old: PyTree) -> PyTree:
    """The next state. Its floats keep the precision of the first, as a loop needs."""

    def in_precision(new: Array, old: Array) -> Array:
        are_floats = eqx.is_inexact_array(new) and eqx.is_inexact_array(old)
        return new.astype(old.dtype) if are_floats else new

    new = jax.tree.map(jnp.asarray, new)
    given, wanted = (jax.tree.map(jnp.shape, state) for state in (new, old))
    if not eqx.tree_equal(given, wanted):
        raise ValueError(
            f"step must return a state with the shapes that init gave, {wanted}, but returns one "
            f"with {given}."
        )
    return jax.tree.map(in_precision, new, old)


def _feasible(market: Market, loans: Float[Array, "*links"]) -> tuple[Array, Bool[Array, ""]]:
    """Project `loans`, and say whether that moved any of them by more than rounding error."""
    layout, loans = market.layout, jnp.where(market.depths > 0, loans, 0)
    projected = nearest(market, loans * (1 / market.unit)) * market.unit
    noise = epsilon(loans) ** 0.5 * layout.max_by_lender(jnp.abs(loans))
    noise += 8 * epsilon(loans) * jnp.minimum(market.budgets, 1) * market.unit
    moved = layout.max_by_lender(jnp.abs(projected - loans)) > noise
    # A lender that keeps to its bounds keeps the rule's derivatives, even where a bound holds.
    smooth = jnp.where(layout.of_lender(moved), projected, loans)
    return lax.stop_gradient(projected) + (smooth - lax.stop_gradient(smooth)), jnp.any(moved)
