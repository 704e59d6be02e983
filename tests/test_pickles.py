"""What users stored with a release still loads, and what they store now names no private file."""

import pickle
import pickletools
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, processes

STORED = Path(__file__).with_name("stored")
# Where pickles of version 0.1 look for each class.
FILES = {
    "dynamics.asynchronous": "Cyclic Eager Randomised",
    "dynamics.base": "Setting",
    "dynamics.continuous": "Continuous",
    "dynamics.custom": "Custom",
    "dynamics.simultaneous": "PseudoGradient Synchronous",
    "dynamics.trajectory": "Trajectory",
    "model.game": "Game",
    "model.links": "Links",
    "model.named": "Markets",
    "model.shocks": "Shocks",
    "policy.breach": "ReverseStress",
    "policy.calibration": "Fit",
    "policy.design.result": "Choice Design",
    "policy.estimates": "Fit",
    "policy.exits": "Exits",
    "policy.menu": "Choice Design",
    "policy.power": "MarketPower",
    "policy.power.spread": "Decomposition",
    "policy.reverse.result": "ReverseStress",
    "solvers.best_response": "BestResponse",
    "solvers.closed_form": "ClosedForm",
    "solvers.newton": "Newton",
    "solvers.projected_gradient": "ProjectedGradient",
    "solvers.solution": "ConvergenceError Solution Status",
    "tables.comparison": "Comparison",
    "tables.markets": "Markets",
    "tables.report": "Report",
}


def stored(name):
    return pickle.loads((STORED / f"{name}-0.1.pickle").read_bytes())


@pytest.mark.parametrize("file", FILES)
def test_each_class_is_found_where_a_released_pickle_looks(file):
    for name in FILES[file].split():
        home = next(module for module in (lj, lj.dynamics, lj.tables) if hasattr(module, name))
        assert pickle.loads(f"clendjax.{file}\n{name}\n.".encode()) is getattr(home, name)


def test_every_public_class_is_pickled_by_its_public_name():
    for module in (lj, lj.dynamics, lj.tables):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                assert f"c{module.__name__}\n{name}\n".encode() in pickle.dumps(kind, 0)


def test_a_new_pickle_names_no_private_file():
    game = lj.Game([10, 1], [6], 1, 4, links=lj.Links([0, 1], [0, 0]))
    things = [game, lj.solve(game), *map(stored, ["model", "dynamics", "policy", "tables"])]
    codes = pickletools.genops(pickle.dumps(things, 2))
    modules = {named.split()[0] for code, named, _ in codes if code.name == "GLOBAL"}
    ours = {module for module in modules if module.startswith("lendjax")}
    assert ours == {"lendjax", "lendjax.dynamics", "lendjax.tables"}


def test_pickles_of_the_first_release_load():
    game, solution, plain, fit = stored("model")
    assert game.links is None and fit.standard_errors is None and fit.params == 10
    assert_allclose(lj.solve(game).allocation, solution.allocation, atol=1e-8)
    assert_allclose(plain.allocation.sum(), 43 / 3)
    assert jax.tree.structure(game) == jax.tree.structure(markets.game(markets.frictional(0)))


def test_stored_rules_still_run():
    game, shocks, solvers, rules, run = stored("dynamics")
    assert isinstance(shocks, lj.Shocks) and isinstance(solvers[0], lj.Newton)
    assert [type(rule).__name__ for rule in rules] == ["Randomised", "PseudoGradient", "Continuous"]
    again = lj.simulate(game, rules[0], 3, key=jax.random.key(0))
    assert_allclose(again.final, run.final)


def test_a_stored_report_still_gives_its_tables():
    report, choice, rule = stored("tables")
    assert report.lenders["lent"].tolist() == [2.5, 1.0] and report.market["hhi"][0] > 0.5
    assert choice == lj.Choice(1.0, 2.0, 0.1, 5.0) and rule == lj.dynamics.Custom(max)


@pytest.mark.thorough
def test_stored_answers_load_in_a_process_that_has_not_imported_lendjax():
    code = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')))"
    printed = processes.run(code, STORED / "policy-0.1.pickle")
    assert "0.00167 ± 2e-05" in printed and "from 0.153303 to 6.49405" in printed


@pytest.mark.thorough
def test_a_stored_program_takes_todays_games():
    code = """
        import pathlib, sys, jax, lendjax as lj
        game = lj.Game([10, 1], [6, 14], 1.0, 4.0, costs=0.5)
        doubling = jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1]).read_bytes()))
        doubled = doubling.call(game)
        assert doubled.budgets.tolist() == [20, 2] and doubled.costs == 1 and doubled.stigma is None
        """
    processes.run(code, STORED / "doubling-0.1.export", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")
