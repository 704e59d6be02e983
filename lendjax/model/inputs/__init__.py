"""Convert what users pass, such as lists, pandas columns and SciPy matrices, into arrays."""
