"""What would it take to push the rate to some level, and how likely is that?

The method is adaptive importance sampling. A set of shocks is a *point*, and the points that take
the rate to the level form the *event*. A *route* is one part of the event, such as a large common
shock or the exit of three lenders.

1. `gauge.py` solves the market at a point, and measures its rate against the level.
2. `survey.py` uses plain draws to find the level's tail, and the shocks that matter.
3. `pilots.py` runs independent searches for routes, with `rays.py` and `chains.py`. Each search
   fits a distribution from `mixture.py` to what it finds.
4. `sampling.py` estimates the chance from draws of all the mixtures, and compares the searches.
5. `likeliest.py` finds the likeliest point of the event, and `result.py` holds the answer.
"""

import math
import sys
import warnings

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lendjax.arrays.tracing import runs_now
from lendjax.ensembles.memory import require_room
from lendjax.ensembles.run import checked_size
from lendjax.ensembles.shocked import Shocked
from lendjax.model.game import Game, edited
from lendjax.model.inputs.numbers import as_number, one_key, whole_number
from lendjax.model.shocks import Realisation, Shocks, squeeze
from lendjax.policy.reverse import pilots, sampling
from lendjax.policy.reverse.gauge import Gauge, as_realisation
from lendjax.policy.reverse.likeliest import Likeliest
from lendjax.policy.reverse.points import join
from lendjax.policy.reverse.rays import FARTHEST
from lendjax.policy.reverse.result import ReverseStress
from lendjax.policy.reverse.sampling import Estimate
from lendjax.policy.reverse.survey import Survey
from lendjax.progress import progress
from lendjax.solvers.base import Solver

_FEW = 50  # effective draws, below which the standard error itself is unreliable
_COMMON = 0.3  # a chance from which plain draws do as well as any
_LONE = 0.25  # warn if more than this share of the chance was found by one search alone
_SEARCH = 300  # about how many calls of the gauge the search takes, for the progress bar
_POINTS_HELD = 10_000  # the points in memory at a time, counting all copies
_NUMBERS_A_DRAW = 24  # memory for a draw's weights, including copies


def reverse_stress(
    game: Game,
    shocks: Shocks,
    rate: float,
    *,
    draws: int = 4000,
    key: PRNGKeyArray,
    solver: Solver | None = None,
) -> ReverseStress:
    """The chance that shocks take the market rate to `rate` or beyond, and the likeliest way.

    "Beyond" means above `rate` if that is at least the median, and otherwise below it. A rate
    within the solver's tolerance counts as reached. The chance comes from importance sampling,
    after a search of varying length, so this does not run inside `jit`, `vmap` or `grad`.

    Args:
        game: Today's market.
        shocks: The shocks that may hit it.
        rate: The market rate to ask about.
        draws: How many draws the chance rests on. The search makes others.
        key: Fixes the search and the draws.
        solver: As in `solve`.

    Raises:
        ValueError: If no shock was found to reach `rate`, or its chance is too small for a float.
            In float32, also if many draws are within the tolerance of `rate`, but not equal to it.

    Warns:
        RuntimeWarning: If the independent searches disagree, if a few draws carry all the weight,
            or if some draws could not be solved.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> found = lj.reverse_stress(game, lj.Shocks(), 3.5, key=jax.random.key(0))
    >>> found.withdrawn.tolist(), f"{found.probability:.0e}"
    ([True, False, True, False], '2e-03')
    """
    market, key = Shocked.of(game, shocks, solver, "reverse_stress"), one_key(key)
    draws = checked_size(whole_number("draws", draws, 2), "draws")
    if not runs_now((market, key, rate)):
        raise ValueError("reverse_stress runs a search that cannot be inside jit, vmap or grad.")
    rate, ceiling = float(as_number("rate", rate)), np.asarray(market.terms.r_max)
    if market.terms.stigma is not None:
        ceiling = ceiling + np.max(market.terms.stigma, initial=0)
    if not math.isfinite(rate):
        raise ValueError(f"rate must be finite, but is {rate}.")
    with np.errstate(over="ignore"):
        if ceiling.dtype.type(rate) > ceiling:
            raise ValueError(
                f"A market rate of {rate:g} is out of reach of any shock: no borrower pays more "
                f"than the ceiling{'' if game.stigma is None else ' and its stigma'}, {ceiling:g}."
            )
    require_room(_POINTS_HELD, {"points": jax.ShapeDtypeStruct((1 + sum(market.size),), float)})
    require_room(draws, {"weights": jax.ShapeDtypeStruct((_NUMBERS_A_DRAW,), float)})

    with progress("Searching", draws + _SEARCH * Gauge.width_for(market)) as advance:
        gauge = Gauge(market, rate, advance)
        survey = Survey.of(gauge, float(shocks.dropout), squeeze(shocks, game), draws, key)
        common = np.mean(survey.plain.measured.margin >= 0) >= _COMMON
        searches = [] if common else pilots.search(survey)
        seen = join(survey.plain, *(pilot.seen for pilot in searches))
        if (nearest := float(np.max(seen.measured.margin))) < 0:
            raise ValueError(
                f"A market rate of {rate:g} is out of reach of every shock that was tried, some of "
                f"{FARTHEST:g} standard deviations. The nearest was {gauge.rate_at(nearest):.6g}."
            )
        proposal = sampling.pooled(survey, searches)
        estimate = sampling.estimate(survey, proposal, draws)
        _check_estimate(estimate, rate, draws)
        story = Likeliest(gauge, survey.chance, survey.way, np.asarray(game.budgets))
        # With this margin, another solve of the same market finds it beyond the rate too.
        best = story.find(seen, sampling.centres(survey, proposal), clear=2 * gauge.slack)

    realisation = as_realisation(best.points.normals.astype(ceiling.dtype), best.points.flags)
    chance = math.exp(estimate.log_chance)
    budgets, demands = _amounts(market, realisation)
    return ReverseStress(
        rate=rate,
        tail="upper" if gauge.sign > 0 else "lower",
        probability=chance,
        standard_error=chance * estimate.relative_error,
        draws=draws,
        effective_draws=estimate.effective,
        failed=estimate.unknown,
        game=edited(game, budgets=budgets, demands=demands),
        market_rate=gauge.rate_at(float(best.measured.margin)),
        common_factor=float(realisation.factor),
        withdrawn=np.asarray(realisation.withdrawn),
        lender_shocks=np.asarray(realisation.lenders),
        borrower_shocks=np.asarray(realisation.borrowers),
    )


def _check_estimate(estimate: Estimate, rate: float, draws: int) -> None:
    if not estimate.effective:
        raise ValueError(
            f"Shocks can take the market rate to {rate:g}, but none of the {draws:,} draws did. "
            "Use more draws."
        )
    if estimate.log_chance < math.log(sys.float_info.min):
        raise ValueError(
            f"Shocks can take the market rate to {rate:g}, but with a chance below 1e-308, which "
            "no float can hold."
        )
    doubts = []
    if estimate.effective < _FEW:
        doubts.append(
            f"A few draws carry all the weight: the {draws:,} are worth {estimate.effective:.0f}. "
            "The chance and its error may both be far off. Use more draws."
        )
    if estimate.lone > _LONE:
        doubts.append(
            f"The independent searches disagree: {estimate.lone:.0%} of the chance lies on routes "
            "that only one of them found, so all may have missed others. The error is widened for "
            "this, but the chance may still be too small. Another key may find them."
        )
    if estimate.unknown:
        doubts.append(
            f"{estimate.unknown:,} of {draws:,} draws were invalid or did not converge. They count "
            "as not beyond the rate, so the chance may be too small."
        )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)


@jax.jit
def _amounts(market: Shocked, realisation: Realisation) -> tuple[Array, Array]:
    terms = market.under(realisation)
    return terms.budgets, terms.demands
