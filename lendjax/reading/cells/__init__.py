"""Find a table among the cells, and parse its numbers, dates and units."""
