"""The spread of a figure over many draws."""

from typing import TYPE_CHECKING

from lendjax.cli import output
from lendjax.text import amount, titled

if TYPE_CHECKING:
    import numpy as np


def describe(values: "np.ndarray") -> dict[str, float]:
    import numpy as np

    marks = {f"p{q:02d}": float(np.percentile(values, q)) for q in (1, 5, 50, 95, 99)}
    return {"mean": float(values.mean()), "std": float(values.std()), **marks}


def show(record: dict, title: str, unit: str | None) -> None:
    """Print a table with a column for each figure of `record` that `describe` summarised."""
    headers = {"market_rate": "market rate", "volume": titled("volume", unit)}
    headers |= {"dispersion": "dispersion"} if "dispersion" in record else {}

    def cell(name: str, mark: str) -> str:
        value = record[name][mark]
        return amount(value) if name == "volume" else output.percent(value)

    output.table(
        output.prefix(record) + title,
        ["", *headers.values()],
        ([mark, *(cell(name, mark) for name in headers)] for mark in record["market_rate"]),
    )
