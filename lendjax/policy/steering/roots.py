"""Find the root of a function of x = log₂(factor) that changes the factor least.

The function need not be monotone, and two roots may lie so close that no fixed grid separates them.
So the search walks away from x = 0, in each direction in turn. No step goes beyond the point where
the tangent meets zero. The bracketing methods of libraries would find any root, and not the first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from lendjax.arrays.arithmetic import choose, epsilon
from lendjax.arrays.tracing import loop

_STRIDE = 1 / 16  # a step is at most this times (1 + the distance walked)
_MOST_POINTS = 1000


class Root(NamedTuple):
    place: Float[Array, ""]
    value: Float[Array, ""]
    found: Bool[Array, ""]
    lowest: Float[Array, ""]  # of all the values that were seen
    highest: Float[Array, ""]


class _Point(NamedTuple):
    distance: Array  # |x|
    value: Array
    slope: Array  # along the walk


class _Walk(NamedTuple):
    way: Array  # ±1
    turns: Array
    here: _Point  # the furthest point before which there is no root
    origin: _Point
    next: Array
    wall: Array  # where the sign is known to differ, or infinity
    end: Array
    points: Array
    root: Root


def nearest_root(
    function: Callable[[Array], Array], most: float, rounding: Array, fading: bool, reads: PyTree
) -> Root:
    """Search |x| ≤ `most`. Values within `rounding` count as zero.

    A `fading` function may tend to zero as x falls, and that does not count as a root. `reads`
    holds the arrays that `function` closes over.
    """
    eps, zero = epsilon(rounding), jnp.zeros_like(rounding)

    def step(walk: _Walk) -> _Walk:
        value, slope = jax.jvp(function, (walk.way * walk.next,), (walk.way,))
        first = walk.points == 0
        flip = jnp.where(first & (value * slope > 0), -1, 1).astype(slope.dtype)  # downhill first
        way, new = walk.way * flip, _Point(walk.next, value, slope * flip)
        origin, old = choose(first, (new, new), (walk.origin, walk.here))

        length = new.distance - old.distance
        crossed = old.value * new.value < 0
        # If the tangent at the step's far end meets zero inside the step, it may hide a dip.
        dips = (new.value * new.slope > 0) & (jnp.abs(new.value) < length * jnp.abs(new.slope))
        doubted = dips & ~crossed & (length > eps**0.5 * (1 + new.distance))
        wall = jnp.where(crossed, new.distance, walk.wall)
        here = choose(crossed | doubted, old, new)

        touches = jnp.abs(value) <= rounding
        if fading:
            touches &= (way * new.distance > -8) | (jnp.abs(slope) > 1000 * rounding)
        hit = touches | (wall - here.distance <= 4 * eps * (1 + here.distance))
        root = Root(
            jnp.where(hit, way * new.distance, walk.root.place),
            jnp.where(hit, value, walk.root.value),
            hit | walk.root.found,
            jnp.fmin(walk.root.lowest, value),
            jnp.fmax(walk.root.highest, value),
        )
        # The other direction need only be searched as far as an equal change in the factor.
        mirror = jnp.abs(jnp.log2(jnp.maximum(2 - jnp.exp2(root.place), 0)))
        turn = hit | (here.distance >= walk.end)
        end = jnp.where(turn & hit, jnp.minimum(mirror, most), walk.end)
        here = choose(turn, origin._replace(slope=-origin.slope), here)
        wall = jnp.where(turn, jnp.inf, wall)

        closing = here.value * here.slope < 0
        stride = _STRIDE * (1 + here.distance)
        stride = jnp.where(closing, jnp.minimum(stride, jnp.abs(here.value / here.slope)), stride)
        stride = jnp.where(doubted & ~turn, length / 2, stride)
        ahead = here.distance + jnp.maximum(stride, 2 * eps * (1 + here.distance))
        ahead = jnp.where(ahead < wall, ahead, _before(here, wall, new, crossed))
        turns = walk.turns + turn + (hit & first)
        way = jnp.where(turn, -way, way)
        return _Walk(
            way, turns, here, origin, jnp.minimum(ahead, end), wall, end, walk.points + 1, root
        )

    nowhere, none = _Point(zero, zero, zero), jnp.int32(0)
    root = Root(zero, zero, jnp.array(False), zero + jnp.inf, zero - jnp.inf)
    start = _Walk(zero + 1, none, nowhere, nowhere, zero, zero + jnp.inf, zero + most, none, root)
    return loop(lambda w: (w.turns < 2) & (w.points < _MOST_POINTS), step, start, reads).root


def _before(here: _Point, wall: Array, last: _Point, at_wall: Array) -> Array:
    """The next point inside the bracket: a Newton step from its far end, or else its middle."""
    newton = last.distance - last.value / last.slope
    inside = at_wall & (newton > here.distance) & (newton < wall)
    return jnp.where(inside, newton, (here.distance + wall) / 2)
