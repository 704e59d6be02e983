"""Open a file of any kind as cells that keep their row numbers."""
