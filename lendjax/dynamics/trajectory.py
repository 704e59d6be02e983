"""What a simulation returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from lendjax.pickles import pickled_in
from lendjax.solvers.exporting import register


@pickled_in("lendjax")
class Trajectory(eqx.Module):
    """The start and every `every`-th step of a run, with the batch axes first.

    Attributes:
        time: The step's number, or the time of a continuous run.
        potential: Φ.
        gap: The Lyapunov function Φ* − Φ, accurate far below the rounding of Φ itself.
        distance: The Euclidean distance of the allocation from the equilibrium's.
        market_rate: The mean rate by volume.
        mover: The lender whose move led to each record, and −1 at the start. `None` unless the
            rule moves one lender at a time.
        final: The allocation after the last step, recorded or not.
        allocations: The allocation at each record, if they were kept.
        continuous: Whether `time` is continuous.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> run = lj.simulate(game, lj.dynamics.Cyclic(), 6, every=2)
    >>> run.time.tolist(), run.mover.tolist()
    ([0.0, 2.0, 4.0, 6.0], [-1, 1, 3, 1])
    """

    time: Float[Array, "*batch records"]
    potential: Float[Array, "*batch records"]
    gap: Float[Array, "*batch records"]
    distance: Float[Array, "*batch records"]
    market_rate: Float[Array, "*batch records"]
    mover: Int[Array, "*batch records"] | None
    final: Float[Array, "..."]
    allocations: Float[Array, "..."] | None
    continuous: bool = eqx.field(static=True)


register(Trajectory, "continuous")
