"""Sources whose columns have types: DataFrames, Parquet and Stata."""

import io
import re
import struct
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from lendjax.reading.formats import grids, sheet
from lendjax.reading.formats.sheet import BUSINESS, GLIMPSE, STATA, UNKNOWN, Body, Header
from lendjax.text import tell

_STATA_DAMAGE = ValueError, struct.error, LookupError, StopIteration, OverflowError, TypeError
_STATA_PERIODS = {"%tw": "7D", "%tm": "M", "%tq": "3M", "%th": "6M", "%ty": "Y", "%tb": BUSINESS}


@dataclass
class TypedSheet:
    frame: pd.DataFrame
    captions: Mapping[str, str] = field(default_factory=dict)
    place: str | None = None  # of the header
    title: str = ""
    epoch: str = UNKNOWN
    lengths: Mapping[str, str] = field(default_factory=dict)
    tab: str | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "TypedSheet":
        """With the index as a column, unless it only numbers the rows."""
        index = frame.index
        if any(label is not None and label not in frame.columns for label in index.names):
            return cls(frame.reset_index(allow_duplicates=True))
        if isinstance(index, pd.DatetimeIndex) and "date" not in frame.columns:
            return cls(frame.reset_index(names="date"))
        square = index.equals(frame.columns) or not set(index).isdisjoint(frame.columns)
        if index.nlevels == 1 and index.name is None and (index.dtype.kind not in "iu" or square):
            return cls(frame.reset_index(names="", allow_duplicates=True), place=sheet.INDEXED)
        return cls(frame)

    def headers(self) -> Iterator[Header]:
        labels = (x if isinstance(x, tuple) else [x] for x in self.frame.columns)
        cells = [re.sub(r"(?m)^Unnamed: \d+.*", "", "\n".join(map(str, x))).strip() for x in labels]
        rows = self.frame.head(GLIMPSE).astype(object).to_numpy(na_value="")
        yield Header(cells, self.place, below=[list(map(grids.shown, row)) for row in rows])

    def body(self, header: Header, places: Mapping[str, int]) -> Body:
        cells = self.frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)
        captions = {role: [self.captions.get(header.cells[k], "")] for role, k in places.items()}
        lengths = {role: self.lengths.get(header.cells[k], "") for role, k in places.items()}
        cells = cells.set_axis(range(1, len(cells) + 1))
        return Body(cells, title=self.title, captions=captions, epoch=self.epoch, lengths=lengths)


def parquet(name: str, content: bytes) -> TypedSheet:
    import pyarrow.parquet as pq

    try:
        file, batches, size = pq.ParquetFile(pa.BufferReader(content)), [], 0
        for batch in file.iter_batches(4096):
            sheet.too_large(name, size := size + batch.nbytes)  # repeated text is stored only once
            batches.append(batch)
        columns = pa.Table.from_batches(batches, file.schema_arrow)
        frame = columns.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} is not a readable Parquet file: {error}") from None
    if "__index_level_0__" in frame:  # where pandas keeps an index that has no name
        frame.insert(0, "", frame.pop("__index_level_0__"), allow_duplicates=True)
    return TypedSheet(frame)


def stata(name: str, content: bytes) -> TypedSheet:
    try:
        with StataReader(io.BytesIO(content), convert_categoricals=False) as reader:
            captions, title = reader.variable_labels(), reader.data_label
            # pandas has no public name for each variable's format and set of value labels.
            styles, sets = getattr(reader, "_fmtlist", []), getattr(reader, "_lbllist", captions)
            styles[:] = [style.replace("%-", "%") for style in styles]  # or pandas misses dates
            frame, labels = reader.read(), reader.value_labels()
    except _STATA_DAMAGE as error:
        problem = " ".join(str(error).split())[:80]
        raise ValueError(f"{name} is a damaged Stata file ({problem}). Save it again.") from None
    if not styles:
        tell(f"{name}: this pandas hides Stata's formats, so check how its dates were read.")
    # Stata's default type keeps seven digits, and shows 2.4 for what is 2.4000001 as a float64.
    for column in frame.select_dtypes("float32"):
        frame[column] = frame[column].to_numpy().astype(str).astype(float)
    for column, key in zip(frame.columns, sets, strict=True):
        if key in labels and frame[column].dtype.kind in "iuf":
            frame[column] = _labelled(frame[column], labels[key])
    lengths = {c: _STATA_PERIODS.get(x[:3], "") for c, x in zip(frame, styles, strict=False)}
    return TypedSheet(frame, captions, title=title, epoch=STATA, lengths=lengths)


def _labelled(codes: pd.Series, labels: Mapping[int, str]) -> pd.Series:
    """Replace codes by their labels if most have one. Otherwise only gaps such as −1 and 999."""
    coded = codes.drop_duplicates().dropna().isin(list(labels)).mean() > 0.5
    uses = Counter(labels.values())  # codes that share a label stay apart
    shown = {k: x if uses[x] == 1 else f"{x} ({k})" for k, x in labels.items()}
    shown = {k: x for k, x in shown.items() if coded or re.match(r"-|99+\d?$", str(k))}
    return pd.Series([shown.get(k, k) for k in codes], dtype=object)
