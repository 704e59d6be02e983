"""Which bounds hold after water-filling, and how the result moves while they do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from lendjax.kernels.arithmetic import beyond, ratio
from lendjax.kernels.rules import with_rule
from lendjax.kernels.waterfill import Filled, Vessels, fill_finely


class Face(NamedTuple):
    """A face of the feasible set. Links that are neither inside nor capped carry nothing."""

    inside: Bool[Array, "*links"]
    capped: Bool[Array, "*links"]
    binding: Bool[Array, " m"]

    def yielding(self, vessels: Vessels) -> Float[Array, " m"]:
        """ω: how far each level rises per unit overspent; zero where the budget is slack."""
        slopes = vessels.spent(self.inside.astype(vessels.weights.dtype))
        return jnp.where(self.binding, ratio(1, slopes), 0)


def read_face(
    vessels: Vessels, scores: Float[Array, "*links"], filled: Filled, band: Array | float
) -> tuple[Face, Float[Array, " m"]]:
    """The face that `filled` lies on, and the least levels that give the same shares.

    This is where kinks are decided, for prices within `band` of one: a budget counts as slightly
    larger than it is, a limit that is just reached binds, and a link that just breaks even is used.
    """
    layout, weights, caps, budgets = vessels
    funded, wanted = layout.of_lender(budgets) > 0, weights > 0
    used = filled.shares > 0
    full = used & (filled.shares >= caps * (1 - 8 * vessels.rounding))
    room = (caps > 0) & wanted & ~full
    # Where one more unit of budget would go: the best link that has room for it.
    offers = jnp.where(used, layout.of_lender(filled.levels), scores)
    best = layout.max_by_lender(jnp.where(room, offers, 0))
    levels = jnp.where(budgets > 0, jnp.minimum(best, filled.levels), best)
    margins = scores - layout.of_lender(levels)
    face = Face(
        inside=room & (used | (margins >= -band)),
        capped=full | ((caps == 0) & funded & wanted & (margins > band)),
        binding=(levels > band) | (budgets == 0),
    )
    return face, levels


def _follow(filled: tuple, inputs: tuple, tangents: tuple) -> tuple[Array, Array]:
    (shares, _), (vessels, _, face), (d_vessels, d_scores, _) = filled, inputs, tangents
    direct = jnp.where(face.inside, d_scores, jnp.where(face.capped, d_vessels.caps, 0))
    overspent = vessels.spent(direct) + vessels.layout.by_lender(shares, d_vessels.weights)
    d_levels = face.yielding(vessels) * (overspent - d_vessels.budgets)
    d_shares = direct - jnp.where(face.inside, vessels.layout.of_lender(d_levels), 0)
    return d_shares, d_levels


def fill_smoothly(
    vessels: Vessels, scores: Float[Array, "*links"], guess: Float[Array, " m"] | None = None
) -> tuple[Float[Array, "*links"], Float[Array, " m"]]:
    """The shares and levels of water-filling, with their exact derivatives of every order."""
    fixed_vessels, fixed_scores, guess = lax.stop_gradient((vessels, scores, guess))
    filled = fill_finely(fixed_vessels, fixed_scores, guess)
    face, levels = read_face(fixed_vessels, fixed_scores, filled, 0.0)
    return with_rule((filled.shares, levels), (vessels, scores, face), _follow)


def unspent(vessels: Vessels, shares: Float[Array, "*links"]) -> Float[Array, " m"]:
    """What is left of each finite budget, with mere rounding counted as nothing."""
    finite = vessels.budgets < jnp.inf
    budgets = jnp.where(finite, vessels.budgets, 0)
    left = budgets - vessels.spent(shares)
    return jnp.where(finite, beyond(left, 8 * vessels.rounding * budgets), 0)
