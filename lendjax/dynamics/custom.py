"""A learning rule that the user writes, as a function of a game and an allocation."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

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

Step: TypeAlias = Callable[[Game, Array, PRNGKeyArray | None], Array]


@pickled_in("lendjax.dynamics")
class Custom(eqx.Module):
    """Your own learning rule, for `simulate`.

    An allocation that breaks a budget, a limit or the bound at zero is projected, with a warning.
    Every call of `simulate` compiles `step` anew, so it sees what `step` now closes over.

    Args:
        step: `step(game, allocation, key)` returns the next allocation of one game, using JAX
            operations. Each step gets a fresh key, or `None` if `simulate` was given none.

    >>> import lendjax as lj
    >>> def damped(game, allocation, key):
    ...     return 0.7 * allocation + 0.3 * lj.best_response(game, allocation)
    >>> run = lj.simulate(Game([10, 1, 20, 2], [6, 14], 1.0, 4.0), Custom(damped), 100)
    >>> round(float(run.market_rate[-1]), 4)
    1.85
    """

    step: Step

    def __check_init__(self) -> None:
        if not callable(self.step):
            raise TypeError(
                f"step must be a function of (game, allocation, key), but is {self.step!r}."
            )


class _Faults(NamedTuple):
    """The first step at which the rule made each mistake, counting from one; zero if it did not."""

    not_finite: Int[Array, ""]
    infeasible: Int[Array, ""]


class UserRule(Dynamics):
    """`Custom` as `simulate` runs it. Its memory holds the run's key and its `_Faults`."""

    function: Step
    links: Links | None
    game: Game | None = None
    keeps_proportions: ClassVar[bool] = False

    def for_game(self, terms: Terms) -> "UserRule":
        return dataclasses.replace(self, game=Game(**terms.fields, links=self.links))

    def init(
        self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None
    ) -> tuple[PRNGKeyArray | None, _Faults]:
        return key, _Faults(jnp.int32(0), jnp.int32(0))

    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        (key, faults), layout = state.memory, market.layout
        loans = layout.pairs(market.allocation(state.shares))
        proposed = self._propose(loans, None if key is None else jax.random.fold_in(key, step))
        finite = jnp.all(jnp.isfinite(proposed))
        feasible, moved = _feasible(market, layout.place(jnp.where(finite, proposed, loans)))
        faults = _Faults(
            jnp.where(~finite & (faults.not_finite == 0), step + 1, faults.not_finite),
            jnp.where(moved & (faults.infeasible == 0), step + 1, faults.infeasible),
        )
        shares = market.shares(feasible)
        return RunState(shares, market.fills(shares), (key, faults), state.mover)

    def _propose(self, loans: Array, key: PRNGKeyArray | None) -> Array:
        assert self.game is not None
        try:
            proposed = self.function(self.game, loans, key)
        except TypeError as error:
            if key is None and "PRNG key" in str(error):
                raise ValueError("This rule needs a key: pass key=jax.random.key(0).") from error
            raise
        if isinstance(proposed, tuple | dict | None):
            raise TypeError(f"step must return one allocation, not a {type(proposed).__name__}.")
        proposed = jnp.asarray(as_floats("The result of step", proposed, loans.dtype))
        if proposed.shape != loans.shape:
            raise ValueError(
                f"step must return an allocation of shape {loans.shape}, but returns one of shape "
                f"{proposed.shape}."
            )
        return proposed

    def succeeded(self, state: RunState) -> Bool[Array, ""]:
        return self.report(state).not_finite == 0

    def report(self, state: RunState) -> _Faults:
        return state.memory[1]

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
