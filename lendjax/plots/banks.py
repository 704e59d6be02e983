"""Figures with a bar for each of a few banks. Their tables have `bank` and `side`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lendjax.plots.amounts import tick_amounts
from lendjax.plots.axes import label, legend, tick_names

_SIDES = {"lender": "C0", "borrower": "C1", "both": "C2"}


def exits(table: pd.DataFrame, ax: Axes) -> None:
    """Each bank's `change_bp`."""
    bars = _bars(table, "change_bp", ax)
    label(ax, "change of the market rate (bp)", "bank that withdraws")
    legend(ax, list(bars.values()), list(bars), columns=3)


def gains(table: pd.DataFrame, ax: Axes, amount_unit: str | None) -> None:
    """Each bank's `gain`."""
    bars = _bars(table, "gain", ax)
    ax.set_title("Who gains and loses most" if bars else "No bank gains or loses")
    label(ax, tick_amounts(ax.xaxis, "gain a year", amount_unit), "")
    tick = ax.xaxis.get_major_formatter()
    for side in bars.values():
        ax.bar_label(side, fmt=lambda x: tick(float(f"{x:.3g}")), padding=3, fontsize="small")
    ax.use_sticky_edges = False
    ax.margins(x=0.3)
    if bars:
        legend(ax, list(bars.values()), list(bars))


def _bars(table: pd.DataFrame, column: str, ax: Axes) -> dict:
    places = np.arange(len(table))
    bars = {
        side: ax.barh(places, table[column].where(table["side"] == side), color=colour)
        for side, colour in _SIDES.items()
        if (table["side"] == side).any()
    }
    ax.set_yticks(places, tick_names(table["bank"], places, len(table)), parse_math=False)
    ax.set_ylim(max(len(table), 1) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.locator_params(axis="x", nbins=4)
    return bars
