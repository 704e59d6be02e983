"""The markets that the peers are compared on: the package's synthetic ones, and public files."""

import warnings
from pathlib import Path

import numpy as np

import lendjax as lj
from lendjax.selfcheck.games import FAMILIES, as_game, draw, network, sampler

__all__ = ["FAMILIES", "as_game", "draw", "network", "sampler"]

ROOT = Path(__file__).parents[1]
FDIC = ROOT.parent / "shared" / "data" / "fdic_2019q1.csv"
FDIC_LINKS = FDIC.with_name("synthetic_fdic_links.csv")
FDIC_OPTIONS = {"id": "cert", "budget": "frepo", "demand": "frepp", "r_min": 2.4, "r_max": 3.0}


def drawn(size: int, family: str = "usual", count: int | None = None) -> lj.Game:
    """A synthetic network of `size` banks a side, or `count` shocked copies of it."""
    links, fields = network(size, size, family, count=count)
    return as_game(fields, links=links)


def banking_system(quick: bool) -> tuple[str, lj.Game]:
    """The FDIC's banks on synthetic links, if the files are there; or else a synthetic likeness."""
    if quick or not FDIC_LINKS.exists():
        links, fields = network(*((8, 8) if quick else (2107, 1139)))
        return "synthetic banking system", lj.Game(r_min=0, r_max=1, links=links, **fields)
    with warnings.catch_warnings(action="ignore"):
        market = lj.tables.read(FDIC, links=FDIC_LINKS, sparse=True, **FDIC_OPTIONS)
    game = market.game
    return "banking system", game.replace(
        r_min=0, r_max=1, costs=game.costs / (game.r_max - game.r_min)
    )


def shocked(game: lj.Game, count: int) -> lj.Game:
    """Copies of a market, with lognormal(0, 0.2) shocks to every budget and demand."""
    rng = np.random.default_rng(0)
    budgets, demands = (
        x[None] * rng.lognormal(0, 0.2, (count, x.size)) for x in (game.budgets, game.demands)
    )
    return game.replace(budgets=budgets, demands=demands)


def with_tiers(game: lj.Game) -> lj.Game:
    """Two tiers of 30 % of each budget, which earn 0.3 and 0.1 of the width above the floor."""
    return game.replace(quotas=0.3 * game.budgets[:, None], premiums=[[0.3, 0.1]])
