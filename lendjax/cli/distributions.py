"""The spread of a figure over many draws."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from lendjax.cli import output

if TYPE_CHECKING:
    import numpy as np


def describe(values: "np.ndarray") -> dict[str, float]:
    import numpy as np

    marks = {f"p{q:02d}": float(np.percentile(values, q)) for q in (1, 5, 50, 95, 99)}
    return {"mean": float(values.mean()), "std": float(values.std()), **marks}


def show(record: dict, title: str, styles: dict[str, Callable[[float], str]]) -> None:
    """A column for each described figure of `record` that has a style."""
    output.table(
        output.prefix(record) + title,
        ["", *(name.replace("_", " ") for name in styles)],
        (
            [mark, *(style(record[name][mark]) for name, style in styles.items())]
            for mark in record["market_rate"]
        ),
    )
