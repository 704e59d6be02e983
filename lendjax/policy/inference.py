"""Find the game whose equilibrium is a set of observed loans and rates.

This is how merger analysis calibrates a Cournot market. A borrower's rate and total give its
demand, and each lender's optimality condition then gives the cost of its loan:

    d_j = w S_j / (r_max − r_j),    k_ij = r_j − r_min − w s_ij / d_j.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from lendjax.arrays.arithmetic import epsilon
from lendjax.arrays.tracing import is_traced
from lendjax.devices.placement import beside
from lendjax.model import checks
from lendjax.model.batches import with_batch
from lendjax.model.game import Game, as_allocation, pairs_of, size_of
from lendjax.model.inputs import labels, networks
from lendjax.model.inputs.numbers import Numbers, as_floats, precision_of
from lendjax.model.links import Links

# Lenders that cannot earn the floor may trade below it. A rate that is more than this many widths
# below is far more likely to be in another unit than the corridor.
_WIDTHS_BELOW = 2
_ROUNDINGS = 64  # a budget or a limit may be exceeded by this many rounding errors


def infer(
    loans: Numbers,
    rates: Numbers,
    r_min: Numbers,
    r_max: Numbers,
    *,
    links: Links | None = None,
    budgets: Numbers | None = None,
    limits: Numbers | None = None,
) -> Game:
    """The game whose equilibrium is these loans and rates. It is batched and differentiable.

    Its demands and costs are inferred. A pair that did not trade is closed, and a borrower that got
    nothing has no demand. Where a budget or a limit was reached, the cost found includes its shadow
    price, so it is an upper bound on the true cost.

    Args:
        loans: Who lent how much: `(..., m, n)`, one per link, or a SciPy sparse matrix.
        rates: What each borrower paid, `(..., n)`. That of one without loans is ignored.
        r_min: The corridor's floor at the time, `(...)`.
        r_max: Its ceiling, `(...)`.
        links: The pairs that `loans` lists.
        budgets: The most that each lender could have lent. By default there is no bound.
        limits: The most that each pair could have traded. By default there is no bound.

    Raises:
        ValueError: If a rate is at or above the ceiling, or over two widths below the floor, or if
            the loans break a budget or a limit. Inside `jit`, the game is invalid instead.

    >>> import lendjax as lj
    >>> game = lj.infer([[3.0, 1.0], [1.0, 0.0]], [2.0, 2.5], r_min=1.0, r_max=3.0)
    >>> game.demands.tolist(), game.costs.tolist()
    ([8.0, 4.0], [[0.25, 1.0], [0.75, 0.0]])
    """
    given = {"loans": loans, "rates": rates, "r_min": r_min, "r_max": r_max}
    given |= {k: v for k, v in {"budgets": budgets, "limits": limits}.items() if v is not None}
    bounds, loans, rates = _converted(given, links)
    fields, faults = _inferred(bounds, loans, rates)
    if is_traced(fields):
        fields["demands"] = jax.numpy.where(
            faults.any(-1, keepdims=True), np.nan, fields["demands"]
        )
    return beside(bounds.replace(**fields), list(given.values()))


def _converted(given: dict, links: Links | None) -> tuple[Game, Any, Any]:
    """A game with the corridor and the bounds, which checks them, and the loans and the rates."""
    lenders = 0 if links is None else int(links.lenders.max(initial=0)) + 1
    if networks.is_scipy(matrix := given["loans"]):
        listed, links = networks.from_scipy({"limits": matrix}, links, matrix.shape)
        given, lenders = given | {"loans": listed["limits"]}, matrix.shape[0]
    if links is not None and links.several_lines:
        raise ValueError("infer needs one loan for each pair. Add up the loans of a pair's lines.")
    pair = ("lenders", "borrowers") if links is None else ("links",)
    roles = {"loans": pair, "limits": pair, "rates": ("borrowers",), "budgets": ("lenders",)}
    given = labels.aligned(given, roles | {"r_min": (), "r_max": ()})
    dtype = precision_of(*given.values())
    loans, rates = (as_floats(name, given.pop(name), dtype) for name in ("loans", "rates"))
    if loans.ndim < len(pair) or not rates.ndim:
        raise ValueError(
            f"loans must be {' by '.join(pair)} and rates one per borrower, but their shapes are "
            f"{loans.shape} and {rates.shape}."
        )
    given.setdefault("budgets", np.full(lenders or loans.shape[-2], np.inf, dtype))
    bounds = Game(demands=np.ones(rates.shape, dtype), links=links, **given)
    return bounds, as_allocation(bounds, loans, "loans")[0], rates


def _inferred(bounds: Game, loans: Any, rates: Any) -> tuple[dict, Array]:
    """The inferred fields, and a mask of each game's faults. Outside `jit`, a fault raises."""
    known = bounds.budgets, bounds.r_min, bounds.r_max, bounds.limits, loans, rates
    xp, pairs = networks.library(known), pairs_of(bounds)
    budgets, r_min, r_max, limits, loans, rates = known if xp is not np else jax.device_get(known)
    batch = np.broadcast_shapes(bounds.batch_shape, loans.shape[: -len(pairs)])
    floor, ceiling = (xp.broadcast_to(x, batch)[..., None] for x in (r_min, r_max))
    loans, rates = with_batch(loans, batch, len(pairs)), with_batch(rates, batch, 1)
    limits = xp.broadcast_to(np.inf if limits is None else limits, loans.shape)

    banks = _Banks(bounds)
    lent, borrowed, width = banks.total(loans, 0), banks.total(loans, 1), ceiling - floor
    allowed = 1 + _ROUNDINGS * epsilon(loans)
    unexplained = (borrowed > 0) & ~explained(rates, floor, ceiling)
    infeasible = ~((loans >= 0) & (loans <= allowed * limits))
    overspent = lent > allowed * xp.broadcast_to(budgets, lent.shape)
    if xp is np:
        checks.require("loans", loans, ~infeasible, "zero or more, and within the limits")
        checks.require("lent", lent, ~overspent, "within the budgets")
        _require_explained(unexplained, rates, floor, ceiling, borrowed)

    usable = (borrowed > 0) & ~unexplained
    rates = xp.where(usable, rates, floor)
    markups = banks.spread((ceiling - rates) / xp.where(usable, borrowed, 1)) * loans
    fields = {
        "demands": xp.where(usable, width * borrowed / (ceiling - rates), 0),
        "costs": xp.where(loans > 0, banks.spread(rates - floor) - markups, 0),
        "limits": xp.where(loans > 0, limits, 0).astype(loans.dtype),
    }
    faults = unexplained, overspent, infeasible.reshape(*batch, -1)
    return fields, xp.concatenate(faults, axis=-1)


def _require_explained(
    unexplained: np.ndarray, rates: Any, floor: Any, ceiling: Any, borrowed: np.ndarray
) -> None:
    if not (traded := np.asarray(borrowed.any(axis=-1))).all():
        game = checks.game_name(checks.first(~traded))
        raise ValueError(f"Nothing was lent in {game}, so there is nothing to infer it from.")
    if not unexplained.any():
        return
    at = checks.first(unexplained)
    rate, low, high = rates[at], floor[at[:-1]][0], ceiling[at[:-1]][0]
    raise ValueError(
        f"The corridor from {low:g} to {high:g} cannot explain the rate of {rate:g} that borrower "
        f"{at[-1]} of {checks.game_name(at[:-1])} paid. {why_unexplained(rate, high)}"
    )


def explained(rates: Any, floor: Any, ceiling: Any) -> Any:
    """Whether a borrower with loans could pay each rate in that corridor."""
    return (rates < ceiling) & (rates >= floor - _WIDTHS_BELOW * (ceiling - floor))


def why_unexplained(rate: float, ceiling: float) -> str:
    """The reason that a rate is refused, and what to look at."""
    if np.isnan(rate):
        return "A borrower with loans needs a rate."
    if rate >= ceiling:
        return (
            "A borrower with loans pays less than the ceiling. Check the corridor and the unit of "
            "the rates, or raise the ceiling by the borrowers' stigma."
        )
    return "It is over two widths below the floor. Are the rates in the corridor's unit?"


class _Banks:
    """Sums and spreads over the pairs of a batch, as the user holds them."""

    def __init__(self, game: Game) -> None:
        self._links, self._size = game.links, size_of(game)

    def total(self, loans: Any, side: int) -> Any:
        """Each lender's total if `side` is zero, and each borrower's if it is one."""
        if self._links is None:
            return loans.sum(axis=-1 - side)
        banks = (self._links.lenders, self._links.borrowers)[side]
        return networks.summed(loans, banks, self._size[side])

    def spread(self, of_borrowers: Any) -> Any:
        """Give each pair the value of its borrower."""
        if self._links is None:
            return of_borrowers[..., None, :]
        return of_borrowers[..., self._links.borrowers]
