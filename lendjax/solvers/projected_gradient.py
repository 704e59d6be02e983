"""Accelerated projected gradient ascent on the potential."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lendjax.kernels.arithmetic import clamp
from lendjax.kernels.waterfill import Vessels, budget_scale, find_rise
from lendjax.model.market import Market
from lendjax.model.responses import starting_shares, supply_vessels
from lendjax.solvers.certificate import Iterate, certify
from lendjax.solvers.iterative import IterativeSolver


class _Metric(NamedTuple):
    curvature: Float[Array, "*links"]
    step_size: Float[Array, "*links"]
    weights: Float[Array, "*links"]
    caps: Float[Array, "*links"]
    momentum: Float[Array, ""]
    bold_steps: Int[Array, ""]


class _State(NamedTuple):
    shares: Float[Array, "*links"]
    velocity: Float[Array, "*links"]
    levels: Float[Array, " m"]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    metric: _Metric


class ProjectedGradient(IterativeSolver[_State]):
    """Climbs the potential from no lending, with momentum, in a multiple of √m steps.

    It steps and projects in the metric Σ s_ij² / d_j. There the curvature along a borrower is at
    most one more than the number of its lenders, however uneven the banks' sizes are.

    The first steps use Polyak's momentum, which needs 40 % fewer than Nesterov's but has no
    guarantee under constraints. A game that is still unsolved goes on with Nesterov's, which has.
    """

    def step_limit(self, lenders: int) -> int:
        return 500 + math.ceil(100 * math.sqrt(lenders + 1))

    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> _State:
        shares = starting_shares(market, None) if shares is None else shares
        curvature = market.layout.of_borrower(market.crowds)
        root = jnp.sqrt(jnp.max(curvature))
        metric = _Metric(
            curvature,
            1 / curvature,
            market.depths / curvature,
            market.caps * curvature,
            (root - 1) / (root + 1),
            (20 * root).astype(jnp.int32),
        )
        levels, far = jnp.zeros_like(market.budgets), jnp.ones_like(root)
        return _State(shares, jnp.zeros_like(shares), levels, far, jnp.int32(0), metric)

    def step(self, market: Market, state: _State, tol: Float[Array, ""]) -> _State:
        metric, of_lender = state.metric, market.layout.of_lender
        vessels = Vessels(market.layout, metric.weights, metric.caps, market.budgets)
        bold, nesterov = state.steps < metric.bold_steps, metric.momentum
        momentum = jnp.where(bold, nesterov**2, nesterov)
        probe = state.shares + jnp.where(bold, 0, nesterov) * state.velocity
        spreads = market.spreads(1 - market.fills(probe))
        gradient = spreads - probe
        push = momentum * state.velocity * metric.curvature - of_lender(state.levels)
        push += jnp.where(bold, (1 + nesterov) ** 2, 1) * gradient
        margins = state.shares * metric.curvature + push
        # Judged by the step alone, a budget would seem enough while the steps hide in its rounding.
        enough = supply_vessels(market).affords(spreads)
        rise, spent, finer = find_rise(vessels, margins, state.levels, state.error, enough)
        levels = state.levels + finer
        scale = of_lender(budget_scale(market.budgets, levels, spent)[0])
        heights, caps = margins - of_lender(rise), metric.caps
        shares = clamp(heights, caps) * metric.step_size * scale
        # Off its bounds a share's velocity is not taken as a difference, so that moves below the
        # share's last bit still add up. Large lenders in float32 would stall otherwise.
        move = (push - of_lender(finer)) * metric.step_size
        velocity = jnp.where(
            (scale > 0.5) & (heights > 0) & (heights < caps), move, shares - state.shares
        )
        error = jnp.max(market.fills(jnp.abs(velocity)))
        return _State(shares, velocity, levels, error, state.steps + 1, metric)

    def certify(self, market: Market, state: _State, tol: Float[Array, ""]) -> Iterate:
        metric = state.metric
        boost = jnp.where(state.steps <= metric.bold_steps, (1 + metric.momentum) ** 2, 1)
        return certify(market, state.shares, state.levels / boost, tol)
