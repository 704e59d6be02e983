"""Users' tables in: `formats` gives cells, `cells` their meaning, and `markets` a game."""
