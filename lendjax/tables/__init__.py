"""From an analyst's tables to a `Game`, and from a `Solution` back to labelled tables."""

from lendjax.tables.markets import Markets
from lendjax.tables.reading.reader import read
from lendjax.tables.report import Report, frames

__all__ = ["Markets", "Report", "frames", "read"]
