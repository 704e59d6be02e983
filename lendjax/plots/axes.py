"""What all figures share. Users' text is set so that Matplotlib never reads it as mathematics."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lendjax.text import printable

NAMED = 30  # the most banks along an axis whose names can still be read
AMOUNTS = "currency units"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, which a caller with axes has no need of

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
    return [printable(listed[index], 20) for index in order]


def slanted(names: Sequence[str] | None) -> dict:
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    return {"parse_math": False, **({} if names is None else turned)}


def label(ax: Axes, across: str, up: str) -> None:
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    if across.startswith("step"):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def legend(ax: Axes, handles: Sequence, labels: Sequence[str], columns: int = 1) -> None:
    # Labels are set afterwards, since Matplotlib hides some and reads others as mathematics.
    box = ax.legend(handles, ["-"] * len(labels), fontsize="small", ncols=columns)
    for text, words in zip(box.get_texts(), labels, strict=True):
        text.set(text=printable(words, 40), parse_math=False)
