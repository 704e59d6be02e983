"""Solve the market at a point, and measure its rate against the level that was asked about."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from lendjax.arrays.arithmetic import epsilon
from lendjax.devices.parts import run_in_parts
from lendjax.ensembles.shocked import Shocked
from lendjax.model.shocks import Realisation
from lendjax.model.terms import Terms
from lendjax.policy.reverse.points import BATCH, Measurements, Points, Seen
from lendjax.policy.reverse.withdrawal import rate_and_effects

T = TypeVar("T")

_MOST_POINTS = 512  # points in one call
_NUMBERS = 2**17  # the most numbers in one call, unless a single `BATCH` has more
_MOST_IN_DOUBT = 0.1  # of plain draws; more of them could put the level into the wrong tail


def as_realisation(normals: Array | np.ndarray, flags: Array | np.ndarray) -> Realisation:
    end = 1 + flags.size
    return Realisation._make([normals[0], normals[1:end], normals[end:], flags])


class Gauge:
    """Gives each point's *margin*: how far its rate is above `rate`, or below if `sign` is −1."""

    def __init__(self, market: Shocked, rate: float, advance: Callable[[int], None]) -> None:
        self._market, self._advance, self.sign = market.warmed(), advance, 1
        terms = market.terms
        floor, ceiling = float(terms.r_min), float(terms.r_max)
        # No rate is further below the floor than the most negative cost and premium. A level far
        # below that is moved up, or else all margins would round to one number.
        paid = [x for x in (terms.costs, terms.premiums) if x is not None]
        subsidy = -sum(float(np.min(x, initial=0)) for x in paid)
        self._rate = max(rate, floor - subsidy - (ceiling - floor))
        # Some rates have a positive probability, as when every budget is ample. This slack keeps
        # rounding error and the solver's tolerance from splitting that probability.
        tolerance = 0 if market.load.kind == "formula" else 2 * float(market.driver.stop.tol)
        self._rounding = 4 * epsilon(terms.r_max) * max(abs(floor), abs(ceiling))
        self.slack = self._rounding + tolerance * (ceiling - floor)
        self.width = self.width_for(market)

    @staticmethod
    def width_for(market: Shocked) -> int:
        """How many points to solve at a time. A small market can afford a larger search."""
        return BATCH * int(np.clip(_NUMBERS / market.load.numbers, BATCH, _MOST_POINTS) // BATCH)

    def __call__(self, points: Points) -> Seen:
        rates, *derivatives = self._run(_measure, points, BATCH)
        slopes, effects = (self.sign * np.asarray(x, float) for x in derivatives)
        return Seen(points, Measurements(self._margin(rates), slopes, effects))

    def margins(self, points: Points) -> np.ndarray:
        """The margins alone, which need no derivatives."""
        return self._margin(self._run(_rate, points, self.width))

    def require_resolved(self, margins: np.ndarray) -> None:
        """Raise if many draws count as at the level only because float32's tolerance is coarse."""
        apart = np.abs(margins - self.slack)
        doubtful = np.mean((apart > self._rounding) & (apart <= self.slack))
        if self._market.terms.r_max.dtype == np.float32 and doubtful > _MOST_IN_DOUBT:
            raise ValueError(
                f"{doubtful:.0%} of the draws have a market rate within {self.slack:.0e} of "
                f"{self._rate:g}, where float32 cannot tell which side they are on. Use float64."
            )

    def _run(self, one: Callable[..., T], points: Points, size: int) -> T:
        arguments = points.normals.astype(self._market.terms.budgets.dtype), points.flags
        job = Partial(one, self._market)
        return run_in_parts(job, arguments, self._market.load, self._advance, size)

    def _margin(self, rates: Array) -> np.ndarray:
        margins = self.sign * (np.asarray(rates, float) - self._rate) + self.slack
        return np.where(np.isnan(margins), -np.inf, margins)

    def rate_at(self, margin: float) -> float:
        return self._rate + self.sign * (margin - self.slack)


def _measure(market: Shocked, normals: Array, flags: Array) -> tuple[Array, Array, Array]:
    def terms(normals: Array, flags: Array = flags) -> Terms:
        return market.under(as_realisation(normals, flags))

    everyone = terms(normals, jnp.zeros_like(flags)).budgets
    return rate_and_effects(market.driver, terms, normals, everyone, market.near)


def _rate(market: Shocked, normals: Array, flags: Array) -> Array:
    terms = market.under(as_realisation(normals, flags))
    return market.driver.rate(terms, near=market.near)[0]
