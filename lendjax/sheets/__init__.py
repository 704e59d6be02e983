"""Read any file into cells that keep their row numbers, and parse numbers, dates and units."""
