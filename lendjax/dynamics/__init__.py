"""Rules by which lenders adjust their loans over time. Run them with `lendjax.simulate`."""

from lendjax.dynamics.asynchronous import Cyclic, Eager, Randomised
from lendjax.dynamics.base import Setting as Setting  # pickled rules hold these
from lendjax.dynamics.continuous import Continuous
from lendjax.dynamics.custom import Custom
from lendjax.dynamics.simultaneous import PseudoGradient, Synchronous

__all__ = ["Continuous", "Custom", "Cyclic", "Eager", "PseudoGradient", "Randomised", "Synchronous"]
