"""Budgets that limits add up to, as in every list of exposures."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets
from tests.markets import ITERATIVE, M, N, combinations
from tests.solvers.test_certificates import PROMISE

GAMES = 2000
LAYOUTS = ["dense", "sparse"]


def exposures(decades):
    """Whole amounts, which float32 holds exactly. Each budget is the sum of its lender's limits."""
    rng = np.random.default_rng(0)
    limits = np.round(10 ** rng.uniform(0, decades, (GAMES, M, N)))
    limits *= rng.random(limits.shape) < 0.5
    demands = np.round(np.maximum(limits.sum(axis=1), 1) * 10 ** rng.uniform(0, 1, (GAMES, N)))
    costs = rng.choice([0, 0.1, 1.5], (GAMES, 1, 1)) * rng.random(limits.shape)
    fields = {"budgets": limits.sum(axis=2), "demands": demands, "costs": costs, "limits": limits}
    return fields | {"r_min": 0, "r_max": 1}


def solved(fields, solver, layout, dtype):
    game = markets.game(fields, dtype)
    solution = lj.solve(game.sparse() if layout == "sparse" else game, solver, throw=False)
    may_stall = dtype == np.float32 and not isinstance(solver, lj.Newton)
    assert np.sum(~solution.converged) <= 2 * may_stall
    return solution, np.reshape(solution.allocation, (GAMES, M, N))


@pytest.mark.parametrize(
    ("solver", "layout", "dtype"), combinations(ITERATIVE, LAYOUTS, PROMISE, quick=2)
)
class TestLimitsThatAddUpToTheBudget:
    def test_all_worth_using(self, solver, layout, dtype):
        fields = exposures(6.5)
        # Borrowers that are this deep want all their limits. A further link is not worth using.
        fields["demands"] = 3 * np.maximum(fields["limits"].sum(axis=1), 1)
        loans, closed = fields["limits"], fields["limits"] == 0
        fields |= {"costs": np.where(closed, 2, 0.1), "limits": np.where(closed, 5, loans)}
        solution, found = solved(fields, solver, layout, dtype)
        assert solution.converged.all() and (solution.shadow_prices == 0).all()
        assert_allclose(found, loans, rtol=PROMISE[dtype])
        assert_allclose(
            solution.rates, 1 - loans.sum(axis=1) / fields["demands"], atol=PROMISE[dtype]
        )

    def test_the_budget_never_binds(self, solver, layout, dtype):
        fields = exposures(6.5)
        solution, found = solved(fields, solver, layout, dtype)
        truth = lj.solve(markets.game(fields | {"budgets": np.full((GAMES, M), np.inf)}))
        assert solution.converged.all()
        assert (solution.shadow_prices[fields["budgets"] > 0] == 0).all()
        misses = np.abs(found - truth.allocation) / fields["demands"][:, None]
        assert misses.max() <= PROMISE[dtype]

    def test_the_next_unit_goes_to_the_best_link_left(self, solver, layout, dtype):
        fields = exposures(3)
        loans, closed = fields["limits"], fields["limits"] == 0
        fields["demands"] = 8 * np.maximum(loans.sum(axis=1), 1)
        fields |= {"costs": np.where(closed, 0.5, 0), "limits": np.where(closed, np.inf, loans)}
        lends = fields["budgets"] > 0
        solution, _ = solved(fields, solver, layout, dtype)
        rates = 1 - loans.sum(axis=1) / fields["demands"]
        best = np.where(closed, rates[:, None] - 0.5, 0).max(axis=2)
        kept = lends & np.asarray(solution.converged)[:, None]
        assert_allclose(solution.shadow_prices[kept], best[kept], atol=20 * PROMISE[dtype])

    def test_only_the_rounding_of_a_budget_is_left_out_of_the_promise(self, solver, layout, dtype):
        fields = exposures(6.5)
        some = np.random.default_rng(1).random((GAMES, M, N)) < 0.7
        fields["budgets"] = (fields["limits"] * some).sum(axis=2)
        solution, _ = solved(fields, solver, layout, dtype)
        # No rate rises with a budget, so these two games enclose all that the manual allows.
        rounding = 3 * (4 + np.sqrt(N)) * float(np.finfo(dtype).eps)
        low, high = (
            lj.solve(markets.game(fields | {"budgets": fields["budgets"] * k}), tol=1e-12).rates
            for k in (1 + rounding, 1 - rounding)
        )
        outside = np.maximum(low - solution.rates, solution.rates - high).max(axis=1)
        assert outside[solution.converged].max() <= PROMISE[dtype]


PAIR = lj.Links([0, 0], [0, 1])


def test_a_small_loan_beside_one_that_is_millions_of_times_larger():
    game = lj.Game(np.float32([1819220]), [14553752, 3], 0, 1, links=PAIR, limits=[1819219, 1])
    solution = lj.solve(game)
    assert_allclose(solution.allocation, [1819219, 1], rtol=1e-6)
    assert_allclose(solution.rates[1], 2 / 3, rtol=1e-6)


def test_a_budget_that_is_exactly_enough_is_worth_nothing_more():
    def volume(budgets, **frictions):
        solution = lj.solve(lj.Game(budgets, [1080, 3], 0, 1, **frictions))
        return solution.volume, solution.shadow_prices

    slope, price = jax.grad(volume, has_aux=True)(np.array([136.0]), limits=[135, 1])
    assert slope == 0 and price == 0
    budgets = np.nextafter([1083 / 2], 0)  # a last bit short of what a monopolist lends
    slope, price = jax.grad(volume, has_aux=True)(budgets)
    assert slope == 0 and price == 0


class Misinformed(lj.Newton):
    """Solves for other budgets than those it is judged by."""

    factor: float = eqx.field(static=True)

    def step(self, market, state, tol):
        return super().step(market._replace(budgets=self.factor * market.budgets), state, tol)


@pytest.mark.parametrize("factor", [1 - 1e-9, pytest.param(1 + 1e-9, marks=pytest.mark.thorough)])
def test_a_slight_miss_of_a_large_budget_counts_against_a_small_borrower(factor):
    game = lj.Game([1e8 + 1], [8e8, 3], 0, 1, limits=[1e8, np.inf])
    solution = lj.solve(game, Misinformed(factor), throw=False)
    error = abs(solution.allocation[0, 1] - 1) / 3
    assert 0.03 < error <= solution.residual and not solution.converged
