"""Changes to one market, by the names of its banks."""

from collections.abc import Sequence

import numpy as np

from lendjax.model.game import Game, size_of
from lendjax.model.named import Markets, require_room
from lendjax.model.tiers import tiers_of
from lendjax.policy.power.merger import merge
from lendjax.policy.power.spread import Conduct
from lendjax.reading.markets.remuneration import over, why_not_rising
from lendjax.tables.comparison import Comparison, cash_of, compare
from lendjax.tables.markets import shown_names, with_game
from lendjax.text import amount, quoted, suggestion, tell


class Scenario:
    """A market that is changed step by step. A change that cannot apply is a `ValueError`.

    Mergers come last, so that every other change finds each bank as it was read.

    Attributes:
        before: The market that it is compared with: by default, the one that it starts from.
        game: The game with the changes so far.
        drains: The amount that each drain has taken.
        mergers: The banks that have become one lender, each group under the name of its first.
    """

    def __init__(self, market: Markets, before: Markets | None = None) -> None:
        self.market, self.game, self.shown = market, market.game, shown_names(market)
        self.before = before or market
        self.mergers: list[list[str]] = []
        self.drains: list[float] = []
        self._below_floor = np.zeros(size_of(self.game)[0])

    def compare(self, conduct: Conduct) -> Comparison:
        """The market before and after the changes."""
        found = compare(self.before, with_game(self.market, self.game), conduct=conduct)
        # Utility is measured from a lender's return on idle cash, so a fall in that return would
        # look like a gain. Subtract it.
        lenders = found.lenders
        below = dict(zip(self.market.lenders, self._below_floor, strict=False))
        lenders["gain_per_year"] -= lenders["bank"].map(below).fillna(0) * cash_of(lenders) / 100
        return found

    def matches(self, text: str) -> list[str]:
        """The bank of this name, or else those that have it as their label."""
        if text in self.shown:
            return [text]
        labels = self.market.names if isinstance(self.market.names, dict) else {}
        return [bank for bank, label in labels.items() if text in (label, self.shown[bank])]

    def find(self, text: str) -> str:
        """The one bank that `text` names."""
        if not (found := self.matches(text)):
            guess = suggestion(text, [*self.shown, *self.shown.values()])
            raise ValueError(f"No lender or borrower is named {quoted([text])}.{guess}")
        if len(found) > 1:
            raise ValueError(
                f"{quoted([text])} is the label of {quoted(found)}. Name one of those."
            )
        return found[0]

    def cut(self, bank: str, share: float) -> None:
        """Take this `share` from each of a bank's credit lines."""
        own = self._links_of(bank)
        unlimited = own & (_limits(self.market.game) == np.inf) & (share < 1)
        if (unlimited == own).all():
            raise ValueError(
                f"The credit lines of {self._name(bank)} have no limits, so they cannot shrink by "
                "a share. Cut them entirely, or give limits with `links`."
            )
        if unlimited.any():
            tell(f"The lines of {self._name(bank)} that have no limit are not cut.")
        limits = _limits(self.game)
        limits = np.where(own, limits * (1 - share) if share < 1 else 0, limits)
        self.game = self.game.replace(limits=limits)

    def add_cost(self, bank: str, rate: float) -> None:
        """Add a cost to the links on which a bank lends or borrows."""
        self._add_costs(np.where(self._links_of(bank), rate, 0))

    def lower_return(self, bank: str, rate: float) -> None:
        """Let a lender earn `rate` less on idle cash. Only its own loans gain by that."""
        self._set_below_floor([self._lender(bank)], self.below_floor(bank) + rate)

    def below_floor(self, bank: str) -> float:
        """How far a lender's return on idle cash lies below the floor."""
        return float(self._below_floor[self._lender(bank)])

    def budget(self, bank: str | None) -> float:
        """What a lender has to lend now, or what all have."""
        total = np.asarray(self.game.budgets)[self._lenders(bank)].sum()
        if not 0 < total < np.inf:
            whose = "The lenders have" if bank is None else f"{self._name(bank)} has"
            hint = " With `loan_rate`, `headroom` sets budgets." if total else ""
            raise ValueError(f"{whose} {'an unlimited' if total else 'no'} budget to change.{hint}")
        return float(total)

    def drain(self, bank: str | None, drained: float) -> None:
        """Take an amount from a lender's budget, or from all budgets in proportion."""
        total, budgets = self.budget(bank), np.array(self.game.budgets)
        if drained > total and not np.isclose(drained, total, rtol=1e-12, atol=0):
            whose = (
                "All budgets together are"
                if bank is None
                else f"The budget of {self._name(bank)} is"
            )
            raise ValueError(f"{whose} only {amount(total, self.market.unit)}.")
        places = self._lenders(bank)
        budgets[places] = max(total - drained, 0) * (budgets[places] / total)
        self.game = self.game.replace(budgets=budgets)
        self.drains.append(drained)

    def move_corridor(self, r_min: float, r_max: float) -> None:
        """Set another corridor. Own floors and quota rates stay as they were published."""
        game, premiums = self.game, None
        if game.quotas is not None:
            premiums = over(np.asarray(game.premiums) + float(game.r_min), r_min)
            for tier in tiers_of(np.asarray(game.budgets), np.asarray(game.quotas), premiums):
                for place in np.nonzero(tier.rises)[0][:1]:
                    why = why_not_rising(r_min + tier.most[place], r_min + tier.premium[place])
                    name = self._name(self.market.lenders[place])
                    raise ValueError(f"With a floor of {r_min:g} %, {name} {why}")
        if game.stigma is not None and np.min(game.stigma) <= r_min - r_max:
            name = self._name(self.market.borrowers[np.argmin(game.stigma)])
            raise ValueError(f"In so narrow a corridor, the stigma of {name} leaves it no rate.")
        self.game = game.replace(r_min=r_min, r_max=r_max, premiums=premiums)

    def merge(self, banks: Sequence[str]) -> None:
        """Join lenders, and with them any that they have merged with before.

        Their cash is one pool, so a lower return on one member's idle cash holds for all of it.
        """
        if len(set(banks)) < max(len(banks), 2):
            raise ValueError("A merger takes two or more different lenders, with commas between.")
        earlier = [group for group in self.mergers if not set(banks).isdisjoint(group)]
        members = list(dict.fromkeys(x for group in (*earlier, banks) for x in group))
        self.mergers = [group for group in self.mergers if group not in earlier] + [members]
        places = [self._lender(bank) for bank in members]
        self._set_below_floor(places, self._below_floor[places].max())
        self.game = merge(self.game, places)

        # Where a member borrows too, the merged bank would otherwise lend to itself.
        if inside := [j for j, bank in enumerate(self.market.borrowers) if bank in members]:
            lenders, borrowers = self._ends()
            own = (lenders == places[0]) & np.isin(borrowers, inside)
            self.game = self.game.replace(limits=np.where(own, 0, _limits(self.game)))

    def _name(self, bank: str) -> str:
        return quoted([self.shown[bank]], length=80)

    def _lender(self, bank: str) -> int:
        if bank not in self.market.lenders:
            raise ValueError(f"{self._name(bank)} is a borrower, and has no budget.")
        return self.market.lenders.index(bank)

    def _lenders(self, bank: str | None) -> list[int] | slice:
        return slice(None) if bank is None else [self._lender(bank)]

    def _set_below_floor(self, places: list[int], rate: float) -> None:
        """A lender that earns less on idle cash lends as if its loans cost that much less."""
        before = self._below_floor.copy()
        self._below_floor[places] = rate
        if (change := before - self._below_floor).any():
            self._add_costs(change[self._ends()[0]])

    def _add_costs(self, more: np.ndarray) -> None:
        costs = 0 if self.game.costs is None else np.asarray(self.game.costs)
        self.game = self.game.replace(costs=costs + more)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lender and the borrower of each pair, in shapes that broadcast to all pairs."""
        if (links := self.game.links) is not None:
            return links.lenders, links.borrowers
        m, n = size_of(self.game)
        require_room(m * n, "pairs of banks to give limits or costs", "List `links`.")
        return np.arange(m)[:, None], np.arange(n)[None]

    def _links_of(self, bank: str) -> np.ndarray:
        """Which pairs are open links of a bank as it was read, as a lender or as a borrower."""
        sides = self.market.lenders, self.market.borrowers
        i, j = (names.index(bank) if bank in names else -1 for names in sides)
        lenders, borrowers = self._ends()
        if not (own := ((lenders == i) | (borrowers == j)) & (_limits(self.market.game) > 0)).any():
            raise ValueError(f"{self._name(bank)} has no credit lines.")
        return own


def _limits(game: Game) -> np.ndarray:
    """The limits, in a shape that broadcasts to all pairs."""
    return np.asarray(np.inf if game.limits is None else game.limits)
