"""What `docs/architecture.md` says about the package's structure."""

import ast
import graphlib
from collections import Counter

from tests.processes import ROOT

PACKAGE = ROOT / "lendjax"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}
LAYERS = [
    *("cli", "plots", "tables", "reading", "selfcheck", "policy", "dynamics", "ensembles"),
    *("solvers", "model", "native", "devices", "arrays", "caches", "files", "text", "progress"),
    "pickles",
]


def imports(module):
    """The package's modules that `module` imports, including those only for type checking."""
    nodes = (node for node in ast.walk(TREES[module]) if isinstance(node, ast.ImportFrom))
    names = [(node.module, alias.name) for node in nodes for alias in node.names]
    paths = (f"{home}.{name}".partition(".")[2] for home, name in names if "lendjax" in home)
    return {path if path in TREES else path.rpartition(".")[0] for path in paths} - {""}


def users_of(module):
    return {user for user in TREES if module in imports(user)}


def test_imports_point_down_and_form_no_cycle():
    def rank(module):
        return LAYERS.index(module.partition(".")[0])

    graph = {module: imports(module) for module in TREES}
    assert "solvers.base" in graph["solvers.iterative"]
    assert not [(a, b) for a, below in graph.items() for b in below if rank(b) < rank(a)]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_model_knows_nothing_of_padding_or_export():
    used = set().union(*(imports(module) for module in TREES if module.startswith("model")))
    assert {module for module in used if module.startswith("devices")} == {"devices.placement"}


def test_the_reader_is_a_pipeline():
    def used(step):
        return set().union(*(imports(m) for m in TREES if m.startswith(f"reading.{step}")))

    assert not [m for m in used("formats") if m.startswith(("reading.cells", "reading.markets"))]
    assert not [m for m in used("cells") | used("formats") if "markets" in m or "model" in m]
    assert not [m for m in used("") if m.startswith("solvers")]


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    counts = Counter(node.name.strip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert counts["Game"] == 1 and [name for name, count in counts.items() if count > 1] == []


def test_a_solve_is_one_pass():
    parts = ["solvers.check", "solvers.prepare", "solvers.run", "solvers.finish"]
    assert set(parts) <= imports("solvers.api")
    assert users_of("solvers.api").isdisjoint(m for m in TREES if m.startswith("solvers"))

    # A part may name the type of what an earlier one hands it, but uses none of its functions.
    for part in parts:
        nodes = (node for node in ast.walk(TREES[part]) if isinstance(node, ast.ImportFrom))
        taken = (
            x.name
            for node in nodes
            if node.module.removeprefix("lendjax.") in parts
            for x in node.names
        )
        assert set(taken) <= {"Checked", "Prepared"}, part


def test_only_solvers_call_the_kernels():
    assert users_of("native.calls") == {"solvers.kernel", "solvers.inversion"}
    callers = users_of("solvers.kernel") | users_of("devices.lowering")
    assert {module.partition(".")[0] for module in callers} == {"solvers", "native"}
