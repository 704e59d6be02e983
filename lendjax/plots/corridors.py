"""Figures of a corridor's design."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from lendjax.plots.amounts import tick_amounts
from lendjax.plots.axes import axes_or_new, in_basis_points, label, legend
from lendjax.policy.design.result import Design, in_todays_corridor, todays

_TODAY = {"marker": "o", "markersize": 12, "color": "C3", "fillstyle": "none", "linestyle": ""}
_MARKS = "os^vD"  # so that lines of a similar colour can be told apart
_DATA_HEIGHT = 0.86  # of the axes: the widths are named above it
_APART = 0.11  # the share of the axes' width that one such name takes


def tradeoff(
    design: Design, *, ax: Axes | None = None, rate_unit: str = "%", amount_unit: str | None = None
) -> Axes:
    """Volume against the rate's standard deviation, labelled by width, for each liquidity.

    Today's setting is marked if the design includes it.

    Args:
        design: What `lendjax.design` returned.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.
        amount_unit: The unit of the amounts, for the labels.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0, costs=0.2)
    >>> key, shocks = jax.random.key(0), lj.Shocks()
    >>> menu = lj.design(game, shocks, 2.0, widths=[1, 2, 3], draws=64, key=key)
    >>> ax = lj.plots.tradeoff(menu)
    """
    ax, (rows, columns) = axes_or_new(ax), todays(_checked(design))
    per, unit = in_basis_points(rate_unit)
    widths, scales = np.asarray(design.widths), np.asarray(design.liquidity)
    stds, volumes = per * np.asarray(design.std), np.asarray(design.volume)
    order, main, parts = np.argsort(widths), np.argmin(np.abs(np.log(scales))), {}
    for rank, row in enumerate(np.argsort(scales)):
        shade = colormaps["copper_r"](0.1 + 0.9 * rank / len(scales))
        style: dict = {"color": "C0", "zorder": 3} if row == main else {"color": shade, "lw": 1}
        style |= {"marker": _MARKS[rank % len(_MARKS)], "markersize": 4}
        (line,) = ax.plot(stds[row, order], volumes[row, order], **style)
        parts[f"liquidity × {scales[row]:g}"] = line
    if rows.any() and columns.any():
        today = rows.argmax(), columns.argmax()
        (parts["today"],) = ax.plot(stds[today], volumes[today], **_TODAY)  # type: ignore[arg-type]
    if choice := design.choice:
        name = f"choice: {per * (choice.r_max - choice.r_min):.3g} {unit} wide"
        (parts[name],) = ax.plot(per * choice.std, choice.volume, "*C1", markersize=12, zorder=4)
    if (stds[~np.isnan(stds)] > 1e-9 * per * widths.max()).all():
        _logarithmic(ax)
    ax.margins(0.08)
    ax.set_ylim(0, np.nanmax(volumes, initial=0) / _DATA_HEIGHT or 1)
    _name_points(ax, [f"{per * width:.4g} {unit}" for width in widths], stds[main], volumes[main])
    verdict = "Trading against steadiness, by the corridor's width"
    ax.set_title(
        verdict if design._has_costs else "With no costs, volume cannot depend on the width"
    )
    volume = tick_amounts(ax.yaxis, "mean volume", amount_unit)
    label(ax, f"standard deviation of the rate ({unit})", volume)
    legend(ax, list(parts.values()), list(parts), columns=3)
    return ax


def _name_points(ax: Axes, names: list[str], across: np.ndarray, up: np.ndarray) -> None:
    """As many names as fit in a row above the data, each with a line to its point."""
    to_axes, taken = ax.transScale + ax.transLimits, [-np.inf]
    line = {"arrowstyle": "-", "linestyle": ":", "color": "C0", "shrinkB": 4}
    style: dict = {"ha": "center", "color": "C0", "fontsize": "small", "parse_math": False}
    ax.autoscale_view()
    for name, x, y in zip(names, across, up, strict=True):
        place = to_axes.transform((x, y))[0]
        if np.abs(place - np.array(taken)).min() >= _APART:
            taken.append(place)
            ax.annotate(
                name,
                (x, y),
                (x, 0.94),
                textcoords=("data", "axes fraction"),
                arrowprops=line,
                **style,
            )


def reserve_demand(
    design: Design, *, ax: Axes | None = None, rate_unit: str = "%", amount_unit: str | None = None
) -> Axes:
    """The mean rate against liquidity, with its band, in a corridor that stays at today's floor.

    The width is the design's nearest to today's.

    Args:
        design: What `lendjax.design` returned, for several values of `liquidity`.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.
        amount_unit: The unit of the amounts, for the labels.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0, costs=0.2)
    >>> key, shocks = jax.random.key(0), lj.Shocks()
    >>> menu = lj.design(game, shocks, 2.0, widths=[3], liquidity=[0.5, 1, 2], draws=64, key=key)
    >>> ax = lj.plots.reserve_demand(menu)
    """
    ax, (rows, columns) = axes_or_new(ax), todays(_checked(design))
    floor, (width, *rates) = np.asarray(design._today)[0], in_todays_corridor(design)
    order = np.argsort(np.asarray(design.liquidity))
    scales, means, lows, highs = (np.asarray(x)[order] for x in (design.liquidity, *rates))
    parts: dict = {"mean rate": ax.plot(scales, means, ".-", color="C0")[0]}
    parts["1st to 99th percentile"] = ax.fill_between(scales, lows, highs, color="C0", alpha=0.2)
    ax.vlines(scales, lows, highs, color="C0", linewidth=0.5)
    for end in (floor, floor + width):
        parts["corridor"] = ax.axhline(end, color="black", linestyle="--", linewidth=1)
    if rows.any() and columns.any():
        (parts["today"],) = ax.plot(1, means[scales == 1][0], **_TODAY)  # type: ignore[arg-type]
    _logarithmic(ax)
    ticks = _spaced(ax, scales)
    ax.set_xticks(ticks, [f"{scale:.3g}" for scale in ticks])
    if design._liquidity is not None and 0 < (today := float(design._liquidity)) < np.inf:
        top = ax.secondary_xaxis(
            "top", functions=(lambda x: np.multiply(x, today), lambda x: np.divide(x, today))
        )
        top.set_xlim(*np.multiply(ax.get_xlim(), today))
        top.set_xlabel(tick_amounts(top.xaxis, "all budgets", amount_unit), parse_math=False)
        top.set_xticks([float(f"{scale * today:.3g}") for scale in ticks])
        top.minorticks_off()
    where = "today's corridor" if columns.any() else f"a corridor {width:g} {rate_unit} wide"
    ax.set_title(f"The demand for reserves, in {where}", parse_math=False)
    label(ax, "liquidity, as a multiple of today's budgets", f"market rate ({rate_unit})")
    legend(ax, list(parts.values()), list(parts))
    return ax


def _spaced(ax: Axes, places: np.ndarray) -> np.ndarray:
    """As many of `places` as can be named along the x axis, those nearest to one first."""
    ax.autoscale_view()
    gap, kept = _APART * np.ptp(np.log(ax.get_xlim())), list[float]()
    for place in places[np.argsort(np.abs(np.log(places)))]:
        if all(abs(np.log(place / other)) >= gap for other in kept):
            kept.append(place)
    return np.sort(kept)


def _checked(design: Design) -> Design:
    if not isinstance(design, Design):
        raise TypeError(f"Expected the result of design, but got a {type(design).__name__}.")
    if design.std.ndim != 2:
        raise ValueError("A figure shows one design. Pick one with jax.tree.map.")
    return design


def _logarithmic(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
