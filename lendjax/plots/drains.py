"""Figures of a market that is drained in steps. Their table's first row is the market before."""

import pandas as pd
from matplotlib.axes import Axes

from lendjax.plots.amounts import tick_amounts
from lendjax.plots.axes import label, legend


def rates(steps: pd.DataFrame, ax: Axes, amount_unit: str | None) -> None:
    """The market rate and the funding cost, inside the corridor."""
    parts = _curve(steps, "market_rate", "C0", ax) | _curve(steps, "funding_cost", "C1", ax)
    parts["corridor"] = ax.axhspan(*steps[["r_min", "r_max"]].iloc[-1], color="0.95", zorder=0)
    ax.use_sticky_edges = False
    ax.set_title("Rates")
    label(ax, _drained(ax, amount_unit), "rate (%)")
    legend(ax, list(parts.values()), list(parts), columns=3)


def volume(steps: pd.DataFrame, ax: Axes, amount_unit: str | None) -> None:
    """The volume."""
    parts = _curve(steps, "volume", "C0", ax)
    ax.set_ylim(0, 1.1 * steps["volume"].max() or 1)
    ax.set_title("Volume")
    label(ax, _drained(ax, amount_unit), tick_amounts(ax.yaxis, "volume", amount_unit))
    legend(ax, list(parts.values()), list(parts))


def _curve(steps: pd.DataFrame, column: str, colour: str, ax: Axes) -> dict:
    """The market before stands apart, since other changes may come with the drain."""
    before, after = steps.iloc[0], steps.iloc[1:].sort_values("drained")
    (line,) = ax.plot(after["drained"], after[column], "o-", color=colour)
    (start,) = ax.plot(0, before[column], "o", color=colour, fillstyle="none")
    name = column.replace("_", " ")
    return {name: line, f"{name} before": start}


def _drained(ax: Axes, amount_unit: str | None) -> str:
    ax.locator_params(axis="x", nbins=6)
    return tick_amounts(ax.xaxis, "drained", amount_unit)
