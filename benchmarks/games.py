"""The markets that the peers are compared on: the package's synthetic ones, and public files."""

from pathlib import Path

from lendjax.benchmark.games import FAMILIES, as_game, draw, network, sampler

__all__ = ["FAMILIES", "as_game", "draw", "network", "sampler"]

ROOT = Path(__file__).parents[1]
FDIC = ROOT.parent / "shared" / "data" / "fdic_2019q1.csv"
FDIC_LINKS = FDIC.with_name("synthetic_fdic_links.csv")
FDIC_OPTIONS = {"id": "cert", "budget": "frepo", "demand": "frepp", "r_min": 2.4, "r_max": 3.0}
