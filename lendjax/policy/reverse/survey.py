"""What plain draws show: the tail that the rate lies in, and which shocks matter."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lendjax.model.shocks import Realisation
from lendjax.policy.reverse import mixture as mixtures
from lendjax.policy.reverse.gauge import Gauge
from lendjax.policy.reverse.mixture import Mixture
from lendjax.policy.reverse.points import Points, Seen, heading

_ROUND = 256  # the fewest points in a round of draws
_MAIN = 30  # about this many of the most important normals, and of flags, are widened


@dataclass(frozen=True)
class Survey:
    gauge: Gauge
    chance: float  # the chance that a lender withdraws
    law: Mixture  # the true distribution of the points
    plain: Seen  # draws from that distribution
    way: np.ndarray  # the direction of the normals that leads to the event in most markets
    rng: np.random.Generator

    @classmethod
    def of(
        cls, gauge: Gauge, chance: float, rise: Realisation, most: int, key: PRNGKeyArray
    ) -> "Survey":
        """Find the tail with at most `most` draws, and set the gauge's sign to match.

        `rise` is a direction of shocks that usually raises the rate.
        """
        way = heading(np.r_[rise.factor, rise.lenders, rise.borrowers])
        law = mixtures.untilted(way.size, rise.withdrawn.size)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        above = solved = tried = 0
        while not tried or (tried < most and abs(2 * above - solved) < 4 * math.sqrt(solved)):
            points = mixtures.draw(law, chance, np.zeros(_ROUND, int), rng)
            margins = gauge.margins(points)
            gauge.require_resolved(margins)
            above += int(np.sum(margins > 2 * gauge.slack))
            solved, tried = solved + int(np.sum(margins > -np.inf)), tried + margins.size
        if not solved:
            raise ValueError("No draw could be solved. Lower the volatility, or use float64.")
        gauge.sign = -1 if 2 * above > solved else 1
        return cls(gauge, chance, law, gauge(points), gauge.sign * way, rng)

    @property
    def round(self) -> int:
        """How many points to draw at a time."""
        return max(2 * self.gauge.width, _ROUND)

    @cached_property
    def exit_effects(self) -> np.ndarray:
        """Each lender's mean effect on the margin when it withdraws, in two rows.

        The second row gives all effects one sign. To reach a distant rate, even a lender whose exit
        usually works the other way may have to go.
        """
        effects, sign = np.nan_to_num(self.plain.measured.effects).mean(axis=0), self.gauge.sign
        effects /= np.abs(effects).max() or 1
        return np.stack([effects, sign * np.abs(effects)]) + sign / 100

    @cached_property
    def _main(self) -> tuple[np.ndarray, np.ndarray]:
        """How important each normal and each flag is, from zero to one."""
        normals = np.mean(heading(self.plain.measured.slopes, self.way) ** 2, axis=0)
        flags = np.mean(np.abs(heading(self.plain.measured.effects, 1)), axis=0)
        return _leading(normals), _leading(flags)

    def widened(self, mixture: Mixture, spread: float, flip: float) -> Mixture:
        """Widen only the important shocks. Widening thousands would make every weight tiny."""
        return mixtures.widened(mixture, self.chance, spread * self._main[0], flip * self._main[1])

    def draw(self, mixture: Mixture, parents: np.ndarray) -> Points:
        return mixtures.draw(mixture, self.chance, parents, self.rng)

    def log_ratios(self, mixture: Mixture, points: Points) -> np.ndarray:
        return mixtures.log_ratios(mixture, self.chance, points)


def _leading(sizes: np.ndarray) -> np.ndarray:
    """Weights of at most one, half in proportion to `sizes` and half equal."""
    return np.minimum(_MAIN * (sizes / (sizes.sum() or 1) + 1 / sizes.size) / 2, 1)
