"""Align pandas inputs by their labels, and warn of columns that will be read as a batch."""

import sys
import traceback
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from lendjax.model.checks import FRICTIONS, own_axes
from lendjax.text import printable

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


def _is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _callers_level() -> int:
    """The `stacklevel` of the user's own line, past this package's frames and Equinox's."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    return next((k for k, name in enumerate(packages, 1) if name not in ("lendjax", "equinox")), 1)


def warn_of_columns(given: Mapping[str, object]) -> None:
    """Warn if a DataFrame of one column will be read as many games with one bank each."""
    for name, side in (("budgets", "lender"), ("demands", "borrower")):
        table: pd.DataFrame = given[name]
        shape = table.shape if _is_pandas(table) else (0,)
        if shape[1:] == (1,) and shape[0] > 1:
            column = table.columns[0]
            warnings.warn(
                f"{name} is a DataFrame of one column, so it is read as a batch of {shape[0]:,} "
                f"games with one {side} each. For one game, pass the column as a Series: "
                f"frame[{printable(repr(column), 40)}], or frame.squeeze().",
                UserWarning,
                stacklevel=_callers_level(),
            )


def warn_of_lenders_columns(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Warn if a network's column of values per lender will be read as a batch of games.

    There is no warning if another field has the same batch axis, since then a batch is meant.
    """
    lenders = shapes["budgets"][-1]
    columns = [name for name in FRICTIONS if shapes.get(name, ())[-2:] == (lenders, 1)]
    others = [x[: len(x) - own_axes(name, 1)] for name, x in shapes.items() if name not in columns]
    if lenders > 1 and not any(x[-1:] == (lenders,) for x in others):
        for name in columns:
            warnings.warn(
                f"{name} has a row for each of the {lenders:,} lenders, but this game has links, "
                f"so it is read as a batch of {lenders:,} games. For a value per lender, spread it "
                f"over the links: {name}[..., links.lenders, 0]. If a batch is meant, give r_min "
                "that axis too.",
                UserWarning,
                stacklevel=_callers_level(),
            )


def aligned(given: Mapping[str, T], roles: Mapping[str, tuple[str, ...]]) -> dict[str, T]:
    """`given`, with each labelled axis in the order of the first input that has that axis.

    `roles` names each input's last axes. Those before them are the batch's, and line up from the
    right, as in broadcasting.
    """
    result = dict(given)
    firsts: dict[str, tuple[str, pd.Index]] = {}
    for name, value in given.items():
        if not _is_pandas(value):
            continue
        table: pd.DataFrame = value
        names = ("outer batch", "games", *roles[name])[-table.ndim :]
        for axis, (role, found) in enumerate(zip(names, table.axes, strict=True)):
            # An axis of length one is broadcast, and 0, 1, 2, … are places rather than labels.
            if len(found) == 1 or (
                found.dtype.kind in "iu" and np.array_equal(found, np.arange(len(found)))
            ):
                continue
            first, wanted = firsts.setdefault(role, (name, found))
            if not found.equals(wanted):
                table = table.take(_order(role, first, wanted, name, found), axis=axis)
        result[name] = table
    return result


def _order(role: str, first: str, wanted: "pd.Index", name: str, found: "pd.Index") -> np.ndarray:
    def listed(some: "pd.Index") -> str:
        shown = ", ".join(printable(repr(label), 40) for label in some[:8].tolist())
        return shown + (f" and {len(some) - 8:,} more" if len(some) > 8 else "")

    here, there = set(found), set(wanted)
    faults = [
        f"{what} {listed(labels)}"
        for what, labels in (
            (f"only {first} has", wanted[[label not in here for label in wanted]]),
            (f"only {name} has", found[[label not in there for label in found]]),
            (f"{first} repeats", wanted[wanted.duplicated()]),
            (f"{name} repeats", found[found.duplicated()]),
        )
        if len(labels)
    ]
    if faults:
        raise ValueError(
            f"{first} and {name} label the {role} differently: {'; '.join(faults)}. "
            f"Make the labels agree, or pass {name}.to_numpy() to go by position."
        )
    places = {label: place for place, label in enumerate(found)}
    return np.array([places[label] for label in wanted])
