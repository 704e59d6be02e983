"""Any file into cells that remember their place; numbers, dates and units. No banks, no JAX."""
