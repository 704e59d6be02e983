"""The analyst's questions of a market, a file each."""
