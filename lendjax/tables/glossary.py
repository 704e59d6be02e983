"""What each column of the written tables means, and how a workbook shows its numbers."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

_AMOUNTS = {
    "volume": "The total lent.",
    "demand": "The supply at which the rate falls to the floor.",
    "unmet_demand": (
        "Demand less what is borrowed. Lenders hold back even with cash to spare, so this is no "
        "forecast of borrowing from the central bank."
    ),
    "budget": "The most that the bank can lend.",
    "lent": "What the bank lends.",
    "borrowed": "What the bank borrows in the market.",
    "amount": "The loan.",
    "drained": "What the step takes from the budgets.",
    "volume_lost": "The full market's volume, less that without the bank.",
    "volume_error": "The standard error of the mean volume.",
}
_RATES = {
    "r_min": "The corridor's floor.",
    "r_max": "The corridor's ceiling.",
    "market_rate": "The mean of the borrowers' rates, by volume.",
    "rate": "The rate that the borrower pays in the market.",
    "funding_cost": "The mean rate over all demand, with what is unmet borrowed at the ceiling.",
    "todays_rate": "The mean market rate with this liquidity, if today's corridor stays.",
    "p01": "The market rate's first percentile.",
    "p99": "The market rate's 99th percentile.",
}
_SPREADS = {
    "spread_costs": "The part of the rate's spread over the floor that is the lenders' costs.",
    "spread_markup": "The part of that spread that is market power.",
    "spread_budgets": "The part of that spread that is due to scarce budgets.",
    "spread_limits": "The part of that spread that is due to full credit lines.",
    "shadow_price": "What one more unit of budget is worth to the lender.",
    "dispersion": "The standard deviation of the borrowers' rates, by volume.",
    "width": "The ceiling less the floor.",
    "std": "The market rate's standard deviation.",
    "slope": "The derivative of the mean rate by the logarithm of liquidity.",
    "rate_error": "The standard error of the mean rate, and so of the floor and the ceiling.",
    "slope_error": "The standard error of the slope.",
}
_MOVES = {
    "change_bp": "The market rate without the bank, less that of the full market.",
    "hardest_hit_bp": "How far the rate of the borrower hit hardest rises.",
}
_SLOPES = {
    "d_rate_d_budget": "What one more unit of budget does to the market rate.",
    "d_rate_d_demand": "What one more unit of demand does to the market rate.",
}
_RATIOS = {
    "d_rate_d_r_min": "The share of a move of the floor that reaches the market rate.",
    "d_rate_d_r_max": "The share of a move of the ceiling that reaches the market rate.",
    "hhi": "Concentration, from 0 to 1: each borrower's Herfindahl–Hirschman index, by volume.",
    "liquidity": "The factor on all budgets.",
}
_COUNTS = {
    "lenders": "The number of lenders.",
    "borrowers": "The number of borrowers.",
    "constrained_lenders": "The number of lenders that lend their whole budget.",
    "netted": "The number of banks whose budget and demand were netted.",
    "failed": "The number of draws that could not be solved.",
    "draw": "The synthetic network's number.",
    "links": "The number of its links.",
}
_WORDS = {
    "market": "The market's name, or the first day of its corridor.",
    "date": "The day.",
    "case": "Before the changes, or after them.",
    "step": "The drain as it was given. The first row is the market before any change.",
    "bank": "The bank's name.",
    "label": "The bank's label.",
    "lender": "The lender's name.",
    "lender_label": "The lender's label.",
    "borrower": "The borrower's name.",
    "borrower_label": "The borrower's label.",
    "side": "Whether the bank that withdraws is a lender, a borrower or both.",
    "hardest_hit": "The borrower whose rate rises most.",
    "hardest_hit_label": "That borrower's label.",
    "constrained": "Whether the lender lends its whole budget.",
    "converged": "Whether the solver reached its tolerance.",
}
_UTILITY = {
    "utility": (
        "What the lender earns above the floor, after costs, as a rate in percent times an amount. "
        "Divide it by 100 for money a year."
    )
}
_GAIN = {
    "gain_per_year": "What the bank earns or saves because of the changes. A loss is negative."
}

# Each kind's unit, and its number format. Without a format, the decimals follow the column's size.
_KINDS = (
    (_AMOUNTS, "{amounts}", None),
    (_UTILITY, "% × {amounts}", None),
    (_GAIN, "{amounts} a year", None),
    (_RATES, "%", "0.0000"),
    (_SPREADS, "percentage points", "0.0000"),
    (_MOVES, "basis points", "0.00"),
    (_SLOPES, "percentage points per {amounts}", "0.00E+00"),
    (_RATIOS, "", "0.000"),
    (_COUNTS, "", "#,##0"),
    (_WORDS, "", "General"),
)
_IN_TABLE = {
    ("exits", "market_rate"): "The market rate after the bank has withdrawn.",
    ("exits", "volume"): "The total lent after the bank has withdrawn.",
    ("exits", "funding_cost"): "The mean rate over the remaining demand, the unmet at the ceiling.",
    ("drain", "change_bp"): "The market rate, less that of the market before.",
    ("design", "volume"): "The mean of the total lent, over the draws.",
}


class Entry(NamedTuple):
    meaning: str
    unit: str
    number_format: str


def explain(title: str, table: pd.DataFrame, unit: str | None) -> dict[str, Entry]:
    """An entry for each column of the table that is written under this `title`."""
    entries = {}
    for column, values in table.items():
        name, _, case = column.rpartition("_")
        name, when = (
            (name, f" This is {case} the changes.") if case in ("before", "after") else (column, "")
        )
        meanings, own_unit, style = next(kind for kind in _KINDS if name in kind[0])
        meaning = _IN_TABLE.get((title, name), meanings[name]) + when
        own_unit = own_unit.format(amounts=unit or "the input's unit")
        entries[column] = Entry(meaning, own_unit, style or _fitting(values.to_numpy(float)))
    return entries


def _fitting(amounts: np.ndarray) -> str:
    """Thousands in groups, and about four digits of a typical amount."""
    sizes = np.abs(amounts[np.isfinite(amounts) & (amounts != 0)])
    decimals = 3 - math.floor(math.log10(np.median(sizes))) if sizes.size else 0
    if decimals > 8:
        return "0.00E+00"
    return "#,##0" + ("." + "0" * decimals if decimals > 0 else "")
