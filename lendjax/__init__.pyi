# The public names. `__init__.py` reads this list.

from . import dynamics as dynamics
from . import plots as plots
from . import tables as tables
from .dynamics.run import simulate as simulate
from .dynamics.trajectory import Trajectory as Trajectory
from .ensembles.means import expect as expect
from .ensembles.run import run_ensemble as run_ensemble
from .model.drawing import draw_links as draw_links
from .model.links import Links as Links
from .model.shocks import Shocks as Shocks
from .policy.calibration import fit as fit
from .policy.calibration.result import Fit as Fit
from .policy.design import design as design
from .policy.design.result import Choice as Choice
from .policy.design.result import Design as Design
from .policy.exits import Exits as Exits
from .policy.exits import exits as exits
from .policy.inference import infer as infer
from .policy.power import MarketPower as MarketPower
from .policy.power import decompose as decompose
from .policy.power import market_power as market_power
from .policy.power.merger import merge as merge
from .policy.power.spread import Decomposition as Decomposition
from .policy.reverse import reverse_stress as reverse_stress
from .policy.reverse.result import ReverseStress as ReverseStress
from .policy.steering import steer as steer
from .solvers.api import market_rate as market_rate
from .solvers.api import solve as solve
from .solvers.best_response import BestResponse as BestResponse
from .solvers.closed_form import ClosedForm as ClosedForm
from .solvers.evaluation import best_response as best_response
from .solvers.evaluation import nash_gap as nash_gap
from .solvers.evaluation import potential as potential
from .solvers.evaluation import project as project
from .solvers.evaluation import rates as rates
from .solvers.evaluation import utilities as utilities
from .solvers.exporting import Game as Game  # that file makes it known to `jax.export`
from .solvers.newton import Newton as Newton
from .solvers.projected_gradient import ProjectedGradient as ProjectedGradient
from .solvers.solution import ConvergenceError as ConvergenceError
from .solvers.solution import Solution as Solution
from .solvers.solution import Status as Status

__version__: str
