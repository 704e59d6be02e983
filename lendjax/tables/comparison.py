"""Two games of the same banks, before and after a change."""

import numpy as np
import pandas as pd

from lendjax.model.formulas import funding_cost
from lendjax.model.game import Game, require_game
from lendjax.model.named import Markets
from lendjax.policy.power.outcome import outcome
from lendjax.policy.power.spread import Conduct
from lendjax.tables.labelled import Labelled
from lendjax.tables.markets import numbered, with_game
from lendjax.text import PARTS, aligned, amount, some, titled

_CASES = "before", "after"


def compare(
    before: Markets | Game, after: Markets | Game, *, conduct: Conduct = "cournot"
) -> "Comparison":
    """Solve two games of the same banks, and put them side by side. Rates are in percent a year.

    Args:
        before: The markets as they were read. The banks of a plain `Game` are numbered from 0.
        after: A changed game with the same axes, or other markets with the same names.
        conduct: How lenders behave afterwards. `"competitive"` ones take rates as given, and a
            `"cartel"` colludes.

    Raises:
        ValueError: If the two have other banks, or amounts in other units.

    >>> import lendjax as lj
    >>> game = Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> compare(game, lj.merge(game, [0, 2])).market["market_rate"].round(3).tolist()
    [1.85, 2.275]
    """
    for game in (before, after):
        require_game(game.game if isinstance(game, Markets) else game)
    if isinstance(before, Game):
        before = numbered(before) if isinstance(after, Game) else with_game(after, before)
    if isinstance(after, Game):
        after = with_game(before, after)
    if before.unit and after.unit and before.unit != after.unit:
        raise ValueError(f"Amounts are in {before.unit} before, but in {after.unit} after.")
    cases = _Case(before, *outcome(before.game)), _Case(after, *outcome(after.game, conduct))
    return Comparison(*cases, before.unit or after.unit)


class _Case(Labelled):
    """The tables of one of the two games."""

    def market(self) -> pd.DataFrame:
        game, solution, get = self._markets.game, self._solution, self._batched
        columns = {
            "r_min": get(game.r_min),
            "r_max": get(game.r_max),
            "market_rate": get(solution.market_rate),
            "volume": get(solution.volume),
        }
        return self._labelled(np.arange(len(self._lenders)), columns | self._price_columns())

    def lenders(self) -> pd.DataFrame:
        game, solution, get = self._markets.game, self._solution, self._batched
        budgets = get(game.budgets)
        return self._banks(
            self._lenders,
            budget=budgets,
            lent=get(solution.lent),
            utility=get(solution.utilities),
            floor=np.broadcast_to(get(game.r_min)[:, None], budgets.shape),
        )

    def borrowers(self) -> pd.DataFrame:
        game, solution, get = self._markets.game, self._solution, self._batched
        demands, borrowed, rates = map(get, (game.demands, solution.borrowed, solution.rates))
        alone = rates[..., None], borrowed[..., None], demands[..., None], get(game.r_max)[:, None]
        return self._banks(
            self._borrowers,
            demand=demands,
            borrowed=borrowed,
            rate=rates,
            funding_cost=funding_cost(*alone),
        )


class Comparison:
    """The result of `compare`. In a batch, each DataFrame starts with `market`.

    Attributes:
        market: A row for each `case`, before and after.
        lenders: A row per lender, with each figure `_before` and `_after`. Its `gain_per_year` is
            the change in its utility, plus what a change of the floor earns on its budget.
        borrowers: The same for borrowers, whose gain is what they save on their whole demand.
        spread: The `Decomposition` of each case, as `plots.spread_parts` takes them.
    """

    def __init__(self, before: _Case, after: _Case, unit: str | None) -> None:
        self._unit = unit
        self.spread: dict = {"before": before._parts, "after": after._parts}
        lenders = _side_by_side(before.lenders(), after.lenders(), "lender")
        raised = lenders.pop("floor_after") - lenders.pop("floor_before")
        earned = lenders["utility_after"] - lenders["utility_before"] + raised * cash_of(lenders)
        self.lenders = lenders.assign(gain_per_year=earned / 100)

        borrowers = _side_by_side(before.borrowers(), after.borrowers(), "borrower")
        saved = borrowers["funding_cost_before"] - borrowers["funding_cost_after"]
        self.borrowers = borrowers.assign(gain_per_year=saved * borrowers["demand_after"] / 100)

        rows = [
            case.market().assign(case=name)
            for name, case in zip(_CASES, (before, after), strict=True)
        ]
        market = pd.concat(rows).sort_index(kind="stable")
        keys = [name for name in ("market", "case") if name in market]
        self.market = market.set_index(keys).reset_index()

    def __repr__(self) -> str:
        if "market" in self.market:
            return self.market.to_string(index=False, max_rows=20)
        figures = {
            "market_rate": "market rate",
            **{f"spread_{name}": f"  {words}" for name, words in PARTS.items()},
            "funding_cost": "funding cost",
            "volume": titled("volume", self._unit),
        }
        rows = [["", *_CASES, "change"]]
        for name, words in figures.items():
            old, new = self.market[name]
            write = amount if name == "volume" else "{:z.4f}".format
            rows.append([words, *map(write, (old, new, new - old))])
        return "\n".join(["The market rate, and the parts of its spread", *aligned(rows)])


def cash_of(lenders: pd.DataFrame) -> pd.Series:
    """Each lender's budget after the changes. Of an unlimited one, only what is lent counts."""
    return lenders["budget_after"].replace(np.inf, np.nan).fillna(lenders["lent_after"])


def _side_by_side(before: pd.DataFrame, after: pd.DataFrame, side: str) -> pd.DataFrame:
    """One side's banks in their order before, with each figure's two columns together."""
    keys = [name for name in ("market", "bank") if name in before]
    if ("market" in before) != ("market" in after):
        raise ValueError("One of the two is a batch of markets, and the other is not.")
    old, new = before.set_index(keys), after.set_index(keys)
    if len(odd := old.index.symmetric_difference(new.index)):
        raise ValueError(
            f"compare needs the same banks, but only one of the two has the {side} {some(odd)}."
        )
    new, table = new.reindex(old.index), old.filter(["label"])
    for name in old.columns.drop("label", errors="ignore"):
        table[f"{name}_before"], table[f"{name}_after"] = old[name], new[name]
    return table.reset_index()
