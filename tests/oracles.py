"""Independent answers to check against. Nothing here calls lendjax."""

from fractions import Fraction

import numpy as np
import osqp
import scipy.sparse as sparse


def algorithm_one(budgets, demands):
    """The paper's Algorithm 1 in exact fractions: the level, and what each lender lends."""
    ordered = sorted(Fraction(c) for c in budgets if np.isfinite(c))
    m = len(budgets)
    level = sum(map(Fraction, demands)) / (m + 1)
    for i, budget in enumerate(ordered):
        if budget > level:
            break
        level = (level * (m - i + 1) - budget) / (m - i)
    return level, [min(Fraction(c), level) if np.isfinite(c) else level for c in budgets]


def exact(budgets, demands, r_min, r_max):
    """The frictionless equilibrium's allocation, rate and multipliers."""
    budgets, demands = [float(c) for c in budgets], [float(d) for d in demands]
    level, lent = algorithm_one(budgets, demands)
    total, width = sum(map(Fraction, demands)), Fraction(float(r_max)) - Fraction(float(r_min))
    allocation = np.outer([float(x / total) for x in lent], demands)
    rate = float(Fraction(float(r_min)) + width * level / total)
    return allocation, rate, np.array([float(width * (level - x) / total) for x in lent])


def quadratic_program(budgets, demands, r_min, r_max, costs=0.0, limits=np.inf):
    """The maximiser of the potential, by OSQP with polishing: allocation and multipliers."""
    c, d = np.asarray(budgets, float), np.asarray(demands, float)
    m, n, width = len(c), len(d), r_max - r_min
    hessian = sparse.csc_matrix(np.kron(np.eye(m) + 1, np.diag(width / d)))
    linear = -np.broadcast_to(width - np.asarray(costs), (m, n)).ravel()
    rows = np.vstack([np.kron(np.eye(m), np.ones((1, n))), np.eye(m * n)])
    lower = np.r_[np.full(m, -np.inf), np.zeros(m * n)]
    upper = np.r_[c, np.broadcast_to(limits, (m, n)).ravel()]
    problem = osqp.OSQP()
    problem.setup(
        hessian, linear, sparse.csc_matrix(rows), lower, upper, verbose=False,
        eps_abs=1e-12, eps_rel=1e-12, max_iter=500_000, polishing=True,
    )  # fmt: skip
    result = problem.solve(raise_error=True)
    return result.x.reshape(m, n), result.y[:m]


def outputs(fields, allocation):
    """The economic quantities of an allocation, from their definitions."""
    borrowed = allocation.sum(axis=0)
    rates = fields["r_max"] - (fields["r_max"] - fields["r_min"]) * borrowed / fields["demands"]
    margins = rates - fields["r_min"] - fields.get("costs", 0)
    return {
        "allocation": allocation,
        "rates": rates,
        "market_rate": borrowed @ rates / borrowed.sum() if borrowed.any() else fields["r_max"],
        "lent": allocation.sum(axis=1),
        "borrowed": borrowed,
        "volume": borrowed.sum(),
        "utilities": (margins * allocation).sum(axis=1),
    }


def equilibrium(fields):
    """Every economic output of a game, by OSQP."""
    allocation, multipliers = quadratic_program(**fields)
    return outputs(fields, allocation) | {"shadow_prices": multipliers}


def on_lines(budgets, demands, r_min, r_max, lenders, borrowers, costs, limits, power="own"):
    """Every economic output of a game on a list in which pairs may repeat, by OSQP.

    Lenders count their `power` over a rate as that of their "own" loan, of "none" or of "all".
    """
    c, d, width = np.asarray(budgets, float), np.asarray(demands, float), r_max - r_min
    i, j = np.asarray(lenders), np.asarray(borrowers)
    costs, limits = (np.broadcast_to(np.asarray(x, float), i.shape) for x in (costs, limits))
    same_borrower = (j[:, None] == j[None]).astype(float)
    same_pair = same_borrower * (i[:, None] == i[None])
    counted = {"own": same_pair, "none": 0, "all": same_borrower}[power]
    rows = np.vstack([np.arange(c.size)[:, None] == i[None], np.eye(i.size)])
    problem = osqp.OSQP()
    problem.setup(
        sparse.csc_matrix((same_borrower + counted) * (width / d[j])[None]), costs - width,
        sparse.csc_matrix(rows), np.r_[np.full(c.size, -np.inf), np.zeros(i.size)],
        np.r_[c, limits], verbose=False, eps_abs=1e-12, eps_rel=1e-12, max_iter=2_000_000,
        polishing=True,
    )  # fmt: skip
    result = problem.solve(raise_error=True)
    loans = np.where(result.x > 1e-11, result.x, 0)
    matrix, paid = np.zeros((2, c.size, d.size))
    np.add.at(matrix, (i, j), loans)
    np.add.at(paid, (i, j), costs * loans)
    found = outputs({"demands": d, "r_min": r_min, "r_max": r_max}, matrix)
    found["utilities"] -= paid.sum(axis=1)
    return found | {"lines": loans, "shadow_prices": result.y[: c.size]}


def greatest_surplus(budgets, demands, lenders, borrowers, costs, limits, cartel=False):
    """The market rate, volume and total surplus of price takers or a cartel, by OSQP.

    The corridor is 0 to 1, and each link has a lender, a borrower, a cost and a limit.
    """
    unit, links, n = demands.sum(), np.arange(lenders.size), demands.size
    roots = np.sqrt(demands / unit)  # the variables are loans and totals over these

    def sums(banks, count, weights):
        return sparse.csc_matrix((weights, (banks, links)), (count, links.size))

    rows = sparse.bmat(
        [
            [sums(borrowers, n, np.ones(links.size)), -sparse.identity(n)],
            [sums(lenders, budgets.size, roots[borrowers]), None],
            [sparse.identity(links.size), None],
        ],
        "csc",
    )
    lower = np.r_[np.zeros(n), np.full(budgets.size, -np.inf), np.zeros(links.size)]
    upper = np.r_[np.zeros(n), budgets / unit, limits / unit / roots[borrowers]]
    hessian = sparse.diags(np.r_[np.zeros(links.size), np.full(n, 1.0 + cartel)], format="csc")
    problem = osqp.OSQP()
    problem.setup(
        hessian, np.r_[(costs - 1) * roots[borrowers], np.zeros(n)], rows, lower, upper,
        verbose=False, eps_abs=1e-11, eps_rel=1e-11, max_iter=2_000_000, polishing=True,
    )  # fmt: skip
    loans = problem.solve(raise_error=True).x[: links.size] * roots[borrowers] * unit
    borrowed = np.bincount(borrowers, loans, n)
    squares = borrowed @ (borrowed / demands)
    return 1 - squares / loans.sum(), loans.sum(), (1 - costs) @ loans - squares / 2


def spread_parts(fields):
    """The parts of the spread and the concentration, from OSQP's loans and multipliers."""
    found, width = equilibrium(fields), fields["r_max"] - fields["r_min"]
    loans, costs = found["allocation"], fields.get("costs", 0)
    markups, prices = width * loans / fields["demands"], found["shadow_prices"][:, None]
    rents = found["rates"] - fields["r_min"] - costs - markups - prices
    on_links = {
        "costs": costs,
        "markup": markups,
        "budgets": prices,
        "limits": np.where(np.isclose(loans, fields.get("limits", np.inf)), rents, 0),
        "hhi": loans / np.maximum(found["borrowed"], 1e-300),
    }
    return {name: (loans * x).sum() / loans.sum() for name, x in on_links.items()}


def pour(scores, weights, limits, budget):
    """One lender's water-filling, by bisection."""

    def loans(level):
        return np.clip(weights * (scores - level), 0, limits)

    low, high = 0.0, max(scores.max(), 0.0)
    if loans(0.0).sum() <= budget:
        return loans(0.0)
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if loans(middle).sum() > budget else (low, middle)
    return loans(high)


def best_responses(fields, allocation):
    d, width = fields["demands"], fields["r_max"] - fields["r_min"]
    limits = np.broadcast_to(fields.get("limits", np.inf), allocation.shape)
    scores = 1 - fields.get("costs", 0) / width - (allocation.sum(axis=0) - allocation) / d
    rows = zip(scores, limits, fields["budgets"], strict=True)
    return np.array([pour(z, d / 2, limit, c) for z, limit, c in rows])


def projection(fields, allocation):
    limits = np.broadcast_to(fields.get("limits", np.inf), allocation.shape)
    rows = zip(allocation, limits, fields["budgets"], strict=True)
    return np.array([pour(y, 1.0, limit, c) for y, limit, c in rows])


def gains(fields, allocation):
    """What each lender gains by its best response, as a difference of utilities."""
    replies, now = best_responses(fields, allocation), outputs(fields, allocation)["utilities"]
    after = []
    for i, reply in enumerate(replies):
        changed = allocation.copy()
        changed[i] = reply
        after.append(outputs(fields, changed)["utilities"][i])
    return np.array(after) - now
