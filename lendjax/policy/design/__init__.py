"""How wide should the corridor be, and with how much liquidity?

A shift of the corridor moves every rate one for one. So each setting is solved with a floor of
zero, and then moved by as much as its mean rate misses the target. `trials` solves the draws,
`choice` searches for the widest steady corridor, and `result` holds the answer.
"""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lendjax.arrays.tracing import is_traced, runs_now
from lendjax.ensembles.shocked import Shocked
from lendjax.model import checks
from lendjax.model.game import Game
from lendjax.model.inputs.numbers import Numbers, as_floats, as_number, one_key, whole_number
from lendjax.model.shocks import Shocks
from lendjax.policy.design.choice import widest
from lendjax.policy.design.result import SLOPES, Design
from lendjax.policy.design.trials import Trials
from lendjax.solvers.base import Solver


def design(
    game: Game,
    shocks: Shocks,
    target: float,
    *,
    widths: Numbers,
    liquidity: Numbers = (1.0,),
    draws: int = 2000,
    key: PRNGKeyArray,
    max_std: float | None = None,
    solver: Solver | None = None,
) -> Design:
    """Try each width with each scale of the budgets, in a corridor whose mean rate is `target`.

    Every setting is solved on the same draws, `shocks(game, jax.random.fold_in(key, i))`. Draws
    that fail are counted in `failed`, and left out with a warning. Inside `jit`, `vmap` or `grad`,
    they make their setting's figures NaN.

    Args:
        game: Today's market. Its own corridor serves only to mark today's setting.
        shocks: The shocks that may hit it.
        target: The mean rate to reach.
        widths: The corridors' widths, in the unit of the rates.
        liquidity: Factors for all budgets. Limits stay as they are.
        draws: How many shocked markets for each setting.
        key: Fixes the draws.
        max_std: Also solve for `choice`, the widest corridor in which the rate's standard deviation
            is at most this, at today's liquidity. The span of `widths` is searched in steps of
            1 %. Not inside a transformation.
        solver: As in `solve`.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> key = jax.random.key(0)
    >>> found = lj.design(game, lj.Shocks(), 2.0, widths=[0.5, 1.0], draws=64, key=key)
    >>> round(float(found.std[0, 1] / found.std[0, 0]), 4)
    2.0
    """
    market, key = Shocked.of(game, shocks, solver, "design"), one_key(key)
    dtype = market.terms.budgets.dtype
    widths, liquidity = _positive("widths", widths, dtype), _positive("liquidity", liquidity, dtype)
    aim = as_number("target", target)
    if not is_traced(aim):
        checks.require("target", np.asarray(aim), np.isfinite(aim), "finite")
    trials = Trials(market, key, whole_number("draws", draws, 2))
    plain = runs_now((market, key, widths, liquidity, aim))
    if max_std is not None:
        if not plain:
            raise ValueError("max_std needs a search that cannot run inside jit, vmap or grad.")
        if not 0 < (bound := float(as_number("max_std", max_std))) < math.inf:
            raise ValueError(f"max_std must be positive and finite, but is {bound:g}.")

    found = (trials.grid if plain else trials.traced_grid)(liquidity, widths)
    choice = None
    if max_std is not None:
        rows = found.std[liquidity == 1].tolist()
        known = dict(zip(widths.tolist(), rows[0], strict=True)) if rows else {}
        choice = widest(trials, bound, float(aim), widths.tolist(), known)
    if trials.failed:
        warnings.warn(
            f"{trials.failed:,} draws were invalid or did not converge. They are left out of their "
            'settings\' figures, and "failed" counts them.',
            RuntimeWarning,
            stacklevel=2,
        )
    floor = jnp.asarray(aim, dtype) - found.rate
    figures = jax.device_put(found._replace(p01=floor + found.p01, p99=floor + found.p99))._asdict()
    del figures["rate"], figures["std_slope"]
    menu = Design(
        jnp.asarray(widths),
        jnp.asarray(liquidity),
        jnp.asarray(aim, dtype),
        floor,
        floor + widths[None],
        **figures | dict.fromkeys(SLOPES),
        draws=trials.draws,
        choice=choice,
        _today=jnp.stack([market.terms.r_min, market.terms.r_max]),
        _has_costs=market.terms.has_costs,
        _liquidity=jnp.sum(market.terms.budgets),
    )
    # These fields are set afterwards. The constructor reads every field, and reading these inside
    # `grad` would warn of a second derivative.
    vars(menu).update({name: figures[name] for name in SLOPES})
    return menu


def _positive(name: str, values: Numbers, dtype: np.dtype) -> Float[Array, " k"]:
    array = as_floats(name, values if is_traced(values) else jax.device_get(values), dtype)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} must be a flat list of numbers, but has shape {array.shape}.")
    if isinstance(array, np.ndarray):
        checks.require(name, array, (array > 0) & (array < np.inf), "positive and finite")
    return array.reshape(-1)  # type: ignore[return-value]
