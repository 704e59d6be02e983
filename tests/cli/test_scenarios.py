"""Every option of `lendjax compare`, alone and in pairs, against OSQP and each bank's accounts."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from lendjax.cli import app, output
from tests import oracles
from tests.cli.test_commands import answer, run

NAMES = ["A", "B", "C", "E", "O", "R"]
BUDGETS, DEMANDS = np.array([10, 1, 12, 6, 2, 0.0]), np.array([0, 0, 5, 0, 8, 14.0])
LINES = {  # limit and cost
    "AC": (2, 0.1), "AO": (3, 0.1), "AR": (2, 0.05), "BO": (2, 0), "CO": (1, 0.4),
    "CR": (8, 0.2), "EC": (4, 0), "EO": (1, 0.1), "ER": (3, 0.6), "OR": (1, 0.3),
}  # fmt: skip
MARKET = "banks.csv --r-min 1 --r-max 4"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"bank": NAMES, "budget": BUDGETS, "demand": DEMANDS}).to_csv(
        "banks.csv", index=False
    )
    rows = [(*pair, *terms) for pair, terms in LINES.items()]
    pd.DataFrame(rows, columns=["lender", "borrower", "limit", "cost"]).to_csv(
        "links.csv", index=False
    )


class Books:
    """The market as its banks would write it down, changed by hand."""

    def __init__(self, gross, linked):
        netted = np.minimum(BUDGETS, DEMANDS) * (not gross)
        self.budgets, self.demands = BUDGETS - netted, DEMANDS - netted
        every = {a + b: (np.inf, 0) for a, b in itertools.permutations(NAMES, 2)}
        lines = LINES if linked else every
        self.lender, self.borrower = np.array([[*map(NAMES.index, x)] for x in lines]).T
        self.limits, self.costs = np.array([*lines.values()], float).T
        self.owner, self.below_floor = np.arange(len(NAMES)), np.zeros(len(NAMES))
        self.r_min, self.r_max, self.power = 1, 4, "own"

    def lines_of(self, bank):
        return (self.lender == NAMES.index(bank)) | (self.borrower == NAMES.index(bank))

    def add_cost(self, bank, rate):
        if rate < 0 < self.budgets[NAMES.index(bank)]:
            self.below_floor[NAMES.index(bank)] -= rate
        else:
            self.costs[self.lines_of(bank)] += rate

    def cut(self, bank, share):
        own = self.lines_of(bank)
        self.limits[own] = self.limits[own] * (1 - share) if share < 1 else 0

    def drain(self, banks, share):
        self.budgets[[*map(NAMES.index, banks)]] *= 1 - share

    def merge(self, *banks):
        members = [*map(NAMES.index, banks)]
        self.owner[np.isin(self.owner, members)] = self.owner[members].min()

    def set(self, **values):
        vars(self).update(values)

    def solved(self):
        """The equilibrium, each lender's income with its idle cash, and each borrower's bill."""
        budgets = np.bincount(self.owner, self.budgets, len(NAMES))
        below = np.array([self.below_floor[self.owner == x].max() for x in self.owner])
        i, j = self.owner[self.lender], self.borrower
        trades = (self.budgets[self.lender] > 0) & (self.demands[j] > 0) & (i != self.owner[j])
        found = oracles.on_lines(
            budgets, np.where(self.demands > 0, self.demands, 1), self.r_min, self.r_max,
            i, j, self.costs - below[i], np.where(trades, self.limits, 0), self.power,
        )  # fmt: skip
        earned = np.bincount(i, found["lines"] * (found["rates"][j] - self.costs), len(NAMES))
        income = earned + (self.r_min - below) * (budgets - found["lent"])
        met = np.minimum(found["borrowed"], self.demands)
        return found, income, found["rates"] * met + self.r_max * (self.demands - met)


# In the order in which the command makes them.
CHANGES = {
    "--add-cost C=20bp": lambda books: books.add_cost("C", 0.2),
    "--add-cost C=-50bp": lambda books: books.add_cost("C", -0.5),
    "--add-cost A=-15bp": lambda books: books.add_cost("A", -0.15),
    "--add-cost R=-15bp": lambda books: books.add_cost("R", -0.15),
    "--cut O": lambda books: books.cut("O", 1),
    "--cut B": lambda books: books.cut("B", 1),
    "--cut C=50%": lambda books: books.cut("C", 0.5),
    "--drain A=80%": lambda books: books.drain("A", 0.8),
    "--drain=-20%": lambda books: books.drain(NAMES, -0.2),
    "--merge A,C": lambda books: books.merge("A", "C"),
    "--merge C,E": lambda books: books.merge("C", "E"),
    "--new-r-min 2": lambda books: books.set(r_min=2),
    "--new-r-max 2.5": lambda books: books.set(r_max=2.5),
    "--competitive": lambda books: books.set(power="none"),
    "--cartel": lambda books: books.set(power="all"),
}


def check(options, gross, linked):
    before, after = Books(gross, linked), Books(gross, linked)
    for option in options:
        CHANGES[option](after)
    inputs = f"{MARKET}{' --gross' * gross}{' --links links.csv' * linked}"
    found = answer(f"compare {inputs} {' '.join(options)}")
    (_, old_income, old_bills), (truth, income, bills) = before.solved(), after.solved()
    close = {"atol": 1e-7 if after.power == "own" else 1e-4, "err_msg": str(options)}
    figures = [found["after"][name] for name in ("market_rate", "volume", "funding_cost")]
    cost = bills.sum() / after.demands.sum()
    assert_allclose(figures, [truth["market_rate"], truth["volume"], cost], **close)

    gains = {"lender": np.zeros(len(NAMES)), "borrower": np.zeros(len(NAMES))}
    for row in found["banks"]:
        gains[row["side"]][NAMES.index(row["bank"])] = 100 * row["gain_per_year"]
    assert_allclose(gains["borrower"], old_bills - bills, **close)
    # Cash that is drained is neither a gain nor a loss, and a cartel shares its profit as it likes.
    earned = income - old_income
    owners = np.zeros_like(after.owner) if after.power == "all" else after.owner
    earned -= before.r_min * (after.budgets - before.budgets)
    assert_allclose(np.bincount(owners, gains["lender"]), np.bincount(owners, earned), **close)


def test_a_merger_with_a_lender_that_lacks_the_floor():
    check(["--add-cost C=-50bp", "--merge A,C"], gross=True, linked=True)
    said = run(f"compare {MARKET} --gross --links links.csv --add-cost C=-50bp --merge A,C").stdout
    assert "The merged bank earns 50 bp less on all its idle cash." in said


@pytest.mark.thorough
@pytest.mark.parametrize("gross", [False, True], ids=["netted", "gross"])
@pytest.mark.parametrize("linked", [False, True], ids=["complete", "linked"])
def test_every_option_alone_and_in_pairs(gross, linked):
    options = [option for option in CHANGES if linked or "50%" not in option]
    # A gross market with links is the general case. The three simpler ones share out the pairs.
    pairs = list(itertools.combinations(options, 2))
    for chosen in [*zip(options), *(pairs if gross and linked else pairs[2 * gross + linked :: 3])]:
        if chosen != ("--competitive", "--cartel"):
            check(chosen, gross, linked)


@pytest.mark.thorough
def test_a_lower_return_on_idle_cash_is_no_subsidy_for_loans_to_that_bank(tmp_path):
    (tmp_path / "banks.csv").write_text("bank,budget,demand\nAlder,10,0\nCedar,1,20\nOak,0,6\n")
    found = answer("compare banks.csv --r-min 2.4 --r-max 3 --gross --add-cost Cedar=-15bp")
    assert_allclose(found["after"]["market_rate"], found["before"]["market_rate"])
    assert_allclose([bank["gain_per_year"] for bank in found["banks"]], 0, atol=1e-10)


@pytest.mark.parametrize("change", ["--cut L1", "--add-cost L1=1bp", "--add-cost L1=-1bp"])
@pytest.mark.thorough
def test_a_market_that_is_too_large_is_refused_before_it_takes_memory(tmp_path, change):
    rows = (f"L{k},{1 + k % 7}\nB{k},{-1 - k % 5}\n" for k in range(20_000))
    (tmp_path / "banks.csv").write_text("bank,position\n" + "".join(rows))
    tracemalloc.start()
    result = CliRunner().invoke(app, f"compare {MARKET} {change}".split())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "There are 400,000,000 pairs" in result.stderr and peak < 10**8


@pytest.mark.parametrize(
    "words",
    [
        "INTERNAL: Error dispatching computation: Out of memory allocating 2112320424 bytes.",
        "INTERNAL: Error dispatching computation: lendjax's kernel ran out of memory.",
        "RESOURCE_EXHAUSTED: Failed to allocate request for 1.97GiB on device ordinal 0",
    ],
)
def test_xla_without_memory_is_explained(words):
    assert output.explain(RuntimeError(words)).startswith("There is not enough memory")
