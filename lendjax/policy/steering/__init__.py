"""Find the setting of a policy instrument at which the market rate hits a target."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from lendjax.arrays.arithmetic import epsilon
from lendjax.arrays.failure import mark, shield
from lendjax.arrays.tracing import is_traced
from lendjax.devices import dispatch
from lendjax.devices.batching import Load
from lendjax.model import checks
from lendjax.model.game import Game, edited
from lendjax.model.inputs.numbers import Numbers, as_floats, precision_of
from lendjax.model.shocks import scaled
from lendjax.model.terms import Terms, screen
from lendjax.policy.steering.roots import nearest_root
from lendjax.solvers.api import market_rate
from lendjax.solvers.base import default_tolerance
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.prepare import prepare

Instrument = Literal["corridor", "r_min", "r_max", "liquidity"]

_MOVES = {
    "corridor": ("r_min", "r_max"),
    "r_min": ("r_min",),
    "r_max": ("r_max",),
    "liquidity": ("budgets",),
}
_MOST_DOUBLINGS = 60  # of the budgets


def steer(game: Game, rate: Numbers, instrument: Instrument = "corridor") -> Game:
    """The game whose market rate is `rate`, after moving one instrument.

    With frictions several settings may hit the target; the nearest is returned.
    The result is differentiable in `game` and `rate`, whose batch axes broadcast.

    Args:
        game: One game or a batch.
        rate: The target.
        instrument: `"corridor"` shifts both ends, `"r_min"` and `"r_max"` move one, and
            `"liquidity"` scales all budgets.

    Raises:
        ValueError: If a target is out of reach; the message gives the reachable range. Inside
            `jit`, `vmap` or `grad`, the fields that the instrument moves are NaN instead.

    >>> import lendjax as lj
    >>> moved = lj.steer(lj.Game([10, 1, 20, 2], [6, 14], 1.0, 4.0), 2.0, "corridor")
    >>> round(float(moved.r_min), 4), round(float(moved.r_max), 4)
    (1.15, 4.15)
    """
    checked = check(game)
    if instrument not in _MOVES:
        raise ValueError(f"instrument must be one of {get_args(Instrument)}, not {instrument!r}.")
    target = as_floats("rate", rate, precision_of(game))
    try:
        batch = np.broadcast_shapes(game.batch_shape, target.shape)
    except ValueError:
        raise ValueError(
            f"rate has shape {target.shape}, but the game has batch shape {game.batch_shape}."
        ) from None
    if not is_traced(target):
        host = jax.device_get(target)
        checks.require("rate", host, np.isfinite(host), "finite")
    _, frame, driver, terms, _ = prepare(checked, batch)
    job, load = Partial(_steer, driver, instrument), Load(frame.pairs, "loop")
    arguments = terms, frame.pad(jnp.asarray(target), "game")
    moved, reached, lowest, highest = dispatch.run(job, arguments, batch, load)
    if not is_traced((moved, reached)) and not np.all(reached := jax.device_get(reached)):
        market_rate(game)  # a game that cannot be solved at all raises its own error
        at = checks.first(~np.asarray(reached))
        raise ValueError(
            f"A market rate of {np.broadcast_to(target, batch)[at]:.6g} is out of reach for "
            f"{checks.game_name(at)} by moving {instrument}: the reachable rates run from "
            f"{lowest[at]:.6g} to {highest[at]:.6g}. Try another instrument."
        )
    if "budgets" in moved:
        (moved["budgets"],) = frame.unpad((moved["budgets"], "lender"))
    return edited(game._whole(batch), **moved)


def _steer(
    driver: Driver, instrument: Instrument, terms: Terms, target: Array
) -> tuple[dict[str, Array], Array, Array, Array]:
    """The moved fields of one game, whether the target was reached, and the range of rates seen."""
    valid, safe, aim = screen(terms, target)
    assert aim is not None

    def rate(terms: Terms) -> Array:
        return driver.rate(terms)[0]

    if instrument == "corridor":
        # Costs count from the floor, so the rate follows a shift one for one.
        shift = aim - rate(safe)
        moved = safe._replace(r_min=safe.r_min + shift, r_max=safe.r_max + shift)
        found = _Steered(shift, jnp.isfinite(shift), aim - jnp.inf, aim + jnp.inf)
    else:
        found = _find(rate, instrument, *lax.stop_gradient((safe, aim)))
        safe, aim = shield((safe, aim), found.reached)
        doublings = lax.custom_root(
            lambda x: rate(_move(safe, instrument, x)) - aim,
            found.setting,
            solve=lambda _, known: known,
            tangent_solve=_divide_by_slope,
        )
        moved = _move(safe, instrument, doublings)
    reached = found.reached & valid
    fields = {name: getattr(moved, name) for name in _MOVES[instrument]}
    return mark(fields, (terms, target), void=~reached), reached, found.lowest, found.highest


def _divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
    slope = linear(jnp.ones_like(change))
    # Where the instrument has no effect, its derivative is taken to be zero.
    return change * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))


def _move(terms: Terms, instrument: Instrument, doublings: Float[Array, ""]) -> Terms:
    """Double the budgets, or the width at one end of the corridor, `doublings` times."""
    factor = jnp.exp2(doublings)
    widening = (terms.r_max - terms.r_min) * (factor - 1)
    if instrument == "r_min":
        return terms._replace(r_min=terms.r_min - widening)
    if instrument == "r_max":
        return terms._replace(r_max=terms.r_max + widening)
    return terms._replace(budgets=scaled(terms.budgets, factor))


class _Steered(NamedTuple):
    setting: Array
    reached: Array
    lowest: Array  # of the rates that were seen
    highest: Array


def _find(
    rate: Callable[[Terms], Array], instrument: Instrument, terms: Terms, target: Array
) -> _Steered:
    width, eps = terms.r_max - terms.r_min, epsilon(target)
    # At a more extreme width, rounding error would swamp the rate.
    most = _MOST_DOUBLINGS if instrument == "liquidity" else float(-0.75 * np.log2(eps))
    root = nearest_root(
        lambda x: rate(_move(terms, instrument, x)) - target,
        most,
        rounding=4 * eps * (jnp.abs(target) + width),
        fading=instrument != "liquidity",  # a corridor of almost no width is not a solution
        reads=terms,
    )
    moved = _move(terms, instrument, root.place)
    allowed = default_tolerance(target.dtype) * (moved.r_max - moved.r_min + width + abs(target))
    reached = root.found & (jnp.abs(root.value) <= allowed)
    lowest, highest = root.lowest + target, root.highest + target
    return _Steered(
        jnp.where(reached, root.place, 0),
        reached,
        jnp.where(lowest < terms.r_min - 100 * width, -jnp.inf, lowest),
        jnp.where(highest > terms.r_max + 100 * width, jnp.inf, highest),
    )
