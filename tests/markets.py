"""Seeded synthetic games. Most share one shape, since every new shape costs a compilation."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import lendjax as lj


class PureNewton(lj.Newton):
    """Newton's method in JAX, as every subclass runs it."""


M, N = 6, 4
EXAMPLE = {"budgets": [10, 1, 20, 2], "demands": [6, 14], "r_min": 1.0, "r_max": 4.0}
PUBLIC = [lj.Newton(), lj.ProjectedGradient(), lj.BestResponse()]
ITERATIVE = [*PUBLIC, PureNewton()]
DATA = Path(__file__).parents[2] / "shared" / "data"


def each(things):
    """Parameters named after their classes."""
    return [pytest.param(thing, id=type(thing).__name__) for thing in things]


def combinations(*choices, quick):
    """Parameters in which any two values meet. All but the first `quick` are `thorough`."""

    def pairs(chosen):
        return set(itertools.combinations(enumerate(map(_name, chosen)), 2))

    every = list(itertools.product(*choices))
    kept = every[:quick] if len(choices) > 2 else every
    missing = set().union(*map(pairs, every)) - set().union(*map(pairs, kept))
    while missing:
        kept.append(max(every, key=lambda chosen: len(pairs(chosen) & missing)))
        missing -= pairs(kept[-1])
    return _parameters(kept, quick)


def in_turn(*choices, quick):
    """Parameters in which each value occurs, for choices that other tests already combine."""
    count = max(map(len, choices))
    return _parameters(
        itertools.islice(zip(*map(itertools.cycle, choices), strict=False), count), quick
    )


def _parameters(cases, quick):
    return [
        pytest.param(
            *case, id="-".join(map(_name, case)), marks=[pytest.mark.thorough] * (place >= quick)
        )
        for place, case in enumerate(cases)
    ]


def _name(choice):
    return choice if isinstance(choice, str) else getattr(choice, "__name__", type(choice).__name__)


def public_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is a public download that the project does not ship")
    return DATA / name


def plain(seed, m=M, n=N):
    rng = np.random.default_rng(seed)
    demands, budgets = rng.lognormal(size=n), rng.lognormal(size=m)
    budgets *= rng.uniform(0.5, 2) * demands.sum() / budgets.sum()
    r_min = rng.uniform(-1, 3)
    return {"budgets": budgets, "demands": demands, "r_min": r_min, "r_max": r_min + 1.5}


def frictional(seed, m=M, n=N):
    fields, rng = plain(seed, m, n), np.random.default_rng([seed, 1])
    lines = fields["budgets"][:, None] * rng.uniform(0.1, 0.7, (m, n))
    limits = rng.choice([0, 1, np.inf], (m, n), p=[0.2, 0.6, 0.2]) * lines
    return fields | {"costs": rng.uniform(-0.1, 0.5, (m, n)), "limits": limits}


def extreme(seed, m=M, n=N):
    """Sizes over eight decades, sparse links, large costs of both signs, some empty banks."""
    rng = np.random.default_rng([seed, 2])
    demands, budgets = 10 ** rng.uniform(0, 8, n), 10 ** rng.uniform(0, 8, m)
    budgets *= 10 ** rng.uniform(-1, 1.5) * demands.sum() / budgets.sum()
    scale = budgets[:, None] if seed % 2 else demands[None]
    limits = scale * 10 ** rng.uniform(-2, 0.5, (m, n))
    limits[rng.random((m, n)) < rng.uniform(0, 1)] = np.inf
    limits[rng.random((m, n)) < rng.uniform(0, 0.9)] = 0
    budgets[rng.random(m) < 0.05] = 0
    budgets[rng.random(m) < 0.02] = np.inf
    demands[1:][rng.random(n - 1) < 0.05] = 0
    costs = rng.choice([0, 0.01, 0.3, 2]) * rng.uniform(-0.5, 1, (m, n))
    corridor = {"r_min": -0.5, "r_max": 0.5}
    return {"budgets": budgets, "demands": demands, **corridor, "costs": costs, "limits": limits}


def game(fields, dtype=np.float64):
    return lj.Game(**{name: np.asarray(value, dtype) for name, value in fields.items()})


def batch(many, dtype=np.float64):
    return game({name: [fields[name] for fields in many] for name in many[0]}, dtype)


def feasible(fields, seed):
    rng = np.random.default_rng([seed, 3])
    shape = len(fields["budgets"]), len(fields["demands"])
    split = rng.dirichlet(np.ones(shape[1] + 1), shape[0])[:, :-1]
    return np.minimum(split * fields["budgets"][:, None], fields.get("limits", np.inf))


def network(seed, m=M, n=N, family=frictional):
    """A dense game's fields, and the same game on its open links, listed in a random order."""
    fields = family(seed, m, n)
    i, j = np.random.default_rng([seed, 4]).permutation(np.argwhere(fields["limits"] > 0)).T
    listed = {name: fields[name][i, j] for name in ("costs", "limits")}
    return fields, lj.Game(**fields | listed, links=lj.Links(i, j))


def several_lines(seed, m=M, n=N):
    """The arguments of `oracles.on_lines`. All seeds share one list, in which pairs repeat."""
    i, j = np.random.default_rng(5).integers(0, [m - 1, n], (2 * m * n, 2)).T
    fields, rng = plain(seed, m, n), np.random.default_rng([seed, 5])
    limits = fields["demands"][j] * rng.uniform(0.01, 0.1, i.size)
    limits *= rng.choice([0, 1, np.inf], i.size, p=[0.1, 0.75, 0.15])
    costs = rng.uniform(-0.1, 0.6, i.size)
    return fields | {"lenders": i, "borrowers": j, "costs": costs, "limits": limits}


def on_lines(fields, dtype=np.float64):
    numbers = {name: np.asarray(value, dtype) for name, value in fields.items()}
    links = lj.Links(numbers.pop("lenders"), numbers.pop("borrowers"), several_lines=True)
    return lj.Game(**numbers, links=links)


def at_links(matrix, links):
    return np.asarray(matrix)[..., links.lenders, links.borrowers]


def framework(seed, m=M, n=N, family=frictional):
    """Two tiers and stigma. Some tiers are empty, tie, have no end, or pay less than the floor."""
    fields, rng = family(seed, m, n), np.random.default_rng([seed, 6])
    return fields | tiers_and_stigma(fields["budgets"], n, fields["r_max"] - fields["r_min"], rng)


def tiers_and_stigma(budgets, borrowers, width, rng):
    shape = len(budgets), 2
    quotas = np.nan_to_num(budgets, posinf=1)[:, None] * rng.uniform(0.1, 0.7, shape)
    quotas *= rng.random(shape) < 0.85
    premiums = -np.sort(-width * rng.choice([0, 0.1, 0.2, 0.3, 0.45, 1.2], shape))
    own_floor = rng.random(len(budgets)) < 0.3
    quotas[own_floor, 1], premiums[own_floor, 1] = np.inf, -0.15 * width
    stigma = width * rng.uniform(-0.5, 0.8, borrowers) * (rng.random(borrowers) < 0.7)
    return {"quotas": quotas, "premiums": premiums, "stigma": stigma}
