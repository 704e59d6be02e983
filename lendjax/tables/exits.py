"""Every bank's exit from a market, by name and in order of effect."""

import jax
import numpy as np
import pandas as pd

from lendjax.model.formulas import funding_cost
from lendjax.model.named import Markets
from lendjax.policy.exits import NOBODY, Withdrawals
from lendjax.progress import progress
from lendjax.reading.patterns import TEXT
from lendjax.tables.markets import own_places

_NO_RISE = 1e-7  # of the corridor's width: within the solver's tolerance


def exit_table(market: Markets) -> tuple[dict[str, float], pd.DataFrame]:
    """The full market's figures, and a row per bank. A bank on both sides leaves both."""
    own = own_places(market)
    others = np.setdiff1d(np.arange(len(market.borrowers)), own)
    lenders = np.r_[np.arange(own.size), np.full(others.size, NOBODY)]
    borrowers = np.r_[own, others]
    without = Withdrawals(market.game)
    with progress("Exits", lenders.size) as advance:
        found = without.in_parts(lenders, borrowers, advance)

    rate, volume = float(without.full.market_rate), float(without.full.volume)
    names = pd.Series(market.borrowers, dtype=TEXT)
    rises = found.rise > _NO_RISE * (float(market.game.r_max) - float(market.game.r_min))
    columns = {
        "bank": pd.array([*market.lenders, *names[others]], TEXT),
        "side": pd.array(
            np.where(lenders < 0, "borrower", np.where(borrowers < 0, "lender", "both")), TEXT
        ),
        "market_rate": found.exits.market_rate,
        "change_bp": 100 * (found.exits.market_rate - rate),
        "volume": found.exits.volume,
        "volume_lost": volume - found.exits.volume,
        "hardest_hit": names.reindex(np.where(rises, found.hardest_hit, -1)).array,
        "hardest_hit_bp": np.where(rises, 100 * found.rise, np.nan),
        "converged": found.exits.converged,
        "funding_cost": found.funding_cost,
    }
    table = pd.DataFrame(columns)
    if market.names is not None:
        table.insert(1, "label", table["bank"].map(market.names))
        table["hardest_hit_label"] = table["hardest_hit"].map(market.names).astype(TEXT)
    ranked = table.sort_values("change_bp", key=abs, ascending=False, kind="stable")
    count, game = len(names), jax.device_get(market.game)
    rates, borrowed = (np.asarray(x)[:count] for x in (without.full.rates, without.full.borrowed))
    cost = float(funding_cost(rates, borrowed, game.demands, game.r_max))
    full = {"market_rate": rate, "volume": volume, "funding_cost": cost}
    return full, ranked.reset_index(drop=True)
