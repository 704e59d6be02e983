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

_ROUND = 256  # points, at the least
_MAIN = 30  # about so many normals, and so many flags, are widened in full


@dataclass(frozen=True)
class Survey:
    gauge: Gauge
    chance: float  # of each flag
    law: Mixture  # the true one
    plain: Seen  # draws from it
    way: np.ndarray  # the direction of the normals that leads to the event in most markets
    rng: np.random.Generator

    @classmethod
    def of(
        cls, gauge: Gauge, chance: float, rise: Realisation, most: int, key: PRNGKeyArray
    ) -> "Survey":
        """Turn the gauge to its rate's tail, within `most` draws. `rise` usually raises rates."""
        way = heading(np.r_[rise.factor, rise.lenders, rise.borrowers])
        law = mixtures.untilted(way.size, rise.withdrawn.size)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        above = solved = tried = 0
        while not tried or (tried < most and abs(2 * above - solved) < 4 * math.sqrt(solved)):
            points = mixtures.draw(law, chance, np.zeros(_ROUND, int), rng)
            margins = gauge.margins(points)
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
    def leans(self) -> np.ndarray:
        """How much each lender's withdrawal usually helps; and the same with all of one sign.

        Far out, even the smallest lender may have to go, or one whose exit usually hinders.
        """
        effects, sign = np.nan_to_num(self.plain.measured.effects).mean(axis=0), self.gauge.sign
        effects /= np.abs(effects).max() or 1
        return np.stack([effects, sign * np.abs(effects)]) + sign / 100

    @cached_property
    def _main(self) -> tuple[np.ndarray, np.ndarray]:
        """For the normals and for the flags, one for those that matter most and less for others."""
        normals = np.mean(heading(self.plain.measured.slopes, self.way) ** 2, axis=0)
        flags = np.mean(np.abs(heading(self.plain.measured.effects, 1)), axis=0)
        return _leading(normals), _leading(flags)

    def widened(self, mixture: Mixture, spread: float, flip: float) -> Mixture:
        """Scatter the main shocks. Widening thousands of them would leave no draw any weight."""
        return mixtures.widened(mixture, self.chance, spread * self._main[0], flip * self._main[1])

    def draw(self, mixture: Mixture, parents: np.ndarray) -> Points:
        return mixtures.draw(mixture, self.chance, parents, self.rng)

    def log_ratios(self, mixture: Mixture, points: Points) -> np.ndarray:
        return mixtures.log_ratios(mixture, self.chance, points)


def _leading(sizes: np.ndarray) -> np.ndarray:
    """Half of the widening goes by `sizes`, and half to all alike."""
    return np.minimum(_MAIN * (sizes / (sizes.sum() or 1) + 1 / sizes.size) / 2, 1)
