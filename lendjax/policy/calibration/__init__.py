"""Fit the parameters of a family of games to observed market rates."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from lendjax.arrays.arithmetic import epsilon, ratio
from lendjax.arrays.tracing import is_traced
from lendjax.model import checks
from lendjax.model.game import Game, require_game
from lendjax.model.inputs.numbers import Numbers, as_floats, precision_of, whole_number
from lendjax.policy.calibration import least_squares
from lendjax.policy.calibration.result import Fit, parameter_name
from lendjax.policy.calibration.uncertainty import sandwich
from lendjax.solvers.api import market_rate
from lendjax.solvers.base import default_tolerance

_JACOBIAN_EACH_STEP = 200  # the most parameters for Levenberg–Marquardt
_JACOBIAN_ONCE = 1000  # the most parameters for standard errors
_NAMED = 20


def fit(
    make_game: Callable[[PyTree], Game],
    params: PyTree,
    observed_rates: Numbers,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    lags: int = 0,
) -> Fit:
    """Minimise the mean squared error of the market rates of `make_game(params)`.

    Args:
        make_game: Builds a batch of games, one per observation, with JAX operations.
        params: Where to start. Every number in the pytree is fitted; close over constants.
        observed_rates: One rate per game. NaN marks a missing one.
        optimizer: Any Optax optimizer. The default needs no tuning, in any units: it is
            Levenberg–Marquardt, and L-BFGS beyond 200 parameters.
        steps: The most steps to take.
        lags: For Newey–West standard errors: how many places apart, along the last batch axis,
            errors may be correlated.

    Warns:
        RuntimeWarning: If the search did not converge, or the rates do not identify a parameter.

    >>> import lendjax as lj
    >>> make_game = lambda demand: lj.Game([[1.0], [2.0]], demand[None], 0.0, 1.0)
    >>> round(float(lj.fit(make_game, 5.0, [0.9, 0.8]).params), 3)
    10.0
    """
    steps, lags = whole_number("steps", steps, 1), whole_number("lags", lags, 0)
    params = jax.tree.map(_as_parameter, params)
    free, fixed = eqx.partition(params, eqx.is_inexact_array)
    if not jax.tree.leaves(free):
        raise ValueError("params holds no numbers to fit.")
    game = make_game(params)
    require_game(game)
    observed = as_floats("observed_rates", observed_rates, precision_of(game))
    if observed.shape != game.batch_shape:
        raise ValueError(
            f"observed_rates has shape {observed.shape}, but make_game returns a batch of shape "
            f"{game.batch_shape}. Give one rate per game, and NaN where it is missing."
        )
    if not is_traced(observed):
        host = np.asarray(observed)
        checks.require("observed_rates", host, ~np.isinf(host), "finite or NaN")
        if np.isnan(host).all():
            raise ValueError("observed_rates are all NaN, so there is nothing to fit.")

    # Compiled afresh, because the data that `make_game` closes over may have changed since.
    def rates(free: PyTree) -> Array:
        return market_rate(make_game(eqx.combine(free, fixed)))

    search = jax.jit(lambda *data: _fit(rates, *data, optimizer, steps, lags))  # type: ignore[call-arg]
    with jax.default_matmul_precision("highest"):  # a GPU would keep three digits of float32
        found, doubts = search(free, observed, jnp.nanmax(game.r_max - game.r_min))
    if not is_traced(found):
        if not np.isfinite(found.losses[0]):
            market_rate(game)
            raise ValueError("The loss is not finite at the starting parameters.")
        for message in _warnings(found, doubts):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    spread = None if found.covariance is None else eqx.combine(found.standard_errors, fixed)
    return dataclasses.replace(
        found, params=eqx.combine(found.params, fixed), standard_errors=spread
    )


def _as_parameter(leaf: object) -> object:
    if isinstance(leaf, bool) or not isinstance(
        leaf, int | float | np.generic | np.ndarray | Array
    ):
        return leaf
    dtype = getattr(leaf, "dtype", np.dtype(float))
    numeric = jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.floating)
    return jnp.asarray(as_floats("params", leaf, precision_of(leaf))) if numeric else leaf


class _Doubts(NamedTuple):
    idle: Bool[Array, " p"]  # parameters without any effect where the search ended
    unknown: Bool[Array, " p"]  # parameters that the data do not identify
    walled: Bool[Array, ""]  # whether the search ended against games that cannot be solved


def _fit(
    rates: Callable[[PyTree], Array],
    params: PyTree,
    observed: Array,
    width: Array,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    lags: int,
) -> tuple[Fit, _Doubts]:
    known, (start, unravel) = ~jnp.isnan(observed), ravel_pytree(params)
    count = jnp.sum(known)
    rounding = 4 * epsilon(observed) * jnp.nanmax(jnp.abs(observed), initial=0)

    @jax.jit
    def errors(point: Array) -> Array:
        """The errors, scaled so that their squares add up to the mean squared error."""
        gaps = jnp.where(known, rates(unravel(point)) - jnp.where(known, observed, 0), 0)
        return gaps.ravel() / jnp.sqrt(count.astype(gaps.dtype))

    def loss_of(params: PyTree) -> Array:
        return jnp.sum(errors(ravel_pytree(params)[0]) ** 2)

    if optimizer is not None:
        search = least_squares.descend(loss_of, params, optimizer, steps, patience=steps)
        search = search._replace(best=ravel_pytree(search.best)[0], stalled=jnp.array(False))
    elif start.size <= _JACOBIAN_EACH_STEP:
        search = least_squares.marquardt(errors, start, steps, rounding)
    else:
        search = least_squares.quasi_newton(errors, start, steps)

    point, spread, covariance = jax.lax.stop_gradient(search.best), None, None
    noise = least_squares.noise(rounding)
    if start.size <= _JACOBIAN_ONCE:
        gaps, slopes = least_squares.jacobian(errors, point)
        alive = least_squares.effective(least_squares.lengths(slopes), point, start, noise)
        series = gaps.reshape(-1, observed.shape[-1] if observed.ndim else 1)
        spread, covariance, left = sandwich(series, jnp.where(alive[None], slopes, 0), lags)
    else:
        gaps, gradient, effects = least_squares.probed_effects(errors, point)
        alive = least_squares.effective(effects, point, start, noise)
        left = jnp.max(jnp.where(alive, ratio(gradient, effects), 0) ** 2)

    loss = jnp.sum(gaps**2)
    negligible = (default_tolerance(observed.dtype) * width + rounding) ** 2
    settled = (search.stalled & ~search.walled) | (left <= 1e-6 * loss + negligible)
    converged = jnp.isfinite(loss) & (settled & jnp.any(alive) | (loss <= negligible))
    best = unravel(search.best)
    errors_by_name = None if spread is None else unravel(spread.astype(start.dtype))
    found = Fit(
        best, rates(best), search.losses, converged, errors_by_name, covariance, loss**0.5, count
    )
    unknown = ~alive if spread is None else jnp.isinf(spread)
    return found, _Doubts(~alive, unknown & alive, search.walled)


def _warnings(found: Fit, doubts: _Doubts) -> Iterator[str]:
    def listed(which: Array) -> str:
        places = np.flatnonzero(which)
        names = ", ".join(parameter_name(found.params, int(k)) for k in places[:_NAMED])
        return names + (f" and {places.size - _NAMED:,} more" if places.size > _NAMED else "")

    if not np.all(finite := np.isfinite(found.losses)):
        yield (
            f"Step {np.argmin(finite)} led to games that cannot be solved, so the best earlier "
            "parameters are returned. Lower the learning rate, or fit logarithms of amounts."
        )
    elif not found.converged and doubts.walled:
        yield (
            "The fit did not converge: every step that would lower the loss leads to games that "
            "cannot be solved. Start elsewhere, or fit logarithms of amounts."
        )
    elif not found.converged and not np.all(doubts.idle):
        yield (
            f"The fit did not converge: its {len(found.losses):,} steps ran out. Raise steps, or "
            "start again from the parameters that are returned."
        )
    if np.any(doubts.idle):
        yield (
            f"These parameters have no effect on the rates where the search ended, so the data do "
            f"not identify them: {listed(doubts.idle)}. Start elsewhere, or hold them fixed."
        )
    if np.any(doubts.unknown):
        yield (
            "The data cannot identify these parameters, or tell them from noise, so their standard "
            f"errors are infinite: {listed(doubts.unknown)}. Hold some fixed, or add observations."
        )
