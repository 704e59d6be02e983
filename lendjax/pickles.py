"""Keep users' pickles loading, wherever the package's files move.

A pickle names a class by its public name, such as `lendjax.Game`. Those of version 0.1 name the
file that the class was in, and may lack its later fields. Both migrations are here.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TypeVar

C = TypeVar("C", bound=type)

# The files that such pickles name and that are gone, with their classes.
_FORMER_FILES = {
    "lendjax.policy.breach": ("ReverseStress",),
    "lendjax.policy.estimates": ("Fit",),
    "lendjax.policy.menu": ("Choice", "Design"),
}
# The fields that a pickle may lack. They are then `None`.
_LATER_FIELDS = {
    "Custom": ("init",),
    "Design": ("_liquidity",),
    "Fit": ("converged", "standard_errors", "covariance", "_rmse", "_observations"),
    "Game": ("links", "quotas", "premiums", "stigma"),
    "Report": ("_parts",),
    "Solution": ("_links",),
}


def pickled_in(module: str) -> Callable[[C], C]:
    """Make pickles name a class in the public `module`, and fill in the fields that they lack."""

    def decorate(kind: C) -> C:
        def restore(self: object, state: dict) -> None:
            vars(self).update(dict.fromkeys(_LATER_FIELDS[kind.__name__]) | state)

        kind.__module__ = module
        if kind.__name__ in _LATER_FIELDS:
            kind.__setstate__ = restore  # type: ignore[attr-defined]
        return kind

    return decorate


def register_former_files() -> None:
    """Let `pickle` import each of them. The class that it asks for loads only then."""
    for file in _FORMER_FILES:
        sys.modules[file] = module = ModuleType(file)
        vars(module)["__getattr__"] = partial(_former_class, file)


def _former_class(file: str, name: str) -> type:
    if name not in _FORMER_FILES[file]:
        raise AttributeError(f"module {file!r} has no attribute {name!r}")
    return getattr(import_module("lendjax"), name)
