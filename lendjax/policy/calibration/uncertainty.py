"""Standard errors of a least-squares estimate."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.arithmetic import epsilon, ratio
from lendjax.policy.calibration.least_squares import lengths


def sandwich(
    errors: Float[Array, "series times"], slopes: Float[Array, "k p"], lags: int
) -> tuple[Float[Array, " p"], Float[Array, "p p"], Float[Array, ""]]:
    """The standard errors, the covariance, and the loss that a Gauss–Newton step would remove.

    The covariance is (JᵀJ)⁻¹ Ω (JᵀJ)⁻¹. Ω sums the products of the scores up to `lags` apart within
    a series, under Bartlett's weights, with no correction for degrees of freedom.
    """
    scales, small = lengths(slopes), epsilon(errors) ** 0.5
    left, values, right = jnp.linalg.svd(ratio(slopes, scales[None]), full_matrices=False)
    kept = values > small * values[0]
    left, right = left * kept[None].astype(left.dtype), right * kept[:, None].astype(left.dtype)
    influence = ratio(left, values[None]) @ right  # of each error on each scaled parameter

    # A parameter is not identified if it has a component in the Jacobian's null space. Nor is it if
    # it depends on an observation that would be fitted exactly whatever its noise.
    outside = jnp.linalg.norm(jnp.eye(len(scales), dtype=left.dtype) - right.T @ right, axis=0)
    exact = jnp.sum(left**2, axis=1) > 1 - small
    resting = lengths(jnp.where(exact[:, None], influence, 0)) > small**0.5 * lengths(influence)
    known = (outside < small**0.5) & ~resting

    scores = influence.reshape(*errors.shape, -1) * errors[..., None]
    times = jnp.arange(errors.shape[1])

    def add(lag: Array, total: Array) -> Array:
        earlier = jnp.where((times >= lag)[None, :, None], jnp.roll(scores, lag, axis=1), 0)
        product = jnp.einsum("stp,stq->pq", scores, earlier)
        return total + (1 - lag.astype(total.dtype) / (lags + 1)) * (product + product.T)

    own = jnp.einsum("stp,stq->pq", scores, scores)
    scaled = lax.fori_loop(jnp.int32(1), jnp.int32(min(lags, times.size - 1) + 1), add, own)
    spread = jnp.where(known, ratio(jnp.sqrt(jnp.maximum(jnp.diag(scaled), 0)), scales), jnp.inf)
    covariance = ratio(ratio(scaled, scales[None]), scales[:, None])
    unknown = jnp.where(jnp.eye(len(scales), dtype=bool), jnp.inf, jnp.nan)
    covariance = jnp.where(known[None] & known[:, None], covariance, unknown)
    return spread, covariance, jnp.sum((left.T @ errors.ravel()) ** 2)
