"""The analyst's questions of a market, each in one file or one folder."""
