"""Two games of the same banks, before and after a change."""

import numpy as np
import pandas as pd

from lendjax.model.formulas import funding_cost
from lendjax.model.game import Game, require_game
from lendjax.model.named import Markets
from lendjax.model.tiers import premium_income
from lendjax.pickles import pickled_in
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
        after: A changed game with the same axes, or other markets with the same names. There, a
            bank may have changed sides.
        conduct: How lenders behave afterwards. `"competitive"` ones take rates as given, and a
            `"cartel"` colludes.

    Raises:
        ValueError: If the two have other banks, or amounts in other units.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> lj.tables.compare(game, lj.merge(game, [0, 2])).market["market_rate"].round(3).tolist()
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
    _require_same_banks(before, after)
    cases = _Case(before, *outcome(before.game)), _Case(after, *outcome(after.game, conduct))
    return Comparison(*cases, before.unit or after.unit)


def _require_same_banks(before: Markets, after: Markets) -> None:
    def banks(markets: Markets) -> set:
        groups = markets.lenders, markets.borrowers, markets.idle or []
        if markets.labels is None:
            return {bank for group in groups for bank in group}
        listed = (zip(markets.labels, group, strict=False) for group in groups)
        return {(label, bank) for group in listed for label, own in group for bank in own}

    if (before.labels is None) != (after.labels is None):
        raise ValueError("One of the two is a batch of markets, and the other is not.")
    if odd := sorted(banks(before) ^ banks(after), key=str):
        raise ValueError(
            f"compare needs the same banks, but only one of the two has {some(odd)}. Give a bank "
            "that takes no part a budget and a demand of zero."
        )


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
            premiums=self._premiums(),
        )

    def _premiums(self) -> np.ndarray:
        """What each lender's budget would earn above the floor if it lent nothing."""
        game, get = self._markets.game, self._batched
        budgets = get(game.budgets)
        if game.quotas is None or game.premiums is None:
            return np.zeros_like(budgets)
        quotas, premiums = (np.atleast_2d(get(x)) for x in (game.quotas, game.premiums))
        # Of an unlimited budget, only what is lent or fits in a quota counts.
        counted = get(self._solution.lent) + np.sum(quotas, axis=-1, where=quotas < np.inf)
        return premium_income(np.where(budgets < np.inf, budgets, counted), quotas, premiums)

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
            floor=np.broadcast_to(get(game.r_min)[:, None], demands.shape),
        )


@pickled_in("lendjax.tables")
class Comparison:
    """The result of `compare`. In a batch, each DataFrame starts with `market`.

    Attributes:
        market: A row for each `case`, before and after.
        lenders: A row per lender, with each figure `_before` and `_after`. Its `gain_per_year` is
            the change in its utility, plus what other premiums or another floor earn on its budget.
        borrowers: The same for borrowers, whose gain is what they save on their whole demand.
        spread: The `Decomposition` of each case, as `plots.spread_parts` takes them.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> comparison = lj.tables.compare(game, game.replace(r_max=7.0))
    >>> comparison.market["case"].tolist(), len(comparison.lenders)
    (['before', 'after'], 4)
    """

    def __init__(self, before: _Case, after: _Case, unit: str | None) -> None:
        self._unit = unit
        self.spread: dict = {"before": before._parts, "after": after._parts}
        self.lenders = _lenders_gains(_side_by_side(before.lenders(), after.lenders()))
        self.borrowers = _borrowers_gains(_side_by_side(before.borrowers(), after.borrowers()))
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


def _lenders_gains(lenders: pd.DataFrame) -> pd.DataFrame:
    raised = (lenders.pop("floor_after") - lenders.pop("floor_before")).fillna(0)
    lenders = lenders.fillna(dict.fromkeys(lenders.filter(regex="_before|_after"), 0.0))
    earned = lenders["utility_after"] - lenders["utility_before"] + raised * cash_of(lenders)
    earned += lenders.pop("premiums_after") - lenders.pop("premiums_before")
    return lenders.assign(gain_per_year=earned / 100)


def _borrowers_gains(borrowers: pd.DataFrame) -> pd.DataFrame:
    """A bank that borrows in only one of the two cases pays its spread over the floor there."""
    old, new = (borrowers[f"funding_cost_{case}"] for case in _CASES)
    old = old.fillna(borrowers.pop("floor_after"))
    new = new.fillna(borrowers.pop("floor_before"))
    saved = (old - new) * borrowers["demand_after"].fillna(borrowers["demand_before"])
    borrowers = borrowers.fillna(dict.fromkeys(borrowers.filter(regex="demand_|borrowed_"), 0.0))
    return borrowers.assign(gain_per_year=saved / 100)


def _side_by_side(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """One side's banks, with each figure's two columns together. Newcomers come last."""
    keys = [name for name in ("market", "bank") if name in before]
    old, new = before.set_index(keys), after.set_index(keys)
    banks = old.index.append(new.index).unique()
    old, new = old.reindex(banks), new.reindex(banks)
    table = old.filter(["label"]).fillna(new.filter(["label"]))
    for name in old.columns.drop("label", errors="ignore"):
        table[f"{name}_before"], table[f"{name}_after"] = old[name], new[name]
    return table.reset_index()
