"""A JAX that has retired its unstable parts costs the kernels, and nothing else."""

import re

import pytest

from tests import processes


def test_one_file_uses_jaxs_unstable_parts():
    unstable = re.compile(r"^[^`\n]*jax\.(core|interpreters|_src)\b", re.MULTILINE)
    sources = (processes.ROOT / "lendjax").rglob("*.py")
    users = [path.name for path in sources if unstable.search(path.read_text(encoding="utf-8"))]
    assert users == ["primitive.py"]


@pytest.mark.thorough
@pytest.mark.parametrize("path", ["", "blocks"])
def test_pure_jax_answers_without_them(path):
    processes.run(
        """
        import equinox, jax, numpy as np
        del jax.interpreters.partial_eval.dce_rules
        import lendjax as lj
        from lendjax.native import loader
        from tests import markets, oracles

        many = [markets.frictional(seed) for seed in range(3)]
        rates, slopes = jax.vmap(jax.value_and_grad(lj.market_rate))(markets.batch(many))
        truth = [oracles.equilibrium(fields)["market_rate"] for fields in many]
        np.testing.assert_allclose(rates, truth, atol=1e-8)
        np.testing.assert_allclose(slopes.r_min + slopes.r_max, 1)
        assert loader.state().instructions is None and "dce_rules" in loader.state().reason
        """,
        JAX_ENABLE_X64="1",
        LENDJAX_NATIVE=path,
    )
