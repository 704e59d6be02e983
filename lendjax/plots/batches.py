"""Figures of many equilibria."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from lendjax.plots.axes import NAMED, axes_or_new, label, legend, slanted, tick_names

if TYPE_CHECKING:
    import pandas as pd


def markets(table: "pd.DataFrame", *, ax: Axes | None = None, rate_unit: str = "%") -> Axes:
    """The rate inside the corridor for each market or date of a `Report.market` table.

    Args:
        table: The `market` table of the `Report` of a batch.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.

    >>> import lendjax as lj
    >>> games = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=[3.0, 4.0])
    >>> ax = lj.plots.markets(lj.tables.frames(games, lj.solve(games)).market)
    """
    ax, rates = axes_or_new(ax), table["market_rate"]
    parts: list[object]
    if "date" in table:
        days = np.array(table["date"], "datetime64[D]")
        band = ax.fill_between(days, table["r_min"], table["r_max"], step="post", color="0.85")
        parts = [ax.step(days, rates, where="post", color="C0")[0], band]
    else:
        places = np.arange(len(table))
        bars = ax.bar(places, table["r_max"] - table["r_min"], bottom=table["r_min"], color="0.85")
        parts = [ax.plot(places, rates, "o", color="C0", markersize=4)[0], bars]
        named = places[:: -(-len(places) // NAMED)]
        ax.set_xticks(
            named, tick_names(table["market"], named, len(table)), **slanted(table["market"])
        )
    label(ax, "date" if "date" in table else "market", f"rate ({rate_unit})")
    legend(ax, parts, ["market rate", "corridor"])
    return ax


def rate_distribution(rates: ArrayLike, *, ax: Axes | None = None, rate_unit: str = "%") -> Axes:
    """A histogram of an ensemble's market rates, with the median and the outer percentiles.

    Args:
        rates: The market rate of each game. Those that are NaN are left out.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> draws = lj.run_ensemble(lambda key: lj.Shocks()(game, key), 500, key=jax.random.key(0))
    >>> ax = lj.plots.rate_distribution(draws["market_rate"])
    """
    values = np.ravel(rates)
    known, ax = values[np.isfinite(values)], axes_or_new(ax)
    if not known.size:
        raise ValueError("There is no finite rate to draw.")
    low, high = known.min(), known.max()
    margin = max(0, 1e-4 * max(abs(high), 1) - (high - low))  # equal rates still need a bin
    bins = int(np.clip(np.sqrt(known.size), 10, 80))
    ax.hist(known, bins=bins, range=(low - margin, high + margin), color="C0")
    marks = np.percentile(known, [1, 50, 99])
    lines = [
        ax.axvline(mark, color="black", linestyle=style, linewidth=1)
        for mark, style in zip(marks, (":", "--", "-."), strict=True)
    ]
    names = "1st percentile", "median", "99th percentile"
    failed = f" ({values.size - known.size:,} failed)" if known.size < values.size else ""
    label(ax, f"market rate ({rate_unit})", f"games{failed}")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(axis="x", nbins=6)
    ax.locator_params(axis="y", integer=True)
    digits = next((k for k in (4, 5, 6) if len({f"{mark:.{k}g}" for mark in marks}) == 3), 4)
    texts = [f"{name}: {mark:.{digits}g}" for name, mark in zip(names, marks, strict=True)]
    legend(ax, lines, texts, columns=3)
    return ax
