"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

Games carry no units, so the labels take theirs from `rate_unit` and `amount_unit`. For a market
that was read from tables, pass `amount_unit=markets.unit`.
"""

from lendjax.plots.batches import markets, rate_distribution
from lendjax.plots.corridors import reserve_demand, tradeoff
from lendjax.plots.market import allocation, budgets
from lendjax.plots.network import largest_flows, limit_use, rates_by_size
from lendjax.plots.power import spread_parts
from lendjax.plots.runs import convergence, rate_path

__all__ = [
    "allocation",
    "budgets",
    "convergence",
    "largest_flows",
    "limit_use",
    "markets",
    "rate_distribution",
    "rate_path",
    "rates_by_size",
    "reserve_demand",
    "spread_parts",
    "tradeoff",
]
