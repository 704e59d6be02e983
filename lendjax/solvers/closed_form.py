"""The equilibrium without frictions, in O(m + n) time per pass and memory."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.arrays.arithmetic import epsilon, total, trim
from lendjax.arrays.failure import shield
from lendjax.arrays.layout import Layout
from lendjax.arrays.rules import with_rule
from lendjax.arrays.tracing import loop
from lendjax.devices.batching import Load
from lendjax.model import checks
from lendjax.model.game import Game
from lendjax.model.terms import Terms
from lendjax.pickles import pickled_in
from lendjax.solvers.base import Attempt, Problem, Solver
from lendjax.solvers.solution import Outcome


@pickled_in("lendjax")
class ClosedForm(Solver):
    """The paper's formula, exact up to rounding. The default without frictions.

    One level R solves R + Σ_i min(c_i, R) = D. Lender i lends min(c_i, R), spread in proportion to
    the demands, and every borrower pays r_min + w R / D. A step is one pass over the budgets.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> round(float(lj.market_rate(game, lj.ClosedForm())), 3)
    1.85
    """

    def require(self, game: Game) -> None:
        if game.has_frictions:
            raise ValueError(
                "ClosedForm solves only games without frictions, but this one has costs, limits, "
                "links, tiers or stigma. Use Newton, which is the default for it."
            )

    def load(self, layout: Layout) -> Load:
        return Load(max(layout.shape), "formula")

    def attempt(self, problem: Problem, rate_only: bool) -> Attempt:
        found, outcome = _solve_exactly(problem.terms, problem.stop.max_steps)
        return found.with_derivatives(outcome, problem.terms, rate_only)


def _solve_exactly(game: Terms, max_steps: Int[Array, ""]) -> tuple[Attempt, Outcome]:
    # Checking each bank would take as long as the solve. Instead, an invalid amount becomes NaN,
    # which shows in the level.
    fixed = lax.stop_gradient(game)
    demand = total(checks.faults_as_nan("demands", fixed.demands))
    level, steps, ended = _find_level(
        checks.faults_as_nan("budgets", fixed.budgets), demand, max_steps
    )
    valid = checks.usable(demand) & checks.usable(fixed.r_max - fixed.r_min) & ~jnp.isnan(level)
    game = shield(game, valid)

    # A budget that falls short only by rounding error does not bind.
    binding = game.budgets < level * (1 - 8 * epsilon(level))
    level, demand = with_rule((level, demand), (game.budgets, game.demands, binding), _follow)
    width = game.r_max - game.r_min
    position = level / demand
    rate = game.r_min + width * position
    lent = jnp.where(binding, game.budgets, trim(level, game.budgets))
    volume, mix = total(lent), game.demands / demand
    outcome = Outcome(
        market_rate=jnp.where(level < demand, rate, rate + lax.stop_gradient(game.r_max - rate)),
        rates=jnp.where(game.demands > 0, rate, game.r_max),
        lent=lent,
        borrowed=volume * mix,
        volume=volume,
        utilities=width * position * lent,
        shadow_prices=jnp.where(binding, width * (position - lent / demand), 0),
        loans=None,
        mix=mix,
    )
    residual = lax.stop_gradient(jnp.abs(level + volume - demand) / demand)
    return Attempt.of(outcome, residual, steps, done=ended, valid=valid, finite=valid), outcome


def _find_level(
    budgets: Float[Array, " m"], demand: Float[Array, ""], max_steps: Int[Array, ""]
) -> tuple[Array, Array, Array]:
    """Solve for R by Newton's method from below. The equation is piecewise linear, so it ends."""

    def sharers(level: Array) -> Array:
        return 1 + total((budgets > level).astype(demand.dtype))

    def step(state: tuple) -> tuple:
        level, count, _, steps = state
        better = (demand - total(jnp.where(budgets > level, 0, budgets))) / count
        better = jnp.maximum(better, level)
        return better, sharers(better), count, steps + 1

    level = demand / (budgets.size + 1)
    level, count, before, steps = loop(
        lambda state: (state[1] < state[2]) & (state[3] < max_steps),
        step,
        (level, sharers(level), demand + jnp.inf, jnp.int32(0)),
        (budgets, max_steps),
    )
    return level, steps, count == before


def _follow(found: tuple, inputs: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The tangents of R and D. This is the rule of `derivative.py` for a single common rate."""
    (*_, binding), (d_budgets, d_demands, _) = inputs, tangents
    d_demand = jnp.sum(d_demands)
    sharers = 1 + total((~binding).astype(d_demand.dtype))
    d_level = (d_demand - jnp.sum(jnp.where(binding, d_budgets, 0))) / sharers
    return d_level, d_demand
