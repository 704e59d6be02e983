"""However a clean market is rewritten, the reader gives that market or an error."""

import csv
import io
import random
import warnings

import pytest

import lendjax as lj

WORDS = "Alder Other Total World Industry System Sector All First Sum Union Market Rest A/S"
FIRST = WORDS.split()
NAMES = [
    *(f"{word} {kind}" for word in FIRST for kind in ("Bank", "Savings", "Trust & Co")),
    *(f"Bank of {word}" for word in FIRST),
    *("Other banks", "Foreign banks", "Savings banks", "Rest of the sector", "Million", "Euro"),
]
SCALES = {"thousands": 1e3, "'000": 1e3, "10,000": 1e4, "mn": 1e6, "100 million": 1e8, "bn": 1e9}
SCALES |= {"hundreds of millions": 1e8, "thousand million": 1e9, "crore": 1e7, "k": 1e3, "m": 1e6}
RATES = {"%": 1, "per cent p.a.": 1, "bp": 0.01, "b.p.": 0.01, "basis points": 0.01, "‰": 0.1}
RATES |= {"fraction": 100, "hundredths of a percent": 0.01, "% per month": 12, "10 bp": 0.1}
CURRENCIES = ("{}", "EUR {}", "{} yen", "NGN {}", "{} of dollars")
EXTRA = {
    "city": lambda rng: rng.choice(FIRST),
    "assets (EUR bn)": lambda rng: rng.randint(1, 99),
    "rating": lambda rng: rng.choice("AB"),
}


class Writer:
    """Draws the ways in which people write a table."""

    def __init__(self, seed, folder):
        self.rng, self.folder = random.Random(seed), folder
        self.currency, self.options = self.rng.choice(CURRENCIES), {}
        self.made_up = {self.word(): 10.0 ** self.rng.randint(1, 4) for _ in range(2)}

    def word(self):
        return "".join(self.rng.choice("bdgklmz") + self.rng.choice("aeiou") for _ in range(3))

    def unit(self, known):
        """A phrase, and its size."""
        phrase, size = self.rng.choice(list(known.items()))
        if self.rng.random() < 0.12:
            word, factor = self.rng.choice(list(self.made_up.items()))
            phrase, size = self.rng.choice([(word, factor), (f"{word} {phrase}", factor * size)])
        return self.currency.format(phrase) if known is SCALES else phrase, size

    def table(self, name, labels, figures):
        """`labels` are columns of text; `figures` have their values and their kind of unit."""
        rng, columns, title, under = self.rng, dict(labels), [], {}
        count = len(next(iter(labels.values())))
        for role, (values, known) in figures.items():
            (phrase, size), header = self.unit(known), role
            place = rng.choice(["brackets", "brackets", "suffix", "title", "row", "column"])
            if place == "brackets":
                header = rng.choice(["{} ({})", "{} [in {}]"]).format(role, phrase)
            elif place == "suffix":
                header = self.options[role] = rng.choice(["{}_{}", "{} in {}"]).format(role, phrase)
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
    sizes = [rng.randint(1, 9) * 1e8 for _ in names]  # so that many add up by chance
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
    lent = {(a, b): rng.randint(1, 6) for a in names for b in names if a != b}
    spelt = rng.choice([str, str, str.upper, lambda name: name.replace(" ", "."), "{}.0".format])
    spelt = str if spelt(names[0]).endswith(".0") and not names[0].isdecimal() else spelt
    if rng.random() < 0.5:
        diagonal, corner = rng.choice(["", 0, "NaN", 7]), rng.choice(["", "bank", writer.word()])
        more = rng.choice([[], [], [writer.word()]])
        rows = [[a, *(lent.get((a, b), diagonal) for b in names), *[5] * len(more)] for a in names]
        header = [corner, *map(spelt, names), *more]
    else:
        header = rng.choice(
            [["lender", "borrower", "amount"]] * 2 + [[writer.word() for _ in "abc"]]
        )
        rows = [[a, spelt(b), amount] for (a, b), amount in lent.items()]
        if rng.random() < 0.3:
            days = rng.choice([("2020-03-31", "2020-06-30"), ("Q1", "Q2"), (1, 2), ("Mar", "Jun")])
            header = [*header, writer.word()]
            rows = [[*row, days[0]] for row in rows] + [
                [*row[:2], rng.randint(1, 6), days[1]] for row in rows
            ]
    if rng.random() < 0.2:
        header, rows = ["", *header], [[k, *row] for k, row in enumerate(rows)]
    path = writer.save("exposures", rows if rng.random() < 0.15 else [header, *rows])
    budgets, demands = (
        {n: sum(x for pair, x in lent.items() if pair[k] == n) for n in names} for k in (0, 1)
    )
    lines = {pair: (amount, 0) for pair, amount in lent.items()}
    return {"exposures": path, "r_min": 1, "r_max": 4}, budgets, demands, lines


def is_read(seed, kind, folder):
    """Whether the market was read. If it was, it must be the clean one, in some one unit."""
    writer = Writer(seed, folder)
    files, budgets, demands, lines = kind(writer)
    try:
        with warnings.catch_warnings(action="ignore"):
            market = lj.tables.read(**files, **writer.options)
    except ValueError as error:
        assert ".csv" in str(error), seed
        return False
    game = market.game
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
@pytest.mark.parametrize("count", [30, pytest.param(300, marks=pytest.mark.thorough)])
def test_the_clean_market_or_an_error(tmp_path, kind, count):
    read = sum(is_read(seed, kind, tmp_path) for seed in range(count))
    assert count / 4 < read < count
