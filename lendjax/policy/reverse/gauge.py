"""A shocked market as the function whose tail the search explores."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lendjax.devices import dispatch
from lendjax.ensembles.shocked import Shocked
from lendjax.kernels.arithmetic import epsilon
from lendjax.model.shocks import Scenario
from lendjax.model.terms import Terms
from lendjax.policy.reverse.points import BATCH, Points, Readings, Seen
from lendjax.policy.reverse.withdrawal import rate_and_effects

T = TypeVar("T")


def as_scenario(point: Points) -> Scenario:
    normals, end = point.normals, 1 + point.flags.size
    return Scenario(normals[0], normals[1:end], normals[end:], point.flags)


def normals_of(scenario: Scenario) -> np.ndarray:
    return np.r_[scenario.factor, scenario.lenders, scenario.borrowers]


class Gauge:
    """How far each scenario takes the market above `rate`, or with a `sign` of −1 below it."""

    def __init__(self, market: Shocked, rate: float, advance: Callable[[int], None]) -> None:
        self._market, self._rate, self._advance, self.sign = market.warmed(), rate, advance, 1
        floor, ceiling = float(market.terms.r_min), float(market.terms.r_max)
        # Some rates have a chance of their own, such as the ceiling. Rounding must not split it.
        self.slack = 2 * epsilon(market.terms.r_max) * max(abs(floor), abs(ceiling))
        # With this margin, another solve of the same market finds it beyond the rate too.
        self.clear = 2 * self.slack + float(market.driver.stop.tol) * (ceiling - floor) / 10

    def __call__(self, points: Points) -> Seen:
        points = jax.device_get(points)
        rates, slopes, effects = self._run(_Read(self._market), points, BATCH)
        return Seen(points, Readings(self._margin(rates), self.sign * slopes, self.sign * effects))

    def margins(self, points: Points) -> np.ndarray:
        """The margins alone, which need no derivatives."""
        return self._margin(self._run(_Rate(self._market), points, len(points.flags)))

    def _run(self, job: Callable[[Points], T], points: Points, size: int) -> T:
        return dispatch.run_in_parts(job, (points,), self._market.load, self._advance, size)

    def _margin(self, rates: Any) -> Any:
        return self.sign * (rates - self._rate) + self.slack

    def rate_at(self, margin: float) -> float:
        return self._rate + self.sign * (margin - self.slack)


class _Read(eqx.Module):
    market: Shocked

    def __call__(self, point: Points) -> tuple[Array, Array, Array]:
        def terms(normals: Array, flags: Array = point.flags) -> Terms:
            return self.market.under(as_scenario(Points(normals, flags)))

        everyone = terms(point.normals, jnp.zeros_like(point.flags)).budgets
        driver, near = self.market.driver, self.market.near
        return rate_and_effects(driver, terms, point.normals, everyone, near)


class _Rate(eqx.Module):
    market: Shocked

    def __call__(self, point: Points) -> Array:
        terms = self.market.under(as_scenario(point))
        return self.market.driver.rate(terms, near=self.market.near)[0]
