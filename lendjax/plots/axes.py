"""What all figures share. Users' text is set so that Matplotlib never reads it as mathematics."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from lendjax.text import printable, shortened

NAMED = 30  # the most banks along an axis whose names can still be read
_LETTERS = 28  # of a bank's name
_LEGEND_GAP = 0.05  # inches


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # imported late, since it picks a backend

    return pyplot.subplots(layout="constrained")[1]


def require_single(what: str, batch: tuple[int, ...]) -> None:
    if batch:
        way = "jax.tree.map(lambda x: x[0], run)" if what == "run" else f"{what}[0]"
        raise ValueError(
            f"A figure shows one game, but the {what} has batch shape {batch}. Pick one with {way}."
        )


def spans_decades(amounts: np.ndarray) -> bool:
    positive = amounts[amounts > 0]
    return bool(positive.size and positive.max() > 200 * positive.min())


def tick_names(names: Sequence[str] | None, order: np.ndarray, count: int) -> list[str]:
    if names is None:
        return [str(index) for index in order]
    if len(listed := list(names)) != count:
        raise ValueError(f"There are {count} banks on this side, but {len(listed)} names.")
    return [shortened(listed[index], _LETTERS) for index in order]


def slanted(names: Sequence[str] | None) -> dict:
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    return {"parse_math": False, **({} if names is None else turned)}


def label(ax: Axes, across: str, up: str) -> None:
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    if across.startswith("step"):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def in_basis_points(rate_unit: str) -> tuple[int, str]:
    """The factor and the unit for small differences of rates."""
    return (100, "bp") if rate_unit == "%" else (1, rate_unit)


def legend(ax: Axes, handles: Sequence, labels: Sequence[str], columns: int = 2) -> None:
    """Put a legend under the axis's labels, where it covers no data. Set the labels first."""
    figure = ax.figure.figure
    place: dict = {}
    if figure.get_layout_engine() and (below := ax.xaxis.get_tightbbox()):  # a layout makes room
        drop = (ax.bbox.y0 - below.y0) / figure.dpi + _LEGEND_GAP
        under = ax.transAxes + ScaledTranslation(0, -drop, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        place |= {"ncols": columns, "frameon": False}
    # Labels are set afterwards, since Matplotlib hides some and reads others as mathematics.
    box = ax.legend(handles, ["-"] * len(labels), fontsize="small", **place)
    for text, words in zip(box.get_texts(), labels, strict=True):
        text.set(text=printable(words, 40), parse_math=False)
