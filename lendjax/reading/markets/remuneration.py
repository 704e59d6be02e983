"""Turn the banks' own floors, quotas and stigma into a game's fields, given the corridor."""

import numpy as np
import pandas as pd

from lendjax.model.tiers import tiers_of
from lendjax.reading.cells.table import Table
from lendjax.reading.markets.assembly import Sides
from lendjax.reading.markets.framework import quota_roles, rate_role
from lendjax.reading.markets.witnesses import without_unit

# Rates with no stated unit are in doubt if they are this many widths and this many points from
# where they belong. So is a stigma of under half a basis point.
_FAR_WIDTHS, _FAR_POINTS, _TINY = 3, 1.5, 0.005


def fields(sides: Sides, floors: np.ndarray, widths: np.ndarray) -> dict[str, np.ndarray]:
    """Any `quotas`, `premiums` and `stigma`. There is a floor and a width for each game."""
    if not (widths > 0).all():
        return {}  # `Game` says what is wrong with such a corridor
    table, found = sides.banks.table, dict[str, np.ndarray]()
    paid = {rate_role(role): role for role in quota_roles(sides.lenders)}
    paid |= {"own_floor": "rest"} if "own_floor" in sides.lenders else {}
    for role in paid:
        _require_plausible(table, role, sides.lenders[role], np.median(floors), np.median(widths))
    if paid:
        found |= _tiers(sides, paid, floors)
    if "stigma" in sides.borrowers:
        _require_plausible(table, "stigma", sides.borrowers["stigma"], 0, np.median(widths))
        found["stigma"] = _stigma(sides, widths)
    return found


def over(rates: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The premiums of published rates. Rounding keeps a converted rate from seeming to rise."""
    return np.round(rates - floor, 12)


def why_not_rising(first: float, later: float) -> str:
    """Why a lender's tiers are refused, given the rates of two of them."""
    return (
        f"would earn {first:z.6g} % on some of its cash and {later:z.6g} % on more. The rate must "
        "not rise with the cash that is kept, because the market could then have several "
        "equilibria. If the worse-paid cash cannot be lent, take it out of the budget."
    )


def _tiers(sides: Sides, paid: dict[str, str], floors: np.ndarray) -> dict[str, np.ndarray]:
    """`paid` has each column of rates, in the order of the tiers, with that of its quotas."""
    table, lenders, banks = sides.banks.table, sides.lenders, sides.banks.rows
    if "own_floor" in paid:
        lenders = lenders.assign(rest=np.where(lenders["own_floor"].isna(), 0, np.inf))
    shape = sides.shape[:2]
    quotas = np.broadcast_to(
        _placed(lenders, [*paid.values()], shape), (len(floors), shape[1], len(paid))
    )
    premiums = np.where(
        quotas > 0, over(_placed(lenders, list(paid), shape), floors[:, None, None]), 0
    )
    for tier in tiers_of(_placed(lenders, ["amount"], shape)[..., 0], quotas, premiums):
        for game, place in np.argwhere(tier.rises)[:1]:
            at, floor = (game, place), floors[game]
            worse = list(paid)[np.argmax((premiums[at] == tier.most[at]) & (quotas[at] > 0))]
            why = why_not_rising(floor + tier.most[at], floor + tier.premium[at])
            table.fail(_row(lenders, *at), worse, f"with a floor of {floor:g} %, the bank {why}")
    idle = (banks[quota_roles(banks)] > 0).any(axis=1) & ~table.rows(lenders.index)
    table.note(idle, "with nothing to lend, whose quota has no effect", "bank")
    table.context.summary.append(
        "Own floors and quota rates become premiums over the floor, and move with it, except in "
        "lendjax compare."
    )
    return {"quotas": quotas, "premiums": premiums}


def _stigma(sides: Sides, widths: np.ndarray) -> np.ndarray:
    table, borrowers = sides.banks.table, sides.borrowers
    stigma = _placed(borrowers, ["stigma"], sides.shape[::2])[..., 0]
    for game, place in np.argwhere(stigma <= -widths[:, None])[:1]:
        problem = f"leaves the bank no rate above the floor, in a corridor {widths[game]:g} wide."
        table.reject(table.rows([_row(borrowers, game, place)]), "stigma", problem)
    return stigma


def _placed(side: pd.DataFrame, columns: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """Some columns of a side's banks, by market and place."""
    values = np.zeros((*shape, len(columns)))
    values[side["batch"], side["place"]] = side[columns].fillna(0)
    return values


def _row(side: pd.DataFrame, game: int, place: int) -> int:
    """The row of the bank at a place of this game, or of the one market that serves all games."""
    return (side["batch"][side["place"] == place] == game).idxmax()


def _require_plausible(
    table: Table, role: str, rates: pd.Series, usual: float, width: float
) -> None:
    """Raise if rates with no stated unit are too far from `usual` to be in percent."""
    column, rates = without_unit(table, role), rates[rates.abs() > 0]
    if column is None or rates.empty:
        return
    far = (rates - usual).abs().median() > max(_FAR_WIDTHS * width, _FAR_POINTS)
    if far or (role == "stigma" and rates.abs().max() < _TINY):
        raise ValueError(
            f"{column} is typically {rates.median():g}, which is odd for a rate in percent here. "
            f"Give its unit, as with {column.option('bp')} or {column.option('%')}."
        )
