"""Market power: how much of the rate it explains, and what it costs.

`spread.py` splits the rate, `conduct.py` finds the competitive and the collusive market,
`certificate.py` bounds their error, and `merger.py` joins lenders.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lendjax.arrays.arithmetic import ratio, trim
from lendjax.arrays.failure import mark
from lendjax.arrays.tracing import is_traced
from lendjax.model.batches import Batched
from lendjax.model.framework import mean_stigma
from lendjax.model.game import Game
from lendjax.model.terms import Terms, harmless_unless
from lendjax.pickles import pickled_in
from lendjax.policy.power.conduct import DEMAND_SHARES, benchmark, stop_for
from lendjax.policy.power.spread import Decomposition, split
from lendjax.solvers.api import solve
from lendjax.solvers.base import Stop
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.prepare import prepare
from lendjax.solvers.run import run
from lendjax.solvers.solution import Solution
from lendjax.text import aligned, span

_ROWS = {
    "competition": ("competitive_rate", "competitive_volume", "competitive_surplus"),
    "equilibrium": ("market_rate", "volume", "surplus"),
    "cartel": ("cartel_rate", "cartel_volume", "cartel_surplus"),
}


def decompose(game: Game) -> Decomposition:
    """The parts of the market rate's spread over the floor, for each game in a batch.

    They are differentiable in every field of `game`. A game that fails gives NaN inside `jit`.

    Args:
        game: One game or a batch.

    Raises:
        ConvergenceError: If a game did not converge.

    >>> import lendjax as lj
    >>> parts = lj.decompose(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> round(float(parts.markup), 3), round(float(parts.budgets), 3)
    (0.724, 0.126)
    """
    parts = run(_decompose, prepare(check(game)))
    if not is_traced(parts) and np.isnan(jax.device_get(parts.hhi)).any():
        solve(game)  # this raises, with the cause
    return parts


def _decompose(driver: Driver, terms: Terms) -> Decomposition:
    return split(driver.layout, terms, driver.solve(terms))


@pickled_in("lendjax")
class MarketPower(Batched, eqx.Module):
    """The equilibrium beside competition and a cartel. Figures are NaN unless `converged`.

    A surplus is the lenders' utilities plus the borrowers' gain, as a rate times an amount.

    Attributes:
        market_rate: The equilibrium's market rate.
        volume: The equilibrium's volume.
        surplus: The equilibrium's surplus.
        competitive_rate: The market rate if lenders take rates as given.
        competitive_volume: The volume in that market.
        competitive_surplus: The surplus in that market.
        cartel_rate: The market rate if lenders maximise the sum of their utilities.
        cartel_volume: The volume under that cartel.
        cartel_surplus: The surplus under that cartel.
        efficiency: `surplus` over `competitive_surplus`, the greatest there can be. It lies between
            2/3 and 1, and is 1 if there is nothing to gain.
        converged: Whether the rates are certified to be within the tolerance.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> round(float(lj.market_power(game).efficiency), 2)
    0.92
    """

    market_rate: Float[Array, "*batch"]
    volume: Float[Array, "*batch"]
    surplus: Float[Array, "*batch"]
    competitive_rate: Float[Array, "*batch"]
    competitive_volume: Float[Array, "*batch"]
    competitive_surplus: Float[Array, "*batch"]
    cartel_rate: Float[Array, "*batch"]
    cartel_volume: Float[Array, "*batch"]
    cartel_surplus: Float[Array, "*batch"]
    efficiency: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes; `()` for one game."""
        return self.converged.shape

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.converged):
            return eqx.tree_pformat(self)
        host = jax.device_get(self)
        rows = [["", "market rate", "volume", "total surplus"]]
        rows += [[name, *(span(getattr(host, x)) for x in row)] for name, row in _ROWS.items()]
        count, failed = host.converged.size, np.count_nonzero(~host.converged)
        lines = [
            f"Market power in {count:,} games" if self.batch_shape else "Market power",
            *aligned(rows),
            f"The equilibrium's efficiency is {span(np.asarray(host.efficiency), '.2%')}.",
        ]
        if failed:
            lines.append(f"{failed:,} of {count:,} did not converge. Raise max_steps or tol.")
        return "\n".join(lines)


def market_power(
    game: Game, *, tol: float | None = None, max_steps: int | None = None
) -> MarketPower:
    """The market under perfect competition and under a cartel, for each game in a batch.

    Args:
        game: One game or a batch.
        tol: The error allowed in the two rates, over the corridor's width. The default is 1e-6 in
            float64 and 1e-3 in float32. Without frictions the rates are exact.
        max_steps: The most proximal steps for each of the two. The default is 20,000.

    Raises:
        NotImplementedError: If it is differentiated and the game has frictions.

    >>> import lendjax as lj
    >>> power = lj.market_power(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> float(power.competitive_rate), float(power.cartel_rate)
    (1.0, 2.5)
    """
    prepared, stop = prepare(check(game)), stop_for(game, tol, max_steps)
    if game.has_frictions:
        prepared = prepared._replace(terms=_without_derivative(prepared.terms))
    return run(_power, prepared, stop)


def _power(driver: Driver, stop: Stop, given: Terms) -> MarketPower:
    equilibrium = driver.solve(given)
    terms = harmless_unless(equilibrium.converged, given)

    def under(share: Array) -> tuple[tuple[Array, ...], Array]:
        found = benchmark(driver, terms, equilibrium, share, stop)
        return _figures(terms, found), found.converged

    # One loop over the two, so that the solver is compiled once.
    shares = jnp.array([*DEMAND_SHARES.values()], terms.demands.dtype)
    both, certified = lax.map(under, shares)
    competitive, cartel = ([figure[k] for figure in both] for k in (0, 1))
    today = _figures(terms, equilibrium)
    surplus, greatest = today[-1], competitive[-1]
    efficiency = jnp.where(greatest > 0, ratio(trim(surplus, greatest), greatest), 1)
    converged = jnp.all(certified)
    figures = mark((*today, *competitive, *cartel, efficiency), given, void=~converged)
    return MarketPower(*figures, converged)  # type: ignore[call-arg]


def _figures(terms: Terms, solution: Solution) -> tuple[Array, ...]:
    """The market rate, the volume and the total surplus; zeros if the solve failed."""
    found = solution.market_rate, solution.volume, jnp.sum(solution.utilities)
    rate, volume, utility = (jnp.where(solution.converged, x, 0) for x in found)
    top = terms.r_max
    if terms.stigma is not None:
        top += mean_stigma(terms.stigma, jnp.where(solution.converged, solution.borrowed, 0))
    return rate, volume, utility + (top - rate) * volume / 2


@jax.custom_jvp
def _without_derivative(terms: Terms) -> Terms:
    return terms


@_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple[Terms, Terms]:
    raise NotImplementedError(
        "market_power cannot be differentiated for a game with frictions, tiers or stigma, since "
        "who lends to whom need not be unique under competition or a cartel. Take differences of "
        "two calls, or differentiate decompose(game).markup."
    )
