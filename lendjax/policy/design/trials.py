"""Solve the same draws under several settings of liquidity and width, with a floor of zero."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lendjax.arrays.arithmetic import ratio
from lendjax.arrays.failure import poison
from lendjax.devices import dispatch
from lendjax.devices.parts import run_in_parts
from lendjax.ensembles.curvature import differentiable
from lendjax.ensembles.memory import require_room
from lendjax.ensembles.run import checked_size
from lendjax.ensembles.shocked import Shocked
from lendjax.model.shocks import scaled
from lendjax.model.terms import Terms
from lendjax.progress import progress

_LIQUIDITY, _WIDTH, _NOTHING = 0, 1, 2  # what a slope may be taken by
_NUMBERS_A_DRAW = 16  # memory for a draw's figures, including copies made while sorting
_TOGETHER = 25  # the most settings in one job
_MOST_HELD = 9 * 2**20  # the most draws times settings in one job, to bound its memory


class _Draws(NamedTuple):
    rate: Float[Array, "*draws"]  # above the floor
    volume: Float[Array, "*draws"]
    slope: Float[Array, "*draws"]
    solved: Bool[Array, "*draws"]


class Figures(NamedTuple):
    """A setting's statistics, over the draws that were solved."""

    rate: Array
    std: Array
    p01: Array
    p99: Array
    volume: Array
    slope: Array
    std_slope: Array
    rate_error: Array
    volume_error: Array
    slope_error: Array
    failed: Array


@jax.jit
def _figures(draws: _Draws) -> Figures:
    solved = draws.solved
    count = jnp.sum(solved).astype(draws.rate.dtype)

    def in_units(values: Array) -> tuple[Array, Array]:
        """Scale to at most one, since sums and squares of amounts could overflow or underflow."""
        values = jnp.where(solved, values, 0)
        unit = lax.stop_gradient(jnp.max(jnp.abs(values)))
        unit = jnp.where(unit > 0, unit, 1)
        return values / unit, unit

    def mean(values: Array) -> Array:
        first = lax.stop_gradient(values[jnp.argmax(solved)])  # so that a constant has no spread
        gaps, unit = in_units(values - first)
        return first + unit * (jnp.sum(gaps) / count)  # NaN if none

    def spread(values: Array) -> Array:
        gaps, unit = in_units(values - mean(values))
        square = mean(gaps**2)
        return jnp.where(square == 0, 0, unit * jnp.sqrt(jnp.where(square == 0, 1, square)))

    rate, std = mean(draws.rate), spread(draws.rate)
    rates = jnp.where(solved, draws.rate, jnp.nan)
    marks = jnp.nanquantile(rates, jnp.array([0.01, 0.99], rate.dtype))
    std_slope = ratio(mean((draws.rate - rate) * draws.slope), std)
    errors = (spread(values) / jnp.sqrt(count - 1) for values in draws[:3])
    means = mean(draws.volume), mean(draws.slope)
    return Figures(rate, std, *marks, *means, std_slope, *errors, jnp.sum(~solved))  # type: ignore[call-arg]


class _DrawJob(eqx.Module):
    """Solves one draw under a few settings, which share the cost of drawing it.

    The settings are data, so one compiled program serves them all.
    """

    market: Shocked
    key: PRNGKeyArray
    settings: Float[Array, "k 2"]  # the liquidity and the width
    wanted: Bool[Array, " k"]  # false for settings that are only padding
    near: Float[Array, "k n"] | None  # the positions that each setting's solve starts from
    by: Int[Array, ""]  # whether the slope is by log liquidity, by log width, or not needed

    @classmethod
    def of(
        cls, market: Shocked, key: PRNGKeyArray, settings: Any, count: int, by: int
    ) -> "_DrawJob":
        """The job for the first `count` of these settings."""
        wanted: Any = np.arange(len(settings)) < count
        return cls(market, key, settings, wanted, _positions(market, settings), np.int32(by))  # type: ignore[arg-type]

    def __call__(self, index: Array) -> _Draws:
        # Reverse mode solves each draw again. It would otherwise keep the loans of all at once.
        return jax.checkpoint(lambda job: job._draw(index))(self)

    def _draw(self, index: Array) -> _Draws:
        terms = self.market.drawn(jax.random.fold_in(self.key, index))
        zero = jnp.zeros_like(terms.r_min)

        def if_wanted(own: tuple) -> _Draws:
            wanted, setting, near = own
            skipped = _Draws(zero, zero, zero, jnp.array(False))
            return lax.cond(wanted, lambda: self._solve(terms, setting, near), lambda: skipped)

        return lax.map(if_wanted, (self.wanted, self.settings, self.near))

    def _solve(self, terms: Terms, setting: Float[Array, " 2"], near: Array | None) -> _Draws:
        def rate(liquidity: Array, width: Array) -> tuple[Array, tuple[Array, Array]]:
            found = self.market.driver.solve(_in_setting(terms, liquidity, width), near=near)
            return found.market_rate, (found.volume, found.converged)

        found: Any = jax.vjp(rate, *setting, has_aux=True)  # type: ignore[call-overload]
        value, pull_back, (volume, solved) = found

        # Each slope has a branch of its own, in which XLA drops all that only the other one needs.
        def slope(part: int) -> Array:
            return setting[part] * pull_back(jnp.ones_like(value))[part]

        slopes = partial(slope, _LIQUIDITY), partial(slope, _WIDTH), partial(jnp.zeros_like, value)
        return _Draws(value, volume, lax.switch(self.by, slopes), solved)


def _in_setting(terms: Terms, liquidity: Array, width: Array) -> Terms:
    budgets, floor = scaled(terms.budgets, liquidity), jnp.zeros_like(terms.r_min)
    return terms._replace(budgets=budgets, r_min=floor, r_max=width)


@jax.jit
def _positions(market: Shocked, settings: Float[Array, "k 2"]) -> Float[Array, "k n"] | None:
    """The equilibrium of the unshocked market in each setting."""
    return lax.map(lambda x: market.driver.positions(_in_setting(market.terms, *x)), settings)


class Trials:
    """Evaluates settings on the same draws. Outside `jit`, it counts the draws that fail."""

    def __init__(self, market: Shocked, key: PRNGKeyArray, draws: int) -> None:
        each = jax.ShapeDtypeStruct((_NUMBERS_A_DRAW,), market.terms.budgets.dtype)
        require_room(draws, {"figures": each})
        self.market, self.key, self.failed = market, key, 0
        self.draws = checked_size(draws, "draws")
        self._together = min(max(_MOST_HELD // draws, 1), _TOGETHER)

    def grid(self, liquidity: Array, widths: Array) -> Figures:
        """Evaluate each liquidity with each width, with slopes by log liquidity."""
        settings = np.array([(scale, width) for scale in liquidity for width in widths])
        found = self._run("Corridors", settings, _LIQUIDITY, self.draws)
        self.failed += sum(int(figures.failed) for figures in found)
        return Figures(*(np.reshape(x, (liquidity.size, -1)) for x in zip(*found, strict=True)))  # type: ignore[arg-type]

    def at_width(self, width: float) -> Figures:
        """Evaluate one width at today's liquidity, with slopes by log width."""
        (found,) = self._run("Choosing", np.array([(1, width)]), _WIDTH, self.draws)
        self.failed += int(found.failed)
        return found

    def spreads(self, widths: np.ndarray, draws: int) -> np.ndarray:
        """The rate's standard deviations at today's liquidity, over the first `draws`."""
        settings = np.column_stack([np.ones_like(widths), widths])
        return np.array([x.std for x in self._run("Scanning", settings, _NOTHING, draws)])

    def _run(self, title: str, settings: np.ndarray, by: int, draws: int) -> list[Figures]:
        parts = np.array_split(settings, math.ceil(len(settings) / self._together))
        with progress(title, len(settings) * draws) as advance:
            return [x for part in parts for x in self._some(part, by, draws, advance)]

    def _some(
        self, settings: np.ndarray, by: int, draws: int, advance: Callable[[int], None]
    ) -> list[Figures]:
        count, load = len(settings), self.market.load
        padded = np.resize(settings, (self._together, 2)).astype(self.market.terms.budgets.dtype)
        job = _DrawJob.of(self.market, self.key, padded, count, by)
        indices = np.arange(draws, dtype=np.uint32)
        found = run_in_parts(job, (indices,), load, lambda done: advance(count * done))
        return [jax.device_get(_figures(_Draws(*(x[:, k] for x in found)))) for k in range(count)]

    def traced_grid(self, liquidity: Array, widths: Array) -> Figures:
        """`grid` inside `jit`, `vmap` or `grad`, where a failed draw gives NaN and no warning."""

        def figures(setting: Array) -> tuple[Array, Array]:
            job = _DrawJob.of(self.market, self.key, setting[None], 1, _LIQUIDITY)
            indices = lax.iota(jnp.uint32, self.draws)
            draws = dispatch.run(job, (indices,), indices.shape, self.market.load)
            found = _figures(_Draws(*(x[:, 0] for x in draws)))
            # One array, since JAX 0.10 cannot transpose this loop if a result goes unused.
            return poison(jnp.stack(found[:-1]), job, found.failed > 0), found.failed

        settings = jnp.stack(jnp.meshgrid(liquidity, widths, indexing="ij"), axis=-1)
        found, failed = lax.map(figures, settings.reshape(-1, 2))
        found = differentiable(found, times=1)
        return Figures._make(x.reshape(settings.shape[:2]) for x in (*found.T, failed))
