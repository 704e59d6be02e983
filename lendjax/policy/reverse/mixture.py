"""The proposal for importance sampling: a mixture of tilted versions of the true distribution.

A component shifts and scales the normals, and changes the flags' log odds. Thousands of such
parameters cannot be estimated from a few hundred points. So derivatives give their direction, and
the points give only their length, unless the points clearly show another direction.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logit, rel_entr

from lendjax.policy.reverse.points import Points, Seen, heading

Shares: TypeAlias = float | np.ndarray  # for all normals or flags, or for each

_NOISE = 1.5  # a sample mean is believed once it is this many times its noise
_VARIANCES = 0.5, 1.5  # the range allowed; below a half, the weights' variance could be infinite
_WIDEST_TILT = 30.0  # as the inverse sinh of a multiple of the effects
_HALVINGS = 16


class Mixture(NamedTuple):
    shifts: Float[np.ndarray, "k d"]
    variances: Float[np.ndarray, "k d"]
    tilts: Float[np.ndarray, "k m"]  # of the log odds
    ways: Float[np.ndarray, "k d"]  # the mean direction of the gradient at a component's points
    effects: Float[np.ndarray, "k m"]


def untilted(normals: int, flags: int) -> Mixture:
    """The true distribution, as a single component."""
    shifts, tilts = np.zeros((1, normals)), np.zeros((1, flags))
    return Mixture(shifts, shifts + 1, tilts, shifts, tilts)


def chances(mixture: Mixture, chance: float) -> Float[np.ndarray, "k m"]:
    """The probability of each flag under each component."""
    return expit(logit(chance) + mixture.tilts)


def widened(mixture: Mixture, chance: float, spreads: Shares, flips: Shares) -> Mixture:
    """Raise the variances by the fractions `spreads`, and flip flags with the chances `flips`."""
    wider = mixture._replace(variances=mixture.variances * (1 + spreads))
    if chance in (0, 1):
        return wider
    raised = chances(mixture, chance)
    return wider._replace(tilts=logit(raised + flips * (1 - 2 * raised)) - logit(chance))


def draw(
    mixture: Mixture, chance: float, parents: Int[np.ndarray, " n"], rng: np.random.Generator
) -> Points:
    """A point from each of the components `parents`."""
    normals = rng.standard_normal((len(parents), mixture.shifts.shape[1]))
    normals *= np.sqrt(mixture.variances)[parents]
    normals += mixture.shifts[parents]
    raised = chances(mixture, chance)[parents]
    return Points(normals, rng.random(raised.shape) < raised)


def log_ratios(mixture: Mixture, chance: float, points: Points) -> Float[np.ndarray, "n k"]:
    """The logarithm of each component's density over the true one."""
    (shifts, variances, tilts, *_), (normals, flags) = mixture, points
    ratios = normals**2 @ (1 - 1 / variances).T / 2 + normals @ (shifts / variances).T
    ratios -= np.sum(shifts**2 / variances + np.log(variances), axis=1) / 2
    if chance in (0, 1):
        return ratios
    norms = np.logaddexp(math.log1p(-chance), math.log(chance) + tilts)
    return ratios + flags.astype(float) @ tilts.T - norms.sum(axis=1)


def fit(
    seen: Seen, weights: Float[np.ndarray, "k n"], old: Mixture, parents: np.ndarray, chance: float
) -> Mixture:
    """Fit a component to each row of `weights`. Each row adds up to one.

    A point with a gradient of zero uses the direction of its parent in the `old` mixture.
    """
    (normals, flags), (_, slopes, effects) = seen
    counts = 1 / np.sum(weights**2, axis=1, keepdims=True)
    shifts, variances, ways = _normals(normals, heading(slopes, old.ways[parents]), weights, counts)
    effects = heading(weights @ heading(effects, old.effects[parents]))
    if chance in (0, 1):
        return Mixture(shifts, variances, 0 * effects, ways, effects)
    tilts = _tilts(effects, weights @ flags.astype(float), counts, chance)
    return Mixture(shifts, variances, tilts, ways, effects)


def _normals(
    normals: np.ndarray, slopes: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the normals' shifts and variances. Stein's lemma relates them to the `slopes`."""
    means, slope = weights @ normals, weights @ slopes
    ways = heading(slope)
    lengths = np.sum(means * ways, axis=1, keepdims=True)
    astray = means - lengths * ways
    noise = _NOISE * normals.shape[1] / counts
    trust = 1 - noise / np.maximum(np.sum(astray**2, axis=1, keepdims=True), noise)

    bends = lengths * (weights @ (normals * slopes) - means * slope)
    shared = np.sum(counts * bends, axis=0, keepdims=True) / (1 + np.sum(counts - 1))
    variances = np.broadcast_to(np.clip(1 + shared, *_VARIANCES), means.shape)
    return lengths * ways + trust * astray, variances, ways


def _tilts(effects: np.ndarray, up: np.ndarray, counts: np.ndarray, chance: float) -> np.ndarray:
    """Fit the flags' log odds, as the multiple of `effects` that matches the frequencies `up`."""
    before, flags, up = logit(chance), effects.shape[1], np.minimum(up, 1)
    scale, step = np.zeros((len(effects), 1)), _WIDEST_TILT
    for _ in range(_HALVINGS):
        surplus = expit(before + np.sinh(scale) * effects) - up
        step /= 2
        scale -= np.where(np.sum(effects * surplus, axis=1, keepdims=True) > 0, step, -step)
    guess = expit(before + np.sinh(scale) * effects)
    # A flag's own frequency is used only if it is further off than chance would put any flag.
    evidence = counts * (rel_entr(up, guess) + rel_entr(1 - up, 1 - guess))
    trust = expit(2 * (evidence - math.log(2 * flags)))
    odds = logit(np.clip(guess + trust * (up - guess), 0, 1))
    # No flag may become certain, or later draws could never correct it.
    room = math.log(4 + 4 * flags)
    return np.clip(odds, min(before, 0) - room, max(before, 0) + room) - before
