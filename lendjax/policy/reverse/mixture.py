"""A mixture of tilted laws to draw from, and the weights that undo the tilt.

A component shifts and scales the normals, and changes the flags' log odds. Thousands of such
numbers cannot be estimated from a few hundred points. So their directions come from derivatives,
and the points give only the lengths, unless they clearly say otherwise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit, rel_entr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lendjax.policy.reverse.points import Points, Seen, heading

_NOISE = 1.5  # times what chance would give: a mean that strays further than that is believed
_VARIANCES = 0.5, 1.5  # below a half, the weights could have no variance
_WIDEST_TILT = 30.0  # as the inverse sinh of a multiple of the effects
_HALVINGS = 24


class Mixture(NamedTuple):
    shifts: Float[Array, "k d"]
    variances: Float[Array, "k d"]
    tilts: Float[Array, "k m"]  # of the log odds
    ways: Float[Array, "k d"]  # the directions that its points had, at length one
    effects: Float[Array, "k m"]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@jax.jit
def draw(mixture: Mixture, chance: Array, key: PRNGKeyArray, parents: Int[Array, " n"]) -> Points:
    """A point from each of the components `parents`."""
    own = jax.tree.map(lambda x: x[parents], mixture)
    for_normals, for_flags = jax.random.split(key)
    noise = jax.random.normal(for_normals, own.shifts.shape, own.shifts.dtype)
    flags = jax.random.bernoulli(for_flags, jax.nn.sigmoid(logit(chance) + own.tilts))
    return Points(own.shifts + jnp.sqrt(own.variances) * noise, flags)


@jax.jit
def log_ratios(mixture: Mixture, chance: Array, points: Points) -> Float[Array, "n k"]:
    """The logarithm of each component's density over the true one."""
    (shifts, variances, tilts, *_), normals = mixture, points.normals
    ratios = _product(normals**2, (1 - 1 / variances).T) / 2
    ratios += _product(normals, (shifts / variances).T)
    ratios -= jnp.sum(shifts**2 / variances + jnp.log(variances), axis=1)[None] / 2
    # Flag by flag, so that no large sums cancel in float32.
    norms = jnp.logaddexp(jnp.log1p(-chance), jnp.log(chance) + tilts)
    raised = points.flags.astype(norms.dtype)
    return ratios + _product(raised, (tilts - norms).T) - _product(1 - raised, norms.T)


@jax.jit
def fit(
    seen: Seen, weights: Float[Array, "k n"], old: Mixture, parents: Int[Array, " n"], chance: Array
) -> Mixture:
    """A component for each row of `weights`, which adds up to one.

    A point on a flat stretch gives no direction, and keeps that of its parent in the `old` one.
    """
    (normals, flags), (_, slopes, effects) = seen
    counts = 1 / jnp.sum(weights**2, axis=1, keepdims=True)
    shifts, variances, ways = _normals(normals, heading(slopes, old.ways[parents]), weights, counts)
    effects = heading(_product(weights, heading(effects, old.effects[parents])))
    up, down = (_product(weights, x.astype(weights.dtype)) for x in (flags, ~flags))
    return Mixture(shifts, variances, _tilts(effects, up, down, counts, chance), ways, effects)


def _normals(
    normals: Array, slopes: Array, weights: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """Inside an event, Stein's lemma ties the normals' moments to the edge's `slopes`."""
    means, slope = _product(weights, normals), _product(weights, slopes)
    ways = heading(slope)
    lengths = jnp.sum(means * ways, axis=1, keepdims=True)
    astray = means - lengths * ways
    noise = _NOISE * normals.shape[1] / counts
    trust = 1 - noise / jnp.maximum(jnp.sum(astray**2, axis=1, keepdims=True), noise)

    bends = lengths * (_product(weights, normals * slopes) - means * slope)
    shared = jnp.sum(counts * bends, axis=0, keepdims=True) / (1 + jnp.sum(counts - 1))
    variances = jnp.broadcast_to(jnp.clip(1 + shared, *_VARIANCES), means.shape)
    return lengths * ways + trust * astray, variances, ways


def _tilts(effects: Array, up: Array, down: Array, counts: Array, chance: Array) -> Array:
    """The multiple of `effects` at which their mean is that of flags so often `up` and `down`."""
    before, flags = logit(chance), effects.shape[1]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        odds = before + jnp.sinh(middle) * effects
        surplus = down * jax.nn.sigmoid(odds) - up * jax.nn.sigmoid(-odds)
        over = jnp.sum(effects * surplus, axis=1, keepdims=True) > 0
        return jnp.where(over, bracket[0], middle), jnp.where(over, middle, bracket[1])

    end = jnp.full((len(effects), 1), _WIDEST_TILT, effects.dtype)
    odds = before + jnp.sinh(lax.fori_loop(0, _HALVINGS, halve, (-end, end))[0]) * effects
    high, low = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
    # A flag's own frequency counts once it is further off than the luckiest of them all would be.
    evidence = counts * (rel_entr(up, high) + rel_entr(down, low))
    trust = jax.nn.sigmoid(2 * (evidence - math.log(2 * flags)))
    odds = jnp.log((high + trust * (up - high)) / (low + trust * (down - low)))
    # No flag may become certain, or the draws could never show that it need not be.
    room = math.log(4 + 4 * flags)
    odds = jnp.clip(odds, jnp.minimum(before, 0) - room, jnp.maximum(before, 0) + room)
    return jnp.where(jnp.isfinite(before), odds - before, 0)
