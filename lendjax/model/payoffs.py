"""Pickles that name the public payoff functions in this module must keep loading."""

from lendjax.solvers.evaluation import best_response as best_response
from lendjax.solvers.evaluation import nash_gap as nash_gap
from lendjax.solvers.evaluation import potential as potential
from lendjax.solvers.evaluation import project as project
from lendjax.solvers.evaluation import rates as rates
from lendjax.solvers.evaluation import utilities as utilities
