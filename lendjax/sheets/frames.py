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

from lendjax.sheets.containers import too_large
from lendjax.sheets.sheet import BUSINESS, STATA, UNKNOWN, Body, Header, tell

_STATA_DAMAGE = ValueError, struct.error, LookupError, StopIteration, OverflowError, TypeError
_STATA_PERIODS = {"%tw": "7D", "%tm": "M", "%tq": "3M", "%th": "6M", "%ty": "Y", "%tb": BUSINESS}


class Labelled(float):
    """A number with one of Stata's value labels: the label as a name, the number as an amount."""

    label: str


@dataclass(frozen=True)
class Frame:
    name: str
    frame: pd.DataFrame
    captions: Mapping[str, str] = field(default_factory=dict)
    indexed: bool = False  # whether the first column was an index without a name
    title: str = ""
    epoch: str = UNKNOWN
    lengths: Mapping[str, str] = field(default_factory=dict)
    tab = None

    @classmethod
    def of(cls, name: str, frame: pd.DataFrame) -> "Frame":
        """With the index as a column, unless it only numbers the rows."""
        index = frame.index
        if any(label is not None and label not in frame.columns for label in index.names):
            return cls(name, frame.reset_index(allow_duplicates=True))
        if isinstance(index, pd.DatetimeIndex) and "date" not in frame.columns:
            return cls(name, frame.reset_index(names="date"))
        square = index.equals(frame.columns) or not set(index).isdisjoint(frame.columns)
        if index.nlevels == 1 and index.name is None and (index.dtype.kind not in "iu" or square):
            return cls(name, frame.reset_index(names="", allow_duplicates=True), indexed=True)
        return cls(name, frame)

    def headers(self) -> Iterator[Header]:
        yield Header([re.sub(r"^Unnamed: \d+$", "", str(label)) for label in self.frame.columns])

    def body(self, header: Header, places: Mapping[str, int]) -> Body:
        cells = self.frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)
        captions = {role: self.captions.get(header.cells[k], "") for role, k in places.items()}
        lengths = {role: self.lengths.get(header.cells[k], "") for role, k in places.items()}
        cells = cells.set_axis(range(1, len(cells) + 1))
        return Body(cells, title=self.title, captions=captions, epoch=self.epoch, lengths=lengths)


class Parquet:
    tab = None

    def __init__(self, name: str, content: bytes) -> None:
        import pyarrow.parquet as pq

        self.name = name
        try:
            self._file = pq.ParquetFile(pa.BufferReader(content))
        except (pa.ArrowException, OSError) as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> ValueError:
        return ValueError(f"{self.name} is not a readable Parquet file: {error}")

    def headers(self) -> Iterator[Header]:
        names = self._file.schema_arrow.names
        if "__index_level_0__" in names:  # where pandas keeps an index that has no name
            names = sorted(names, key=lambda name: name != "__index_level_0__")
        yield Header([name.replace("__index_level_0__", "") for name in names], names)

    def body(self, header: Header, places: Mapping[str, int]) -> Body:
        assert isinstance(header.place, list)
        facts, wanted = self._file.metadata, [header.place[k] for k in places.values()]
        stored = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
        too_large(self.name, max(stored, 8 * facts.num_rows * len(places)))
        batches, size = [], 0
        try:
            for batch in self._file.iter_batches(4096, columns=wanted):
                too_large(self.name, size := size + batch.nbytes)  # repeated text is stored once
                batches.append(batch)
            if not batches:
                raise ValueError(f"{self.name} has a header but no rows.")
            columns = pa.Table.from_batches(batches)
            frame = columns.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        except (pa.ArrowException, OSError) as error:
            raise self._unreadable(error) from None
        return Body(frame[wanted].set_axis(list(places), axis=1).set_axis(range(1, len(frame) + 1)))


def stata(name: str, content: bytes) -> Frame:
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
            uses = Counter(labels[key].values())
            shown = {k: _labelled(k, label, uses[label]) for k, label in labels[key].items()}
            frame[column] = pd.Series([shown.get(k, k) for k in frame[column]], dtype=object)
    lengths = {c: _STATA_PERIODS.get(x[:3], "") for c, x in zip(frame, styles, strict=False)}
    return Frame(name, frame, captions, title=title, epoch=STATA, lengths=lengths)


def _labelled(code: int, label: str, uses: int) -> Labelled | str:
    """A code is no amount if it stands for a figure, or for a missing one as -1 and 999 do."""
    number = Labelled(code)
    number.label = label if uses == 1 else f"{label} ({code})"  # keeps such codes apart
    stands_in = re.fullmatch(r"[^a-zA-Z]*\d[^a-zA-Z]*", label) or re.match(r"-|99+\d?$", str(code))
    return number.label if stands_in else number
