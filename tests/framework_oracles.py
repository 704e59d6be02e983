"""Independent answers for games with tiers and stigma. Nothing here calls lendjax.

The cash that a lender keeps in each tier is a variable of its own, so there are no rungs here, and
each borrower has its own ceiling, so there is no reduced game.
"""

import numpy as np
import osqp
import scipy.sparse as sparse


def income(fields, kept):
    """What each lender's `kept` cash earns above the floor, when it fills the tiers in order."""
    earned, left = np.zeros_like(kept), kept
    for quota, premium in zip(fields["quotas"].T, fields["premiums"].T, strict=True):
        earned, left = earned + premium * np.clip(left, 0, quota), left - quota
    return earned


def listed(fields):
    """The lender, borrower, cost and limit of each link."""
    size = len(fields["budgets"]), len(fields["demands"])
    i, j = (x.ravel() for x in np.indices(size))
    i, j = fields.get("lenders", i), fields.get("borrowers", j)
    shape = i.shape if "lenders" in fields else size
    frictions = fields.get("costs", 0.0), fields.get("limits", np.inf)
    return i, j, *(np.broadcast_to(x, shape).ravel() for x in frictions)


def outputs(fields, loans):
    """The economic quantities of these loans, from their definitions."""
    (i, j, costs, _), budgets, flat = listed(fields), fields["budgets"], np.ravel(loans)
    lent, borrowed = (
        np.bincount(i, flat, len(budgets)),
        np.bincount(j, flat, len(fields["demands"])),
    )
    tops = fields["r_max"] + fields["stigma"]
    rates = tops - (tops - fields["r_min"]) * borrowed / fields["demands"]
    utilities = np.bincount(i, (rates[j] - fields["r_min"] - costs) * flat, len(budgets))
    utilities -= income(fields, budgets) - income(fields, budgets - lent)
    return {
        "allocation": loans,
        "rates": rates,
        "market_rate": borrowed @ rates / borrowed.sum(),
        "lent": lent,
        "borrowed": borrowed,
        "volume": borrowed.sum(),
        "utilities": utilities,
        "surplus": utilities.sum() + (tops - rates) @ borrowed / 2,
    }


def solved(fields, power="own"):
    """The outputs at the optimum, by OSQP. `power` is as in `oracles.on_lines`.

    Budgets must be finite, and demands positive.
    """
    (i, j, costs, limits), budgets, demands = listed(fields), fields["budgets"], fields["demands"]
    m, n, links, tiers = len(budgets), len(demands), len(i), fields["quotas"].shape[1]
    widths, unit = fields["r_max"] + fields["stigma"] - fields["r_min"], demands.sum()
    # The rest earns the floor, unless the quotas take all the cash.
    quotas = np.c_[fields["quotas"], np.maximum(budgets - fields["quotas"].sum(axis=1), 0)]
    before = np.c_[np.zeros(m), np.cumsum(quotas, axis=1)[:, :-1]]
    quotas = np.clip(budgets[:, None] - before, 0, quotas)
    premiums = np.c_[fields["premiums"], np.zeros(m)]

    def sums(banks, count):
        return sparse.csc_matrix((np.ones(links), (banks, np.arange(links))), (count, links))

    # The variables are the loans, the borrowers' totals, and the cash in each tier.
    slopes = widths * unit / demands
    pairs = sums(np.unique(i * n + j, return_inverse=True)[1], links)
    own = pairs.T @ pairs @ sparse.diags(slopes[j] * (power == "own"))
    kept = sparse.kron(sparse.identity(m), np.ones((1, tiers + 1)))
    totals = sparse.diags(slopes * (1 + (power == "all")))
    hessian = sparse.block_diag([own, totals, sparse.csc_matrix((quotas.size,) * 2)], "csc")
    balances = sparse.bmat([[sums(i, m), None, kept], [sums(j, n), -sparse.identity(n), None]])
    rows = sparse.vstack([balances, sparse.identity(hessian.shape[0])], "csc")
    fixed = np.r_[budgets / unit, np.zeros(n)]
    lower = np.r_[fixed, np.zeros(links), np.full(n, -np.inf), np.zeros(quotas.size)]
    upper = np.r_[fixed, limits / unit, np.full(n, np.inf), quotas.ravel() / unit]
    problem = osqp.OSQP()
    problem.setup(
        hessian, np.r_[costs - widths[j], np.zeros(n), -premiums.ravel()], rows, lower, upper,
        verbose=False, eps_abs=1e-12, eps_rel=1e-12, max_iter=2_000_000, polishing=True,
    )  # fmt: skip
    loans = unit * problem.solve(raise_error=True).x[:links]
    return outputs(fields, loans if "lenders" in fields else loans.reshape(m, n))


def potential(fields, loans):
    """Φ of a dense game."""
    widths = fields["r_max"] + fields["stigma"] - fields["r_min"]
    squares = (loans**2).sum(axis=0) + loans.sum(axis=0) ** 2
    kept = income(fields, fields["budgets"] - loans.sum(axis=1)) - income(fields, fields["budgets"])
    linear = ((widths - fields["costs"]) * loans).sum()
    return linear - (widths * squares / fields["demands"]).sum() / 2 + kept.sum()
