"""Nonlinear least squares, by methods whose steps do not depend on the parameters' units."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from lendjax.arrays.arithmetic import choose, epsilon, ratio

Errors: TypeAlias = Callable[[Float[Array, " p"]], Float[Array, " k"]]

_COLUMNS_AT_ONCE = 32
_PROBES = 8
_DETOURS = 16


class Minimum(NamedTuple):
    best: PyTree
    losses: Float[Array, " steps"]
    stalled: Bool[Array, ""]  # whether it ended because no step lowered the loss
    walled: Bool[Array, ""]  # whether it ended because every promising step gave NaN or infinity


def jacobian(errors: Errors, point: Array) -> tuple[Float[Array, " k"], Float[Array, "k p"]]:
    """The errors and their exact derivatives."""
    try:
        values, push = jax.linearize(errors, point)
        columns = lax.map(push, jnp.eye(point.size, dtype=point.dtype), batch_size=_COLUMNS_AT_ONCE)
        return values, columns.T
    except (TypeError, NotImplementedError):  # the caller's function has a `custom_vjp`
        values, pull = jax.vjp(errors, point)
        rows = jnp.eye(values.size, dtype=values.dtype)
        return values, lax.map(lambda row: pull(row)[0], rows, batch_size=_COLUMNS_AT_ONCE)


def lengths(columns: Float[Array, "k p"]) -> Float[Array, " p"]:
    """Each column's norm, without squaring numbers that a float32 could not hold."""
    largest = jnp.max(jnp.abs(columns), axis=0)
    return largest * jnp.linalg.norm(ratio(columns, largest[None]), axis=0)


def probed_effects(errors: Errors, point: Array) -> tuple[Array, Array, Float[Array, " p"]]:
    """The errors, half the gradient, and a random estimate of the Jacobian's column norms."""
    values, pull = jax.vjp(errors, point)
    probes = jax.random.normal(jax.random.key(0), (_PROBES, values.size), values.dtype)
    rows = lax.map(lambda row: pull(row)[0], jnp.concatenate([values[None], probes]))
    return values, rows[0], lengths(rows[1:]) / _PROBES**0.5


def noise(rounding: Array) -> Array:
    """The largest effect that rounding error can fake, for a parameter that is a logarithm."""
    return rounding * (jnp.finfo(rounding.dtype).maxexp / 2)


def effective(effects: Array, point: Array, start: Array, rounding: Array) -> Bool[Array, " p"]:
    """Which parameters move the errors by more than `rounding` when they move by their own size."""
    size = jnp.maximum(jnp.abs(point), jnp.abs(start))
    return (effects > 0) & ((start == 0) | (effects * size > rounding))


class _MarquardtState(NamedTuple):
    point: Float[Array, " p"]
    errors: Float[Array, " k"]
    slopes: Float[Array, "k p"]
    scales: Float[Array, " p"]
    loss: Float[Array, ""]
    damping: Float[Array, ""]
    steps: Int[Array, ""]  # −1 before the start is evaluated
    losses: Float[Array, " steps"]
    detours: Int[Array, ""]
    # Whether a trial was refused since the last step, for ending on a flat.
    flattened: Bool[Array, ""]
    walled: Bool[Array, ""]
    stalled: Bool[Array, ""]


def marquardt(errors: Errors, start: Array, steps: int, rounding: Array) -> Minimum:
    """Levenberg–Marquardt, with the columns scaled anew at every step.

    Optimistix's version scales them at most once, and takes any step that lowers the loss. But the
    rates are flat wherever no budget binds, so a long step can land where a parameter has no effect
    and never leave. Such steps are refused here, until `_DETOURS` shorter ones have been taken.
    """
    eps = epsilon(rounding)

    def trial(state: _MarquardtState) -> _MarquardtState:
        left, values, right = jnp.linalg.svd(
            ratio(state.slopes, state.scales[None]), full_matrices=False
        )
        along = jnp.where(values > 100 * eps * values[0], left.T @ state.errors, 0)
        share = values**2 / (values**2 + state.damping)
        promised = jnp.sum(along**2 * share * (2 - share))
        move = ratio(right.T @ ratio(along * share, values), state.scales)
        point = state.point - move.astype(start.dtype)

        found, slopes = jacobian(errors, point)
        effects, loss = lengths(slopes), jnp.sum(found**2)
        alive = effective(effects, point, start, rounding)
        valid = jnp.isfinite(loss) & jnp.all(jnp.isfinite(slopes))
        clear = effective(effects, point, start, noise(rounding))
        fades = ~clear & (effects < lengths(state.slopes))
        flattens = jnp.any(fades) & (state.detours < _DETOURS)
        gain, first = ratio(state.loss - loss, promised), state.steps < 0
        taken = first | (valid & ~flattens & (gain > 0.05))

        spent = ~first & (promised <= 4 * eps * state.loss)
        moved = _MarquardtState(
            point,
            found,
            jnp.where(alive[None], slopes, 0),
            jnp.where(alive, jnp.maximum(effects, state.scales / 4), 0),
            loss,
            jnp.maximum(state.damping * jnp.where(gain > 0.5, 0.2, 1), eps**2),
            state.steps + 1,
            jnp.where(jnp.arange(steps) > state.steps, loss, state.losses),
            state.detours + state.flattened,
            jnp.array(False),
            spent & state.walled,
            spent | ~valid | (loss <= rounding**2),
        )
        stayed = state._replace(
            damping=jnp.maximum(4 * state.damping, values[-1] ** 2 / 100),
            flattened=state.flattened | (valid & flattens),
            walled=state.walled | ~valid,
            stalled=spent | ~jnp.isfinite(promised),
        )
        return choose(taken, moved, stayed)

    shape = jax.eval_shape(errors, start)
    zero, no = jnp.zeros((), shape.dtype), jnp.array(False)
    blank = _MarquardtState(
        point=start,
        errors=jnp.zeros(shape.shape, shape.dtype),
        slopes=jnp.zeros((shape.size, start.size), shape.dtype),
        scales=jnp.zeros(start.size, shape.dtype),
        loss=zero,
        damping=zero + 1e-2,
        steps=jnp.int32(-1),
        losses=jnp.zeros(steps, shape.dtype),
        detours=jnp.int32(0),
        flattened=no,
        walled=no,
        stalled=no,
    )
    end = lax.while_loop(lambda state: ~state.stalled & (state.steps < steps), trial, blank)
    return Minimum(end.point, end.losses, end.stalled, end.stalled & end.walled)


def quasi_newton(errors: Errors, start: Array, steps: int) -> Minimum:
    """L-BFGS, with each parameter scaled so that the fit needs about a unit step in it."""
    values, _, effects = probed_effects(errors, start)
    needed = ratio(jnp.linalg.norm(values), effects).astype(start.dtype)
    sizes = jnp.where(start == 0, needed, jnp.minimum(needed, jnp.abs(start)))
    sizes = jnp.where(needed > 0, jnp.maximum(sizes, 1e-3 * needed), jnp.abs(start))
    unit = jnp.where(jnp.any(values != 0), jnp.sum(values**2), 1)
    found = descend(
        lambda x: jnp.sum(errors(start + sizes * x) ** 2) / unit,
        jnp.zeros_like(start),
        optax.lbfgs(memory_size=20),
        steps,
        patience=3,
    )
    return found._replace(best=start + sizes * found.best, losses=found.losses * unit)


class _OptaxState(NamedTuple):
    point: PyTree
    state: PyTree
    best: PyTree
    lowest: Float[Array, ""]
    stalls: Array  # steps in a row that found nothing lower


def descend(
    loss: Callable[[PyTree], Array],
    start: PyTree,
    optimizer: optax.GradientTransformation,
    steps: int,
    patience: int,
) -> Minimum:
    """Run an Optax optimizer, and keep the best point that it sees."""
    method = optax.with_extra_args_support(optimizer)

    def step(now: _OptaxState) -> tuple[_OptaxState, Array]:
        value, slope = jax.value_and_grad(loss)(now.point)
        better = value < now.lowest
        updates, state = method.update(
            slope, now.state, now.point, value=value, grad=slope, value_fn=loss
        )
        return _OptaxState(
            optax.apply_updates(now.point, updates),
            state,
            choose(better, now.point, now.best),
            jnp.where(better, value, now.lowest),
            jnp.where(better, 0, now.stalls + 1),
        ), value

    def maybe_step(now: _OptaxState, _: None) -> tuple[_OptaxState, Array]:
        return lax.cond(now.stalls < patience, step, lambda s: (s, s.lowest), now)

    first = _OptaxState(start, method.init(start), start, jnp.asarray(jnp.inf), jnp.int32(0))
    types = jax.eval_shape(step, first)[0]  # Optax starts some counters in another precision
    first = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), first, types)
    end, losses = lax.scan(maybe_step, first, length=steps + 1)  # the last one only evaluates
    return Minimum(end.best, losses[:-1], end.stalls >= patience, jnp.array(False))
