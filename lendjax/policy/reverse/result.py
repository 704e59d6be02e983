"""What `reverse_stress` returns: the chance of a rate, and the story of how it comes about."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lendjax.model.game import Game
from lendjax.pickles import pickled_in
from lendjax.text import columns, counted, listing, some

_NAMED = 10
_NOTICEABLE = 0.005  # standard deviations


@pickled_in("lendjax")
@dataclass(frozen=True, eq=False, repr=False)
class ReverseStress:
    """The result of `reverse_stress`. It prints as a table.

    Attributes:
        rate: The rate that was asked about.
        tail: `"upper"` if that is at or above the median, and else `"lower"`.
        probability: The chance that the market rate is at or beyond it.
        standard_error: The sampling error of that chance, widened if the independent searches
            disagree.
        draws: How many draws it rests on.
        effective_draws: How many draws of equal weight would be worth as much.
        failed: How many could not be solved. They count as not beyond the rate.
        game: The likeliest shocked market that was found at or beyond the rate: a local optimum.
        market_rate: Its rate.
        common_factor: Its common shock, in standard deviations. A positive one raises budgets and
            lowers demands.
        withdrawn: Which of its lenders withdraw.
        lender_shocks: Each lender's own shock, in standard deviations.
        borrower_shocks: Each borrower's own shock.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> found = lj.reverse_stress(game, lj.Shocks(), 3.5, key=jax.random.key(0))
    >>> found.tail, bool(lj.market_rate(found.game) >= 3.499)
    ('upper', True)
    """

    rate: float
    tail: Literal["upper", "lower"]
    probability: float
    standard_error: float
    draws: int
    effective_draws: float
    failed: int
    game: Game
    market_rate: float
    common_factor: float
    withdrawn: np.ndarray
    lender_shocks: np.ndarray
    borrower_shocks: np.ndarray

    def __repr__(self) -> str:
        gone = np.flatnonzero(self.withdrawn).tolist()
        banks = largest_shocks(self, range(self.withdrawn.size), range(self.borrower_shocks.size))
        rows = [(f"{x['side']} {x['bank']}", f"{x['shock']:+.2f}") for x in banks]
        way = "more" if self.tail == "upper" else "less"
        facts = {
            "chance": f"{self.probability:.3g} ± {self.standard_error:.2g}",
            "draws": f"{self.draws:,}, worth {self.effective_draws:,.0f}; {self.failed:,} failed",
        }
        story = {
            "market rate": f"{self.market_rate:.6g}",
            "common shock": f"{self.common_factor:+z.2f} standard deviations",
            "withdrawn": f"{counted(len(gone), 'lender')}{': ' * bool(gone)}{some(gone)}",
        }
        return "\n".join(
            [
                listing(f"A market rate of {self.rate:.6g} or {way}", facts),
                listing("The likeliest way that was found", story),
                *(["The largest own shocks, in standard deviations", *columns(rows)] * bool(rows)),
            ]
        )


def largest_shocks(found: ReverseStress, lenders: Sequence, borrowers: Sequence) -> list[dict]:
    """The banks with the largest own shocks, which in a likeliest market matter most."""
    sides = ("lender", lenders, found.lender_shocks), ("borrower", borrowers, found.borrower_shocks)
    banks = [
        {"bank": name, "side": side, "shock": shock}
        for side, names, shocks in sides
        for name, shock in zip(names, shocks.tolist(), strict=False)  # a side may be empty
        if abs(shock) >= _NOTICEABLE
    ]
    return sorted(banks, key=lambda bank: -abs(bank["shock"]))[:_NAMED]
