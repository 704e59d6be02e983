"""The emulator catches faults that are planted in the kernel's source."""

import re
import shutil

import jax
import numpy as np
import pytest

from lendjax.native.cuda import compiler, teams
from lendjax.selfcheck import games
from lendjax.solvers.check import check
from lendjax.solvers.kernel import solve_in_kernel
from lendjax.solvers.prepare import prepare
from tests import paths

BARRIERS = [
    pytest.param(path.name, found.start(), id=f"{path.stem}-{place}")
    for path in sorted(compiler.SOURCES.glob("*.cuh"))
    for place, found in enumerate(re.finditer(r"sync_(team|lanes)\(\);(?! })", path.read_text()))
]


@pytest.fixture
def run_changed(emulated, tmp_path, monkeypatch):
    """Solves networks with a file of the kernel changed: by one warp, and by several in turn."""
    shutil.copytree(compiler.SOURCES.parent, tmp_path / "native")
    folder, source = tmp_path / "native" / "cuda", teams.Variant.source.fget
    moved = property(lambda self: source(self).replace('#include "', f'#include "{folder}/'))
    monkeypatch.setattr(teams.Variant, "source", moved)
    monkeypatch.setattr(teams.Team, "blocks", lambda *_: 1)

    def solve(size):
        links, fields = games.network(size, size, "limits split at random", count=8)
        game = games.as_game(fields, np.float64, links)
        _, _, driver, terms, _ = prepare(check(game), pad=False)

        def one(terms):
            return solve_in_kernel(emulated, driver.problem(terms, None, None), None, True)

        work = jax.jit(jax.vmap(one))
        assert not work(terms)[0].status.any()
        with paths.backwards():
            assert not work(terms)[0].status.any()

    def run(name, change):
        (folder / name).write_text(change((folder / name).read_text()))
        solve(30)
        solve(150)

    return run


def caught(message):
    return pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message)


@pytest.mark.thorough
def test_the_kernel_as_it_is_passes(run_changed):
    run_changed("team.cuh", lambda text: text)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "start"), BARRIERS)
def test_every_barrier_is_missed(name, start, run_changed):
    with caught("a barrier is missing|never written"):
        run_changed(name, lambda text: text[:start] + text[text.index(";", start) :])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("if (any_lane(lost))", "if (lost)"),
        pytest.param("!any_lane(searching)", "!searching", marks=pytest.mark.thorough),
    ],
)
def test_lanes_that_part_ways_at_a_shuffle(old, new, run_changed):
    with caught("lanes have parted ways"):
        run_changed("waterfill.cuh", lambda text: text.replace(old, new))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("start.cuh", "space.level_slopes[lender] = 0;", "", "never written"),
        ("workspace.cuh", "(slots + 7) / 8 * 8", "slots + 64", "beyond its shared memory"),
        ("team.cuh", "turn_ = 1 - turn_;", "", "a barrier is missing"),
    ],
)
def test_other_misuses_of_memory(name, old, new, message, run_changed):
    with caught(message):
        run_changed(name, lambda text: text.replace(old, new))
