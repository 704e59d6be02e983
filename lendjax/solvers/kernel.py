"""Hand a solver's `Problem` to a compiled kernel, and take its answer back."""

import numpy as np

from lendjax.arrays.active_set import ActiveSet
from lendjax.native import calls
from lendjax.native.kernels import Kernel
from lendjax.solvers.base import Attempt, Problem
from lendjax.solvers.solution import Outcome


def solve_in_kernel(
    kernel: Kernel, problem: Problem, wanted: Outcome | None, with_active_set: bool
) -> tuple[Attempt, ActiveSet | None]:
    """Solve one game. The parts of its outcome that are not `wanted` are left empty."""
    layout, terms, init, near, stop = problem
    starts, premiums = terms.rungs or (None, None)
    arguments = terms._asdict() | stop._asdict()
    arguments["costs"] = 0 if terms.costs is None else terms.costs
    arguments["limits"] = np.inf if terms.limits is None else terms.limits
    arguments |= {"roundings": layout.roundings, "init": init, "near": near}
    arguments |= {"rung_starts": starts, "rung_premiums": premiums}
    unread = [] if wanted is None else [name for name, read in wanted._asdict().items() if not read]

    found, active = calls.solve(kernel, layout, arguments, unread, with_active_set)
    outcome = Outcome._make(found.get(name) for name in Outcome._fields)
    rungs = None if terms.rungs is None else found["rungs"]
    return Attempt(outcome, found["residual"], found["steps"], found["status"], rungs), active
