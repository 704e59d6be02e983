"""Solve and differentiate interbank lending games.

The names in `__all__`, and those of `lendjax.dynamics`, `lendjax.plots` and `lendjax.tables`,
are public. They load on first use, so that `lendjax --help` need not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lendjax import dynamics as dynamics
    from lendjax import plots as plots
    from lendjax import tables as tables
    from lendjax.dynamics.run import simulate as simulate
    from lendjax.dynamics.trajectory import Trajectory as Trajectory
    from lendjax.ensembles.means import expect as expect
    from lendjax.ensembles.run import run_ensemble as run_ensemble
    from lendjax.model.drawing import draw_links as draw_links
    from lendjax.model.game import Game as Game
    from lendjax.model.links import Links as Links
    from lendjax.model.shocks import Shocks as Shocks
    from lendjax.policy.calibration import fit as fit
    from lendjax.policy.calibration.result import Fit as Fit
    from lendjax.policy.design import design as design
    from lendjax.policy.design.result import Design as Design
    from lendjax.policy.exits import Exits as Exits
    from lendjax.policy.exits import exits as exits
    from lendjax.policy.inference import infer as infer
    from lendjax.policy.power import MarketPower as MarketPower
    from lendjax.policy.power import decompose as decompose
    from lendjax.policy.power import market_power as market_power
    from lendjax.policy.power.merger import merge as merge
    from lendjax.policy.power.spread import Decomposition as Decomposition
    from lendjax.policy.reverse import reverse_stress as reverse_stress
    from lendjax.policy.reverse.result import ReverseStress as ReverseStress
    from lendjax.policy.steering import steer as steer
    from lendjax.solvers.api import market_rate as market_rate
    from lendjax.solvers.api import solve as solve
    from lendjax.solvers.best_response import BestResponse as BestResponse
    from lendjax.solvers.closed_form import ClosedForm as ClosedForm
    from lendjax.solvers.evaluation import best_response as best_response
    from lendjax.solvers.evaluation import nash_gap as nash_gap
    from lendjax.solvers.evaluation import potential as potential
    from lendjax.solvers.evaluation import project as project
    from lendjax.solvers.evaluation import rates as rates
    from lendjax.solvers.evaluation import utilities as utilities
    from lendjax.solvers.newton import Newton as Newton
    from lendjax.solvers.projected_gradient import ProjectedGradient as ProjectedGradient
    from lendjax.solvers.solution import ConvergenceError as ConvergenceError
    from lendjax.solvers.solution import Solution as Solution
    from lendjax.solvers.solution import Status as Status

__version__ = "0.1.0"

_SUBMODULES = ("dynamics", "plots", "tables")
_HOMES = {
    "Game": "model.game",
    "Links": "model.links",
    "Shocks": "model.shocks",
    "best_response": "solvers.evaluation",
    "nash_gap": "solvers.evaluation",
    "potential": "solvers.evaluation",
    "project": "solvers.evaluation",
    "rates": "solvers.evaluation",
    "utilities": "solvers.evaluation",
    "market_rate": "solvers.api",
    "solve": "solvers.api",
    "BestResponse": "solvers.best_response",
    "ClosedForm": "solvers.closed_form",
    "Newton": "solvers.newton",
    "ProjectedGradient": "solvers.projected_gradient",
    "ConvergenceError": "solvers.solution",
    "Solution": "solvers.solution",
    "Status": "solvers.solution",
    "Fit": "policy.calibration.result",
    "fit": "policy.calibration",
    "draw_links": "model.drawing",
    "Exits": "policy.exits",
    "exits": "policy.exits",
    "Decomposition": "policy.power.spread",
    "decompose": "policy.power",
    "MarketPower": "policy.power",
    "infer": "policy.inference",
    "market_power": "policy.power",
    "merge": "policy.power.merger",
    "Design": "policy.design.result",
    "design": "policy.design",
    "ReverseStress": "policy.reverse.result",
    "reverse_stress": "policy.reverse",
    "steer": "policy.steering",
    "simulate": "dynamics.run",
    "Trajectory": "dynamics.trajectory",
    "expect": "ensembles.means",
    "run_ensemble": "ensembles.run",
}
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import_module(f"{__name__}.solvers.exporting")  # it makes `Game` known to `jax.export`
        globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, *_SUBMODULES, "__version__"]
