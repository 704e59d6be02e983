"""Columns of text, and patterns over them.

The patterns go straight to PyArrow: pandas loops in Python for some, and anchors others wrongly
before version 3. So they are in RE2's syntax, where `\\d`, `\\w` and `\\b` know only ASCII.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
except TypeError:  # pandas 2.2
    TEXT = pd.StringDtype("pyarrow_numpy")


def _arrow(cells: Iterable[str]) -> pa.Array:
    values = pa.array(cells if isinstance(cells, pd.Series | list) else list(cells))
    return values.cast(pa.large_string())


def _flags(values: pa.Array, like: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(values.fill_null(False), bool), like.index)


def has(cells: pd.Series, pattern: str) -> pd.Series:
    return _flags(pc.match_substring_regex(_arrow(cells), pattern), cells)


def whole(cells: pd.Series, pattern: str) -> pd.Series:
    return has(cells, f"^(?:{pattern})$")


def among(cells: pd.Series, known: Iterable[str]) -> pd.Series:
    """`cells.isin(known)`, which in pandas takes seconds for a long list of text."""
    return _flags(pc.is_in(_arrow(cells), _arrow(known)), cells)


def replaced(cells: pd.Series, pattern: str, replacement: str) -> pd.Series:
    if not has(cells, pattern).any():  # far quicker than replacing
        return cells
    changed = pc.replace_substring_regex(_arrow(cells), pattern, replacement)
    return pd.Series(pd.array(changed, TEXT), cells.index)


def extracted(cells: pd.Series, pattern: str) -> pd.Series:
    """The first match in each cell that has one."""
    found = pc.struct_field(pc.extract_regex(_arrow(cells), f"(?P<found>{pattern})"), "found")
    return pd.Series(pd.array(found, TEXT), cells.index).dropna()


def as_floats(cells: pd.Series) -> pd.Series:
    """Plain numbers, each rounded correctly; NaN for a missing cell."""
    return pd.Series(np.asarray(_arrow(cells).cast(pa.float64()), float), cells.index)
