"""Figures that stay readable for thousands of banks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lendjax.model.game import Game
from lendjax.model.inputs.networks import by_pair
from lendjax.model.links import Links
from lendjax.plots.amounts import tick_amounts
from lendjax.plots.axes import (
    axes_or_new,
    label,
    legend,
    require_single,
    spans_decades,
    tick_names,
)
from lendjax.solvers.api import solve
from lendjax.solvers.solution import Solution
from lendjax.text import shortened

_CLASSES = 8
_LETTERS = 22  # of each of two names on a line
_FULL = 1 - 1e-4  # of a limit: what counts as reaching it, in either precision


def rates_by_size(
    game: Game,
    solution: Solution | None = None,
    *,
    ax: Axes | None = None,
    rate_unit: str = "%",
    amount_unit: str | None = None,
) -> Axes:
    """Each borrower's rate against its demand, with the median and range of each size class.

    Args:
        game: One market.
        solution: Its solution. By default the game is solved.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.
        amount_unit: The unit of the amounts, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20], [6, 14], 1.0, 4.0, costs=[0.3, 0.1], limits=3.5)
    >>> ax = lj.plots.rates_by_size(game)
    """
    require_single("game", game.batch_shape)
    solution, ax = solve(game) if solution is None else solution, axes_or_new(ax)
    demands = np.asarray(game.demands)
    order = np.argsort(demands)[np.count_nonzero(demands == 0) :]
    sizes, rates = demands[order], np.asarray(solution.rates)[order]
    many = order.size >= 10 * _CLASSES
    parts: dict[str, object] = {
        "borrower": ax.scatter(
            sizes,
            rates,
            6 if many else 25,
            "C0",
            alpha=0.4 if many else 1,
            linewidths=0,
            rasterized=many,
        )
    }
    if many:
        classes = np.array_split(np.arange(order.size), _CLASSES)
        middles = [np.median(sizes[members]) for members in classes]
        low, median, high = np.transpose([np.percentile(rates[k], [10, 50, 90]) for k in classes])
        parts["median of a size class"] = ax.plot(middles, median, "o-", color="C1")[0]
        parts["its 10th to 90th percentile"] = ax.fill_between(
            middles, low, high, color="C1", alpha=0.2, linewidth=0
        )
    parts["market rate"] = ax.axhline(float(solution.market_rate), color="black", linestyle="--")
    parts["corridor"] = ax.axhspan(float(game.r_min), float(game.r_max), color="0.95", zorder=0)
    ax.use_sticky_edges = False  # so that both ends of the corridor show
    if spans_decades(sizes):
        ax.set_xscale("log")
    label(ax, tick_amounts(ax.xaxis, "demand", amount_unit), f"borrower's rate ({rate_unit})")
    legend(ax, list(parts.values()), list(parts))
    return ax


def limit_use(game: Game, solution: Solution | None = None, *, ax: Axes | None = None) -> Axes:
    """The shares of open links that are at their limit, below it and unused, by lender's size.

    Args:
        game: One market.
        solution: Its solution. By default the game is solved.
        ax: The axes to draw on. By default, a new figure's.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20], [6, 14], 1.0, 4.0, costs=[0.3, 0.1], limits=3.5)
    >>> ax = lj.plots.limit_use(game)
    """
    require_single("game", game.batch_shape)
    solution, ax = solve(game) if solution is None else solution, axes_or_new(ax)
    loans, budgets = np.asarray(solution.allocation), np.asarray(game.budgets)
    limits = np.broadcast_to(np.inf if game.limits is None else game.limits, loans.shape)
    places = np.nonzero(limits > 0)
    lenders, borrowers = _ends(solution._links, places)
    live = (budgets[lenders] > 0) & (np.asarray(game.demands)[borrowers] > 0)
    lenders, loans, limits = lenders[live], loans[places][live], limits[places][live]

    linked = np.unique(lenders)
    count, ranks = min(5, max(linked.size, 1)), np.zeros(budgets.size, int)
    ranks[linked[np.argsort(budgets[linked], kind="stable")]] = np.arange(linked.size)
    groups, full = ranks[lenders] * count // max(linked.size, 1), loans >= _FULL * limits
    kinds = {"at the limit": full, "below it": ~full & (loans > 0), "unused": loans <= 0}
    bottom, bars = np.zeros(count), []
    for which, colour in zip(kinds.values(), ("C3", "C0", "0.8"), strict=True):
        share = np.bincount(groups, which, count) / np.maximum(np.bincount(groups, None, count), 1)
        bars.append(ax.bar(np.arange(1, count + 1), share, bottom=bottom, color=colour))
        bottom = bottom + share
    ax.set(xticks=np.arange(1, count + 1), ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_title(f"{full.sum() / max(full.size, 1):.0%} of {full.size:,} links are at their limit")
    label(ax, "lenders in equal groups, from the smallest budgets up", "share of their links")
    legend(ax, bars, list(kinds), columns=3)
    return ax


def largest_flows(
    solution: Solution,
    *,
    lenders: Sequence[str] | None = None,
    borrowers: Sequence[str] | None = None,
    top: int = 15,
    ax: Axes | None = None,
    amount_unit: str | None = None,
) -> Axes:
    """The `top` largest loans, by the names of their two banks.

    Args:
        solution: The solution of one game.
        lenders: The lenders' names. By default they are numbered.
        borrowers: The borrowers' names, likewise.
        top: How many loans to show.
        ax: The axes to draw on. By default, a new figure's.
        amount_unit: The unit of the amounts, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20], [6, 14], 1.0, 4.0, costs=[0.3, 0.1], limits=3.5)
    >>> ax = lj.plots.largest_flows(lj.solve(game), top=3)
    """
    require_single("solution", solution.batch_shape)
    loans, links = by_pair(np.asarray(solution.allocation), solution._links)
    ax = axes_or_new(ax)
    largest = np.argsort(-loans, axis=None, kind="stable")[:top]
    places = np.unravel_index(largest[loans.flat[largest] > 0], loans.shape)
    i, j = _ends(links, places)
    names = (
        tick_names(lenders, i, solution.lent.size),
        tick_names(borrowers, j, solution.rates.size),
    )
    ax.barh(np.arange(i.size), loans[places], color="C0")
    pairs = [
        f"{shortened(a, _LETTERS)} → {shortened(b, _LETTERS)}" for a, b in zip(*names, strict=True)
    ]
    ax.set_yticks(np.arange(i.size), pairs, parse_math=False, fontsize="small")
    ax.set_ylim(max(i.size, 1) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=4)
    share = loans[places].sum() / (loans.sum() or 1)
    ax.set_title(f"The {i.size} largest loans: {share:.0%} of the volume")
    label(ax, tick_amounts(ax.xaxis, "loan", amount_unit), "lender → borrower")
    return ax


def _ends(links: Links | None, places: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """The lenders and the borrowers of some places in the allocation."""
    return places if links is None else (links.lenders[places], links.borrowers[places])
