"""However a clean market is rewritten, the reader gives that market.

Only a file with a trap in it may be refused, and none may give another market.
"""

import csv
import io
import random
import warnings

import jax
import pytest

import lendjax as lj

WORDS = "Alder Other Total World Industry System Sector All First Sum Union Market Rest A/S"
FIRST = WORDS.split()
NAMES = [
    *(f"{word} {kind}" for word in FIRST for kind in ("Bank", "Savings", "Trust & Co")),
    *(f"Bank of {word}" for word in FIRST),
    *("Other banks", "Foreign banks", "Savings banks", "Rest of the sector", "Million", "Euro"),
]
SCALES = {"thousands": 1e3, "'000": 1e3, "10,000s": 1e4, "mn": 1e6, "100 million": 1e8, "bn": 1e9}
SCALES |= {"hundreds of millions": 1e8, "thousand million": 1e9, "crore": 1e7, "k": 1e3, "m": 1e6}
RATES = {"%": 1, "per cent p.a.": 1, "bp": 0.01, "b.p.": 0.01, "basis points": 0.01, "‰": 0.1}
RATES |= {"fraction": 100}
ODD_RATES = {"hundredths of a percent": 0.01, "% per month": 12, "10 bp": 0.1}
CURRENCIES = ("{}", "EUR {}", "{} yen", "NGN {}", "{} of dollars")
LIST = ("lender", "borrower", "amount")
SUFFIXES = ("{}_{}", "{} in {}", "{} {} 2023")
EXTRA = {
    "city": lambda rng: rng.choice(FIRST),
    "assets (EUR bn)": lambda rng: rng.randint(1, 99),
    "rating": lambda rng: rng.choice("AB"),
}


class Writer:
    """Draws the ways in which people write a table."""

    def __init__(self, seed, folder, traps):
        self.rng, self.folder, self.traps = random.Random(seed), folder, traps
        self.currency, self.options = self.rng.choice(CURRENCIES), {}

    def springs(self, chance):
        """Whether to set a trap here. A market has one at most, lest two cancel."""
        sprung = self.traps and self.rng.random() < chance
        self.traps &= not sprung
        return sprung

    def word(self):
        return "".join(self.rng.choice("bdgklmz") + self.rng.choice("aeiou") for _ in range(3))

    def unit(self, known):
        """A phrase, and its size."""
        phrase, size = self.rng.choice(list(known.items()))
        if known is RATES and self.springs(0.3):
            phrase, size = self.rng.choice([*ODD_RATES.items(), (self.word(), 0.001)])
        elif known is SCALES and self.springs(0.15):
            phrase, size = f"{self.word()} millions", 1e10
        return self.currency.format(phrase) if known is SCALES else phrase, size

    def table(self, name, labels, figures):
        """`labels` are columns of text; `figures` have their values and their kind of unit."""
        rng, columns, title, under = self.rng, dict(labels), [], {}
        count = len(next(iter(labels.values())))
        for role, (values, known) in figures.items():
            (phrase, size), header = self.unit(known), role
            place = rng.choice(["brackets", "brackets", "suffix", "title", "row", "column"])
            if place == "brackets":
                header = rng.choice(["{} ({})", "{} [in {}]", "{0} ({2}) ({1})"])
                header = header.format(role, phrase, self.word())
            elif place == "suffix":
                header = self.options[role] = rng.choice(SUFFIXES).format(role, phrase)
            elif place == "title":
                title.append(rng.choice(["{}s in {}", "{} ({})"]).format(role, phrase))
            elif place == "row":
                under[header] = phrase
            else:
                columns[f"{role} unit"] = [phrase] * count
            columns[header] = [repr(value / size) for value in values]
        for header in rng.sample(list(EXTRA), rng.randint(0, 1 + (name == "banks"))):
            columns[header] = [EXTRA[header](rng) for _ in range(count)]
        headers = rng.sample(list(columns), len(columns))
        rows = [[columns[header][k] for header in headers] for k in range(count)]
        top = [headers, *[[under.get(header, "") for header in headers]] * bool(under)]
        if rng.random() < 0.3:
            top, rows = [["", *row] for row in top], [[k, *row] for k, row in enumerate(rows)]
        return self.save(name, [[rng.choice(["; ", ", ", " and "]).join(title)], *top, *rows])

    def save(self, name, rows):
        text = io.StringIO()
        csv.writer(text, delimiter=self.rng.choice(",\t")).writerows(rows)
        (path := self.folder / f"{name}.csv").write_text(text.getvalue(), encoding="utf-8")
        self.options.setdefault("decimal", "point")
        return path


def tables(writer):
    """Banks, links and a corridor; and the clean market, by name."""
    rng = writer.rng
    names = rng.sample(NAMES, 6)
    steps = 1 if writer.springs(0.2) else 1000  # round figures often add up by chance
    sizes = [rng.randint(steps, 9 * steps) * 1e8 / steps for _ in names]
    budgets, demands = [*sizes[:4], 0, 0], [0, 0, 0, 0, *sizes[4:]]
    pairs = [(lender, rng.choice(names[4:])) for lender in names[:4]]
    limits, costs = (
        [rng.randint(1, 5) * 1e8 for _ in pairs],
        [rng.randint(1, 9) / 20 for _ in pairs],
    )
    amounts = {"budget": (budgets, SCALES), "demand": (demands, SCALES)}
    ends = dict(zip(("lender", "borrower"), zip(*pairs, strict=True), strict=True))
    rates = {"floor": ([1, 0.5], RATES), "ceiling": ([4, 3], RATES)}
    files = {"banks": writer.table("banks", {"bank": names}, amounts), "r_min": 1, "r_max": 4}
    lines = {}
    if (kind := rng.choice(["links", "corridor", None])) == "links":
        files["links"] = writer.table(
            "links", ends, {"limit": (limits, SCALES), "cost": (costs, RATES)}
        )
        lines = dict(zip(pairs, zip(limits, costs, strict=True), strict=True))
    elif kind:
        corridor = writer.table("corridor", {"date": ["2020-01-01", "2020-07-01"]}, rates)
        files |= {"corridor": corridor, "date": "2020-03-15", "r_min": None, "r_max": None}
    return (
        files,
        dict(zip(names[:4], sizes, strict=False)),
        dict(zip(names[4:], sizes[4:], strict=True)),
        lines,
    )


def exposures(writer):
    rng = writer.rng
    names = rng.choice([rng.sample(NAMES, 4), list("1234")])
    lent = {(a, b): rng.randint(100, 600) for a in names for b in names if a != b}
    spelt = rng.choice([str, str.upper, lambda name: name.replace(" ", ".")])
    if is_matrix := rng.random() < 0.6:
        spelt = rng.choice([str, "{}.0".format]) if names[0].isdecimal() else spelt
        diagonal, corner = rng.choice(["", 0, "NaN", 700]), rng.choice(["", "bank", writer.word()])
        rows = [[a, *(lent.get((a, b), diagonal) for b in names)] for a in names]
        header = [corner, *map(spelt, names)]
        if writer.springs(0.5):
            more = rng.choice([("capital", 500), (writer.word(), 9000)])
            header, rows = [*header, more[0]], [[*row, more[1]] for row in rows]
        elif rng.random() < 0.3:
            header, rows = [*header, writer.word()], [[*row, rng.choice(FIRST)] for row in rows]
        elif rng.random() < 0.3 and not names[0].isdecimal():
            header, *rows = ([*row[1:], row[0]] for row in (header, *rows))
    else:
        spelt = spelt if writer.springs(0.2) else str
        header = [writer.word() for _ in "abc"] if writer.springs(0.2) else list(LIST)
        rows = [[a, spelt(b), amount] for (a, b), amount in lent.items()]
        if writer.springs(0.7):
            days = rng.choice([("2020-03-31", "2020-06-30"), ("Q1", "Q2"), ("Mar", "Jun"), (1, 2)])
            header, rows = [*header, writer.word()], [[*row, day] for day in days for row in rows]
        elif rng.random() < 0.6:
            kinds = rng.choice([("1W", "3M"), ("09:30", "14:15"), ("repo", "deposit")])
            header = [*header, writer.word()]
            rows = [[a, b, amount / 2, kind] for a, b, amount in rows for kind in kinds]
    headless = writer.springs(0.6 if is_matrix else 1)
    if rng.random() < 0.2:
        header, rows = ["", *header], [[k, *row] for k, row in enumerate(rows)]
    path = writer.save("exposures", rows if headless else [header, *rows])
    budgets, demands = (
        {n: sum(x for pair, x in lent.items() if pair[k] == n) for n in names} for k in (0, 1)
    )
    lines = {pair: (amount, 0) for pair, amount in lent.items()}
    return {"exposures": path, "r_min": 1, "r_max": 4}, budgets, demands, lines


def is_read(seed, kind, folder, traps):
    """Whether the market was read. If it was, it must be the clean one, in some one unit."""
    writer = Writer(seed, folder, traps)
    files, budgets, demands, lines = kind(writer)
    try:
        with warnings.catch_warnings(action="ignore"):
            market = lj.tables.read(**files, **writer.options)
    except ValueError as error:
        assert traps and not writer.traps, f"An ordinary file was refused: {seed}, {error}"
        assert ".csv" in str(error), seed
        return False
    game = jax.device_get(market.game)  # JAX would compile each sum and index for each shape
    unit = sum(budgets.values()) / float(game.budgets.sum())
    for names, found, clean in (
        (market.lenders, game.budgets, budgets),
        (market.borrowers, game.demands, demands),
    ):
        assert dict(zip(names, (found * unit).tolist(), strict=True)) == pytest.approx(clean), seed
    for (lender, borrower), clean in lines.items():
        at = market.lenders.index(lender), market.borrowers.index(borrower)
        cost = 0 if game.costs is None else game.costs[at]
        assert (game.limits[at] * unit, cost) == pytest.approx(clean), seed
    assert (game.r_min, game.r_max) == pytest.approx((1, 4)), seed
    return True


@pytest.mark.parametrize("kind", [tables, exposures])
@pytest.mark.parametrize("count", [5, pytest.param(100, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("traps", [False, True])
def test_the_clean_market_unless_there_is_a_trap(tmp_path, kind, count, traps):
    read = sum(is_read(seed, kind, tmp_path, traps) for seed in range(count))
    assert read < count if traps else read == count
