"""The same shocks under several settings of liquidity and width, with a floor of zero."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lendjax.devices import dispatch
from lendjax.devices.batching import Platform
from lendjax.ensembles.memory import require_room
from lendjax.ensembles.run import checked_size
from lendjax.ensembles.shocked import Shocked
from lendjax.kernels.arithmetic import ratio
from lendjax.kernels.failure import poison
from lendjax.model.shocks import scaled
from lendjax.progress import progress

_LIQUIDITY, _WIDTH = (1, 0), (0, 1)  # what a slope may be taken by
_NUMBERS_A_DRAW = 16  # its figures, with their copies while they are joined and sorted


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

    def mean(values: Array) -> Array:
        first = lax.stop_gradient(values[jnp.argmax(solved)])  # so that a constant has no spread
        return first + jnp.sum(jnp.where(solved, values - first, 0) * (1 / count))  # NaN if none

    def spread(values: Array) -> Array:
        gaps = jnp.where(solved, values - mean(values), 0)
        unit = lax.stop_gradient(jnp.max(jnp.abs(gaps)))  # the squares of amounts could overflow
        return unit * jnp.sqrt(jnp.where(unit > 0, mean(ratio(gaps, unit) ** 2), count / count))

    rate, std = mean(draws.rate), spread(draws.rate)
    rates = jnp.where(solved, draws.rate, jnp.nan)
    marks = jnp.nanquantile(rates, jnp.array([0.01, 0.99], rate.dtype))
    std_slope = ratio(mean((draws.rate - rate) * draws.slope), std)
    errors = (spread(values) / jnp.sqrt(count - 1) for values in draws[:3])
    means = mean(draws.volume), mean(draws.slope)
    return Figures(rate, std, *marks, *means, std_slope, *errors, jnp.sum(~solved))  # type: ignore[call-arg]


class _Trial(eqx.Module):
    """One draw in one setting. All of it is data, so every setting meets the same program."""

    market: Shocked
    key: PRNGKeyArray
    setting: Float[Array, " 2"]  # the liquidity and the width
    direction: Float[Array, " 2"]  # of the slope, in their logarithms

    def __call__(self, platform: Platform, index: Array) -> _Draws:
        # Reverse mode solves each draw again. It would otherwise keep the loans of all at once.
        return jax.checkpoint(lambda job: job._solve(platform, index))(self)

    def _solve(self, platform: Platform, index: Array) -> _Draws:
        terms = self.market.drawn(jax.random.fold_in(self.key, index))

        def rate(setting: Array) -> tuple[Array, tuple[Array, Array]]:
            budgets, floor = scaled(terms.budgets, setting[0]), jnp.zeros_like(terms.r_min)
            moved = terms._replace(budgets=budgets, r_min=floor, r_max=setting[1])
            found = self.market.driver.solve(platform, moved)
            return found.market_rate, (found.volume, found.converged)

        move = self.setting * self.direction
        value, slope, (volume, solved) = jax.jvp(rate, (self.setting,), (move,), has_aux=True)
        return _Draws(value, volume, slope, solved)


class Trials:
    """Settings, each on the same draws. It counts the failures that a plain call meets."""

    def __init__(self, market: Shocked, key: PRNGKeyArray, draws: int) -> None:
        each = jax.ShapeDtypeStruct((_NUMBERS_A_DRAW,), market.terms.budgets.dtype)
        require_room(draws, {"figures": each})
        self.market, self.key, self.failed = market, key, 0
        self.draws = checked_size(draws, "draws")

    def at_width(self, width: float) -> Figures:
        """At today's liquidity, with slopes by the logarithm of the width."""
        with progress("Choosing", self.draws) as advance:
            return self._setting(1, width, _WIDTH, advance)

    def _setting(
        self, scale: float, width: float, direction: tuple, advance: Callable[[int], None]
    ) -> Figures:
        dtype = self.market.terms.budgets.dtype
        job = _Trial(self.market, self.key, *np.array([(scale, width), direction], dtype))
        indices = np.arange(self.draws, dtype=np.uint32)
        draws = dispatch.run_in_parts(job, (indices,), self.market.load, advance)
        found = jax.device_get(_figures(draws))
        self.failed += int(found.failed)
        return found

    def grid(self, liquidity: Array, widths: Array) -> Figures:
        """Each liquidity with each width, with slopes by the logarithm of liquidity."""
        with progress("Corridors", liquidity.size * widths.size * self.draws) as advance:
            found = [self._setting(x, w, _LIQUIDITY, advance) for x in liquidity for w in widths]
        return Figures(*(np.reshape(x, (liquidity.size, -1)) for x in zip(*found, strict=True)))  # type: ignore[arg-type]

    def traced_grid(self, liquidity: Array, widths: Array) -> Figures:
        """`grid` inside a transformation, where nothing can warn: a failure gives NaN."""

        def figures(setting: Array) -> tuple[Array, Array]:
            job = _Trial(self.market, self.key, setting, jnp.array(_LIQUIDITY, setting.dtype))
            indices = lax.iota(jnp.uint32, self.draws)
            found = _figures(dispatch.run(job, (indices,), indices.shape, self.market.load))
            # One array, since JAX 0.10 cannot transpose this loop if a result goes unused.
            return poison(jnp.stack(found[:-1]), job, found.failed > 0), found.failed

        settings = jnp.stack(jnp.meshgrid(liquidity, widths, indexing="ij"), axis=-1)
        found, failed = lax.map(figures, settings.reshape(-1, 2))
        return Figures._make(x.reshape(settings.shape[:2]) for x in (*found.T, failed))
