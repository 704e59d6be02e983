"""A solution as labelled DataFrames."""

from collections.abc import Mapping
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from jaxtyping import Array

from lendjax.model.game import Game
from lendjax.model.inputs.networks import by_pair
from lendjax.model.named import Markets, require_room
from lendjax.pickles import pickled_in
from lendjax.policy.power.spread import Decomposition
from lendjax.policy.sensitivity import solve_with_slopes
from lendjax.solvers.solution import Solution, Status
from lendjax.tables.labelled import Labelled, column
from lendjax.tables.markets import numbered, with_game


def frames(markets: Markets | Game, solution: Solution | Game) -> "Report":
    """A solution as tables with the banks' names, and with the rate's derivatives.

    Args:
        markets: What `read` returned. A plain `Game` will do: its banks, and the markets of a
            batch, are then numbered from 0.
        solution: The solution of `markets.game`. Or a changed game of the same banks, which is then
            solved.

    >>> import pandas as pd
    >>> import lendjax as lj
    >>> banks = pd.DataFrame({"bank": ["A", "B", "C"], "position": [10, 1, -6]})
    >>> market = lj.tables.read(banks, r_min=1, r_max=4)
    >>> lj.tables.frames(market, lj.solve(market.game)).lenders["lent"].tolist()
    [2.5, 1.0]
    >>> lj.tables.frames(market, lj.merge(market.game, [0, 1])).lenders["lent"].tolist()
    [3.0, 0.0]
    """
    markets = numbered(markets) if isinstance(markets, Game) else markets
    if isinstance(solution, Game):
        return Report(with_game(markets, solution), *solve_with_slopes(solution))
    game, remedy = markets.game, "To label another game, pass it in place of its solution."
    if (solution.lent.shape, solution.rates.shape) != (game.budgets.shape, game.demands.shape):
        raise ValueError("The solution has other shapes than the game of these markets.")
    if solution._links != game.links:
        raise ValueError(f"The solution has other links than the game of these markets. {remedy}")
    own, parts, slopes = solve_with_slopes(game)
    apart = np.abs(own.market_rate - solution.market_rate) > 1e-3 * (game.r_max - game.r_min)
    if np.any(apart & solution.converged):
        raise ValueError(f"The solution is not that of markets.game. {remedy}")
    return Report(markets, solution, parts, slopes)


@pickled_in("lendjax.tables")
class Report(Labelled):
    """Four DataFrames, each built when it is first read. In a batch, all start with `market`.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> report = lj.tables.frames(game, lj.solve(game))
    >>> report.borrowers["rate"].round(3).tolist()
    [1.85, 1.85]
    """

    def __init__(
        self,
        markets: Markets,
        solution: Solution,
        parts: Decomposition,
        slopes: Mapping[str, Array],
    ) -> None:
        super().__init__(markets, solution, parts)
        self._slopes = {name: self._batched(value) for name, value in slopes.items()}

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
            **self._price_columns(),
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
            require_room(pairs, "possible loans to list", "Commands skip them with --no-loans.")
        allocation, links = by_pair(self._batched(self._solution.allocation), links)
        batch, *ends = traded = np.nonzero(allocation > 0)
        lender, borrower = (
            ends if links is None else (links.lenders[ends[0]], links.borrowers[ends[0]])
        )

        def at(places: np.ndarray, names: list[list[str]]) -> np.ndarray:
            return np.cumsum([0, *map(len, names)])[batch] + places

        columns = {}
        sides = ("lender", lender, self._lenders), ("borrower", borrower, self._borrowers)
        for side, places, names in sides:
            columns[side] = column(list(chain(*names))).take(at(places, names))
            if self._markets.names is not None:
                columns[f"{side}_label"] = self._labels(names).take(at(places, names))
        columns["amount"] = allocation[traded]
        columns["rate"] = self._batched(self._solution.rates)[batch, borrower]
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
