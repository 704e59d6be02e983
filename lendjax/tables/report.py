"""A solution as labelled DataFrames."""

from collections.abc import Mapping
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from jaxtyping import Array

from lendjax.model.game import Game
from lendjax.policy.sensitivity import solve_with_slopes
from lendjax.solvers.solution import Solution, Status
from lendjax.tables.markets import Markets, numbered, require_room


def frames(markets: Markets | Game, solution: Solution) -> "Report":
    """Label `solution`, which solves `markets.game`, and add the rate's derivatives.

    A plain `Game` will do: its banks, and the markets of a batch, are then numbered from 0.

    >>> import lendjax as lj
    >>> banks = pd.DataFrame({"bank": ["A", "B", "C"], "position": [10, 1, -6]})
    >>> market = lj.tables.read(banks, r_min=1, r_max=4)
    >>> frames(market, lj.solve(market.game)).lenders["lent"].tolist()
    [2.5, 1.0]
    """
    markets = numbered(markets) if isinstance(markets, Game) else markets
    game = markets.game
    if (solution.lent.shape, solution.rates.shape) != (game.budgets.shape, game.demands.shape):
        raise ValueError("The solution has other shapes than the game of these markets.")
    if solution._links != game.links:
        raise ValueError("The solution has other links than the game of these markets.")
    own, slopes = solve_with_slopes(game)
    apart = np.abs(own.market_rate - solution.market_rate) > 1e-3 * (game.r_max - game.r_min)
    if np.any(apart & solution.converged):
        raise ValueError(
            "The solution is not that of markets.game. To label another game's, pass "
            "dataclasses.replace(markets, game=that_game)."
        )
    return Report(markets, solution, slopes)


class Report:
    """Four DataFrames, each built when it is first read. In a batch, all start with `market`."""

    def __init__(self, markets: Markets, solution: Solution, slopes: Mapping[str, Array]) -> None:
        self._markets, self._solution = markets, solution
        self._slopes = {name: self._batched(value) for name, value in slopes.items()}
        single = markets.labels is None
        self._lenders = [markets.lenders] if single else markets.lenders
        self._borrowers = [markets.borrowers] if single else markets.borrowers

    @cached_property
    def market(self) -> pd.DataFrame:
        """A row per market, or per date of a history."""
        game, solution, get = self._markets.game, self._solution, self._batched
        demands = get(game.demands)
        columns = {
            "r_min": get(game.r_min),
            "r_max": get(game.r_max),
            "market_rate": get(solution.market_rate),
            "volume": get(solution.volume),
            "demand": demands.sum(axis=1),
            "unmet_demand": self._unmet.sum(axis=1),
            "lenders": list(map(len, self._lenders)),
            "borrowers": list(map(len, self._borrowers)),
            "constrained_lenders": self._constrained.sum(axis=1),
            "netted": np.atleast_1d(self._markets.netted),
            "d_rate_d_r_min": self._slopes["r_min"],
            "d_rate_d_r_max": self._slopes["r_max"],
            "converged": get(solution.status) == Status.CONVERGED,
        }
        if (history := self._markets.history) is None:
            return self._labelled(np.arange(len(demands)), columns)
        places = history.to_numpy()
        daily = {name: np.asarray(values)[places] for name, values in columns.items()}
        return self._labelled(places, {"date": history.index.strftime("%Y-%m-%d"), **daily})

    @cached_property
    def lenders(self) -> pd.DataFrame:
        """A row per lender. `d_rate_d_budget` is what one more unit does to the market rate."""
        get = self._batched
        return self._banks(
            self._lenders,
            budget=get(self._markets.game.budgets),
            lent=get(self._solution.lent),
            constrained=self._constrained,
            utility=get(self._solution.utilities),
            shadow_price=get(self._solution.shadow_prices),
            d_rate_d_budget=self._slopes["budgets"],
        )

    @cached_property
    def borrowers(self) -> pd.DataFrame:
        """A row per borrower. `d_rate_d_demand` is what one more unit does to the market rate."""
        get = self._batched
        return self._banks(
            self._borrowers,
            demand=get(self._markets.game.demands),
            borrowed=get(self._solution.borrowed),
            unmet_demand=self._unmet,
            rate=get(self._solution.rates),
            d_rate_d_demand=self._slopes["demands"],
        )

    @cached_property
    def loans(self) -> pd.DataFrame:
        """A row per pair of banks that trades."""
        links = self._markets.game.links
        if links is None:
            pairs = self._solution.lent.size * self._solution.rates.shape[-1]
            require_room(pairs, "possible loans to list", "Leave the loans out with --no-loans.")
        allocation = self._batched(self._solution.allocation)
        batch, *ends = traded = np.nonzero(allocation > 0)
        lender, borrower = (
            ends if links is None else (links.lenders[ends[0]], links.borrowers[ends[0]])
        )

        def named(names: list[list[str]], places: np.ndarray) -> pd.Series:
            starts = np.cumsum([0, *map(len, names)])
            return _column(list(chain(*names))).take(starts[batch] + places)

        columns = {
            "lender": named(self._lenders, lender),
            "borrower": named(self._borrowers, borrower),
            "amount": allocation[traded],
            "rate": self._batched(self._solution.rates)[batch, borrower],
        }
        return self._labelled(batch, columns)

    @cached_property
    def _constrained(self) -> np.ndarray:
        budgets, lent = map(self._batched, (self._markets.game.budgets, self._solution.lent))
        slack = 1e-9 if budgets.dtype == np.float64 else 1e-5
        return (budgets > 0) & (lent >= budgets * (1 - slack))

    @cached_property
    def _unmet(self) -> np.ndarray:
        get = self._batched
        return np.maximum(get(self._markets.game.demands) - get(self._solution.borrowed), 0)

    def _batched(self, values: Array) -> np.ndarray:
        return np.asarray(values)[None] if self._markets.labels is None else np.asarray(values)

    def _banks(self, names: list[list[str]], **padded: np.ndarray) -> pd.DataFrame:
        width = next(iter(padded.values())).shape[1]
        real = np.arange(width)[None] < np.array(list(map(len, names)))[:, None]
        columns = {name: values[real] for name, values in padded.items()}
        banks = _column(list(chain(*names)))
        return self._labelled(np.nonzero(real)[0], {"bank": banks, **columns})

    def _labelled(self, batch: np.ndarray, columns: dict) -> pd.DataFrame:
        labels = self._markets.labels
        front = {} if labels is None else {"market": _column(labels).take(batch)}
        return pd.DataFrame(front | columns)


def _column(names: list) -> pd.api.extensions.ExtensionArray | np.ndarray:
    return (
        np.array(names)
        if names and isinstance(names[0], int)
        else pd.Series(names, dtype="str").array
    )
