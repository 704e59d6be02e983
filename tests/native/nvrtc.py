"""The CUDA kernel's variants compile, for the oldest card, a data centre's and the newest.

This needs NVRTC, so only `.ci/run` names this file to pytest.
"""

import itertools
import re

import numpy as np
import pytest

from lendjax.native.cuda import compiler, teams
from tests.native.test_plan import CARDS, SOLVE

EXTRAS = [*itertools.product([False, True], repeat=2), (True, True, 2)]
PURPOSES = [("invert", ()), *(("solve", extras) for extras in EXTRAS)]
DTYPES = np.dtype("float32"), np.dtype("float64")
# Each number of lanes, one warp and many, long rows, and shares or all in scratch memory.
DENSE = [(3, 4), (8, 8), (9, 13), (20, 20), (250, 300), (3, 9000)]
NETWORKS = [100, 100_000]
SOURCE = teams.for_dense(SOLVE._replace(call="invert"), (2, 2), teams.A100).variant.source


def team_for(purpose, size, card):
    if size in DENSE:
        return teams.for_dense(purpose, size, card)
    warps = teams.warps_for_network(6 * size, purpose.dtype, card)
    return teams.for_network(purpose, (size, size), 6 * size, warps, card)


# Any two of purpose, size, precision and card meet.
VARIANTS = [
    (teams.Purpose(call, DTYPES[(row + column) % 2], *extras), size, CARDS[(row + column) % 3])
    for row, (call, extras) in enumerate(PURPOSES)
    for column, size in enumerate(DENSE + NETWORKS)
]


@pytest.mark.parametrize(("purpose", "size", "card"), VARIANTS, ids=str)
def test_a_variant_compiles_cleanly_and_fits(purpose, size, card):
    team = team_for(purpose, size, card)
    _, log = compiler.compile_now(team.variant.source, card.architecture, ["--ptxas-options=-v"])
    assert "warning" not in log
    assert "smem" not in log  # the launcher gives all shared memory to the dynamic part
    for each in CARDS:
        assert team_for(purpose, size, each).shared_bytes_of_block <= each.shared_bytes
    assert int(re.search(r"Used (\d+) registers", log)[1]) * team.threads_of_block <= 2**16
    assert int(re.search(r"(\d+) bytes stack frame", log)[1]) <= 32 * purpose.dtype.itemsize


def test_a_card_that_is_too_old_is_refused():
    with pytest.raises(compiler.Refusal, match="cannot compile for sm_35"):
        compiler.cubin(SOURCE, 35)


def test_a_kernel_is_kept_and_a_damaged_one_is_compiled_again(tmp_path, monkeypatch):
    compiled, compile_now = [], compiler.compile_now
    monkeypatch.setattr(compiler, "compile_now", lambda *x: compiled.append(x) or compile_now(*x))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    in_a_new_process = compiler.cubin.__wrapped__
    image = in_a_new_process(SOURCE, 80)
    assert in_a_new_process(SOURCE, 80) == image and len(compiled) == 1

    (kept,) = tmp_path.rglob("*.cubin")
    assert kept.parent.stat().st_mode & 0o077 == 0
    kept.write_bytes(kept.read_bytes()[:-9])
    assert in_a_new_process(SOURCE, 80) == image and len(compiled) == 2
    assert in_a_new_process(SOURCE, 90) != image

    kept.unlink()
    monkeypatch.setenv("LENDJAX_NO_CACHE", "1")
    assert in_a_new_process(SOURCE, 80) == image and not kept.exists()
