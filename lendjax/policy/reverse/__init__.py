"""What would it take to push the rate to some level, and how likely is that?"""

import math
import sys
import warnings

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lendjax.ensembles.memory import require_room
from lendjax.ensembles.run import checked_size
from lendjax.ensembles.shocked import Shocked
from lendjax.kernels.tracing import runs_now
from lendjax.model.game import Game, edited
from lendjax.model.inputs import as_number, one_key, whole_number
from lendjax.model.shocks import Scenario, Shocks, squeeze
from lendjax.policy.reverse import sampling
from lendjax.policy.reverse.gauge import Gauge, as_scenario, normals_of
from lendjax.policy.reverse.likeliest import Likeliest
from lendjax.policy.reverse.points import Seen, heading
from lendjax.policy.reverse.rays import FARTHEST
from lendjax.policy.reverse.result import ReverseStress
from lendjax.policy.reverse.sampling import Estimate, Sampler
from lendjax.progress import progress
from lendjax.solvers.base import Solver

_FEW = 50  # effective draws, below which the standard error itself is unreliable
_COMMON = 0.3  # a chance from which plain draws do as well as any
_SEARCH = 6500  # about as many markets are solved besides the draws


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

    The tail is the upper or the lower one, as `rate` lies from the median. The chance comes from
    importance sampling, after a search of 6,000 to 18,000 more markets. That search decides its own
    length, so this does not run inside `jit`, `vmap` or `grad`.

    Raises:
        ValueError: If no shock was found to reach `rate`, or its chance is too small for a float.

    Warns:
        RuntimeWarning: If a few draws carry all the weight, or some could not be solved.

    >>> game = Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> found = reverse_stress(game, Shocks(), 3.5, key=jax.random.key(0))
    >>> found.withdrawn.tolist(), f"{found.probability:.0e}"
    ([True, False, True, False], '2e-03')
    """
    market, key = Shocked.of(game, shocks, solver, "reverse_stress"), one_key(key)
    draws = checked_size(whole_number("draws", draws, 2), "draws")
    if not runs_now((market, key, rate)):
        raise ValueError("reverse_stress runs a search that cannot be inside jit, vmap or grad.")
    rate, ceiling = float(as_number("rate", rate)), np.asarray(market.terms.r_max)
    if not math.isfinite(rate):
        raise ValueError(f"rate must be finite, but is {rate}.")
    with np.errstate(over="ignore"):
        if ceiling.dtype.type(rate) > ceiling:
            raise ValueError(
                f"A market rate of {rate:g} is out of reach of any shock: no borrower pays more "
                f"than the ceiling, {ceiling:g}."
            )
    normals, lenders = 1 + sum(market.size), market.size[0]
    held = jax.ShapeDtypeStruct((6 * (normals + lenders),), ceiling.dtype)  # in several copies
    require_room(sampling.LARGE_ROUND, {"points": held})

    with progress("Searching", draws + _SEARCH) as advance:
        gauge = Gauge(market, rate, advance)
        sampler = Sampler(gauge, (normals, lenders), ceiling.dtype.type(shocks.dropout), key)
        share, plain = _plain_share(gauge, sampler, draws)
        way = gauge.sign * normals_of(squeeze(shocks, game)).astype(ceiling.dtype)
        way = np.asarray(heading(way))
        proposal, seen = sampler.untilted, plain
        if share < _COMMON:
            proposal, seen = sampler.adapt(plain, way, _leans(plain, gauge.sign))
        if (nearest := float(np.nanmax(seen.readings.margin))) < 0:
            raise ValueError(
                f"A market rate of {rate:g} is out of reach of every shock that was tried, some of "
                f"{FARTHEST:g} standard deviations. The nearest was {gauge.rate_at(nearest):.6g}."
            )
        estimate = sampler.estimate(gauge.margins, proposal, draws)
        _vouch(estimate, rate, draws)
        search = Likeliest(gauge, float(shocks.dropout), way, np.asarray(game.budgets))
        best = search.find(seen, gauge.clear)

    scenario, chance = as_scenario(best.points), math.exp(estimate.log_chance)
    budgets, demands = _amounts(market, scenario)
    return ReverseStress(
        rate=rate,
        tail="upper" if gauge.sign > 0 else "lower",
        probability=chance,
        standard_error=chance * estimate.relative_error,
        draws=draws,
        effective_draws=estimate.effective,
        failed=estimate.unknown,
        game=edited(game, budgets=budgets, demands=demands),
        market_rate=gauge.rate_at(float(best.readings.margin)),
        common_factor=float(scenario.factor),
        withdrawn=np.asarray(scenario.withdrawn),
        lender_shocks=np.asarray(scenario.lenders),
        borrower_shocks=np.asarray(scenario.borrowers),
    )


def _plain_share(gauge: Gauge, sampler: Sampler, most: int) -> tuple[float, Seen]:
    """Turn the gauge to the tail in which its rate lies, and give that tail's rough chance."""
    above = solved = tried = 0
    while not tried or (tried < most and abs(2 * above - solved) < 4 * math.sqrt(solved)):
        seen = sampler.round(sampler.untilted.mixture)
        margins = seen.readings.margin
        above += int(np.sum(margins > 2 * gauge.slack))
        solved, tried = solved + int(np.sum(~np.isnan(margins))), tried + margins.size
    if not solved:
        raise ValueError("No draw could be solved. Lower the volatility, or use float64.")
    if 2 * above > solved:
        gauge.sign = -1
        seen = gauge(seen.points)
    return float(np.mean(seen.readings.margin >= 0)), seen


def _leans(plain: Seen, sign: int) -> np.ndarray:
    """How much each lender's withdrawal usually helps; and the same with all of one sign.

    Far out, even the smallest lender may have to go, and one whose exit usually lowers the rate.
    """
    effects = np.nan_to_num(plain.readings.effects).mean(axis=0)
    effects /= np.abs(effects).max() or 1
    return np.stack([effects, sign * np.abs(effects)]) + sign / 100


def _vouch(estimate: Estimate, rate: float, draws: int) -> None:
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
    doubts = {
        f"A few draws carry all the weight: the {draws:,} are worth {estimate.effective:.0f}. The "
        "chance and its error may both be far off. Use more draws.": estimate.effective < _FEW,
        f"{estimate.unknown:,} of {draws:,} draws were invalid or did not converge. They count as "
        "not beyond the rate, so the chance may be too small.": estimate.unknown,
    }
    for doubt in filter(doubts.get, doubts):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)


@jax.jit
def _amounts(market: Shocked, scenario: Scenario) -> tuple[Array, Array]:
    terms = market.under(scenario)
    return terms.budgets, terms.demands
