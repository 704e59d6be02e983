"""From an analyst's tables to a `Game`, and from a `Solution` back to labelled tables."""

from lendjax.model.named import Markets
from lendjax.reading.reader import read
from lendjax.tables.comparison import Comparison, compare
from lendjax.tables.report import Report, frames

__all__ = ["Comparison", "Markets", "Report", "compare", "frames", "read"]
