"""The docstrings that the reference is made from: all of a name is explained, and examples run."""

import dataclasses
import doctest
import enum
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import lendjax as lj

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (lj, lj.dynamics, lj.plots, lj.tables)
    for name in module.__all__
}
PUBLIC |= {
    f"lendjax.Game.{name}": method
    for name, method in inspect.getmembers(lj.Game, inspect.isroutine)
    if not name.startswith("_")
}


def entries(thing, section):
    """The names that a section of the docstring explains."""
    found = re.search(rf"^{section}:\n((?: .*\n)+)", inspect.getdoc(thing) + "\n", re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", found[1], re.MULTILINE) if found else []


def fields(kind):
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
    return list(kind._fields)


# Users do not construct these, and they have no fixed fields.
WITHOUT_FIELDS = lj.ConvergenceError, lj.tables.Report, lj.tables.Comparison


@pytest.mark.parametrize("name", [name for name in PUBLIC if PUBLIC[name] not in WITHOUT_FIELDS])
def test_each_argument_or_field_is_explained(name):
    thing = PUBLIC[name]
    if explained := entries(thing, "Attributes"):  # a result, which only the package makes
        assert sorted(explained) == sorted(fields(thing))
    else:
        arguments = [x for x in inspect.signature(thing).parameters if x != "self"]
        assert entries(thing, "Args") == arguments


SLOW = re.compile("plots|dynamics|Choice|Design|ReverseStress|expect|Fit")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * bool(SLOW.search(x))) for x in PUBLIC]
)
def test_the_example_runs_by_itself(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    result = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert result.attempted > 1 and not result.failed
