"""Figures of one equilibrium."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from numpy.typing import ArrayLike

from lendjax.model.game import Game
from lendjax.model.inputs.networks import by_pair
from lendjax.plots.amounts import tick_amounts
from lendjax.plots.axes import (
    NAMED,
    axes_or_new,
    label,
    legend,
    require_single,
    slanted,
    spans_decades,
    tick_names,
)
from lendjax.solvers.api import solve
from lendjax.solvers.solution import Solution


def budgets(
    game: Game,
    solution: Solution | None = None,
    *,
    lenders: Sequence[str] | None = None,
    ax: Axes | None = None,
    amount_unit: str | None = None,
) -> Axes:
    """Each lender's budget and what it lends, against the level at which budgets stop binding.

    With frictions there is no single such level, and none is drawn.

    Args:
        game: One market.
        solution: Its solution. By default the game is solved.
        lenders: The lenders' names. By default they are numbered.
        ax: The axes to draw on. By default, a new figure's.
        amount_unit: The unit of the amounts, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> ax = lj.plots.budgets(game, amount_unit="EUR bn")
    """
    require_single("game", game.batch_shape)
    solution, ax = solve(game) if solution is None else solution, axes_or_new(ax)
    given = np.asarray(game.budgets)
    order = _ranked(given)[::-1]
    ranks, held, lent = np.arange(1, order.size + 1), given[order], np.asarray(solution.lent)[order]
    held = np.where(np.isfinite(held), held, np.nan)
    parts: list[object]
    if order.size <= NAMED:
        parts = [ax.bar(ranks, held, color="0.8"), ax.bar(ranks, lent, width=0.5, color="C0")]
        ax.set_xticks(ranks, tick_names(lenders, order, given.size), **slanted(lenders))
    else:
        parts = [
            ax.plot(ranks, held, color="0.7", linewidth=5)[0],
            ax.plot(ranks, lent, color="C0")[0],
        ]
    labels = ["budget", "lent"]
    if not game.has_frictions:
        level = float(np.sum(game.demands) - solution.volume)
        parts.append(ax.axhline(level, color="C3", linestyle="--", linewidth=1))
        labels.append("budgets bind below this level")
    if spans_decades(held):
        ax.set_yscale("log")
    label(ax, "lenders, by budget", tick_amounts(ax.yaxis, "amount", amount_unit))
    legend(ax, parts, labels, columns=3)
    return ax


def allocation(
    solution: Solution | ArrayLike,
    *,
    lenders: Sequence[str] | None = None,
    borrowers: Sequence[str] | None = None,
    ax: Axes | None = None,
    amount_unit: str | None = None,
) -> Axes:
    """A heat map of a solution's loans, or of any allocation, with the largest banks first.

    A solution with links gets a dot for each loan.

    Args:
        solution: The solution of one game, or a matrix of loans.
        lenders: The lenders' names. By default they are numbered.
        borrowers: The borrowers' names, likewise.
        ax: The axes to draw on. By default, a new figure's.
        amount_unit: The unit of the amounts, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> ax = lj.plots.allocation(lj.solve(game), borrowers=["Oak", "Rowan"])
    """
    loans = np.asarray(solution.allocation if isinstance(solution, Solution) else solution)
    links = solution._links if isinstance(solution, Solution) else None
    if loans.ndim < 2 and links is None:
        raise ValueError("Loans by link do not say whose they are. Pass the Solution itself.")
    require_single("solution", loans.shape[: -2 if links is None else -1])
    totals = (
        (solution.lent, solution.borrowed)
        if isinstance(solution, Solution)
        else (loans.sum(axis=1), loans.sum(axis=0))
    )
    rows, columns = (np.argsort(-np.asarray(total), kind="stable") for total in totals)
    loans, links = by_pair(loans, links)
    ax = axes_or_new(ax)
    norm = LogNorm() if spans_decades(loans) else Normalize(0, loans.max(initial=0) or 1)
    extent = (0.5, columns.size + 0.5, rows.size + 0.5, 0.5)
    image: ScalarMappable
    if links is None:
        shown = np.ma.masked_less_equal(loans[np.ix_(rows, columns)], 0)
        image = ax.imshow(shown, norm=norm, aspect="auto", extent=extent, interpolation="nearest")
    else:
        across, up = np.argsort(columns)[links.borrowers] + 1, np.argsort(rows)[links.lenders] + 1
        size, made = max(200 / max(rows.size, columns.size), 1.5) ** 2, loans > 0
        image = ax.scatter(
            across[made], up[made], min(size, 400), loans[made], norm=norm, marker="s", linewidths=0
        )
        ax.set(xlim=extent[:2], ylim=extent[2:])
    bar = ax.figure.colorbar(image, ax=ax)
    heading = tick_amounts(bar.ax.yaxis, "loan", amount_unit)
    bar.set_label(f"{heading}; blank is none", parse_math=False)
    if columns.size <= NAMED:
        names = tick_names(borrowers, columns, columns.size)
        ax.set_xticks(np.arange(1, columns.size + 1), names, **slanted(borrowers))
    if rows.size <= NAMED:
        names = tick_names(lenders, rows, rows.size)
        ax.set_yticks(np.arange(1, rows.size + 1), names, parse_math=False)
    label(ax, "borrowers, by amount borrowed", "lenders, by amount lent")
    return ax


def _ranked(amounts: np.ndarray) -> np.ndarray:
    """The indices of the positive amounts, largest first."""
    order = np.argsort(-amounts, kind="stable")
    return order[amounts[order] > 0]
