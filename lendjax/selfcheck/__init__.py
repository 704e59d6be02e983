"""The checks and timings that `lendjax benchmark` reports."""
