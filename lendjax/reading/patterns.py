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
    single = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    return single.cast(pa.large_string())


def has(cells: pd.Series, pattern: str) -> pd.Series:
    coded = pc.dictionary_encode(_arrow(cells))  # names repeat
    found = pc.match_substring_regex(coded.dictionary, pattern).take(coded.indices)
    return pd.Series(np.asarray(found.fill_null(False), bool), cells.index)


def whole(cells: pd.Series, pattern: str) -> pd.Series:
    return has(cells, f"^(?:{pattern})$")


def among(cells: pd.Series, known: Iterable[str]) -> pd.Series:
    """`cells.isin(known)`, which in pandas takes seconds for a long list of text."""
    return pd.Series(np.asarray(pc.is_in(_arrow(cells), _arrow(known)), bool), cells.index)


def replaced(cells: pd.Series, pattern: str, replacement: str) -> pd.Series:
    if not has(cells, pattern).any():  # far quicker than replacing
        return cells
    changed = pc.replace_substring_regex(_arrow(cells), pattern, replacement)
    return pd.Series(pd.array(changed, TEXT), cells.index)


def extracted(cells: pd.Series, pattern: str) -> pd.Series:
    """The first match in each cell that has one."""
    cells = cells[has(cells, pattern)]
    found = pc.struct_field(pc.extract_regex(_arrow(cells), f"(?P<found>{pattern})"), "found")
    return pd.Series(pd.array(found, TEXT), cells.index)


def as_floats(cells: pd.Series) -> pd.Series:
    """Plain numbers, each rounded correctly; NaN for a missing cell."""
    return pd.Series(np.asarray(_arrow(cells).cast(pa.float64()), float), cells.index)
