"""What a solve returns."""

import enum
import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.method import STATUSES
from lendjax.arrays.tracing import is_traced
from lendjax.model.batches import Batched
from lendjax.model.links import Links
from lendjax.pickles import pickled_in
from lendjax.solvers.exporting import register
from lendjax.text import listing, span


@pickled_in("lendjax")
class Status(enum.IntEnum):
    """How the solve of one game ended.

    Attributes:
        CONVERGED: The error is within the tolerance.
        MAX_STEPS: The steps ran out. Allow more, loosen the tolerance, or use float64.
        INVALID: Some value is not allowed. Build the game outside `jit` to be told which.
        OVERFLOW: A number overflowed. Look for costs far above the corridor's width, or use
            float64.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> solution = lj.solve(game, lj.BestResponse(), max_steps=1, throw=False)
    >>> lj.Status(int(solution.status)).name
    'MAX_STEPS'
    """

    CONVERGED = STATUSES.index("converged")
    MAX_STEPS = STATUSES.index("max_steps")
    INVALID = STATUSES.index("invalid")
    OVERFLOW = STATUSES.index("overflow")


@pickled_in("lendjax")
class ConvergenceError(RuntimeError):
    """An iteration ended before it reached the accuracy that it promises.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> try:
    ...     lj.solve(game, lj.BestResponse(), max_steps=1)
    ... except lj.ConvergenceError as error:
    ...     print(str(error).partition(":")[0])
    BestResponse did not converge on the game
    """


class Outcome(NamedTuple):
    """The economic quantities of an equilibrium, which carry derivatives."""

    market_rate: Array
    rates: Array
    lent: Array
    borrowed: Array
    volume: Array
    utilities: Array
    shadow_prices: Array
    loans: Array | None  # the allocation, or `None` if each lender splits its total by `mix`
    mix: Array | None  # each borrower's share of the total demand, for the closed form


@pickled_in("lendjax")
class Solution(Batched, eqx.Module):
    """The equilibrium of each game in a batch, and how its solve went. `solution[i]` indexes it.

    Attributes:
        market_rate: The mean of `rates` by volume; `r_max` if nothing is lent.
        rates: The rate each borrower pays, `(..., n)`; `r_max` for one that gets nothing.
        lent: Each lender's total, `(..., m)`.
        borrowed: Each borrower's total, `(..., n)`.
        volume: The market's total.
        utilities: What each lender earns above the floor, after costs.
        shadow_prices: What one more unit of budget is worth to each lender, as a rate.
        residual: A bound on the error of each loan over its borrower's demand, and of each rate
            over the corridor's width. It leaves out the rounding of the inputs, and of the sums
            that are compared with the budgets.
        steps: The solver's steps.
        status: A `Status` code.

    >>> import lendjax as lj
    >>> solution = lj.solve(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=[3.0, 4.0]))
    >>> solution.allocation.shape, solution.converged.tolist()
    ((2, 4, 2), [True, True])
    >>> [round(amount, 2) for amount in solution[1].lent.tolist()]
    [5.67, 1.0, 5.67, 2.0]
    """

    market_rate: Float[Array, "*batch"]
    rates: Float[Array, "*batch n"]
    lent: Float[Array, "*batch m"]
    borrowed: Float[Array, "*batch n"]
    volume: Float[Array, "*batch"]
    utilities: Float[Array, "*batch m"]
    shadow_prices: Float[Array, "*batch m"]
    _loans: Float[Array, "..."] | None
    _mix: Float[Array, "*batch n"] | None
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    _links: Links | None = eqx.field(static=True, default=None)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes; `()` for one game."""
        return self.status.shape

    @property
    def allocation(self) -> Float[Array, "..."]:
        """The loans, `(..., m, n)` or one per link. The closed form builds them only when read."""
        if self._loans is not None:
            return self._loans
        assert self._mix is not None
        return self.lent[..., :, None] * self._mix[..., None, :]

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether each game met the tolerance."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status) or not eqx.is_array(self.lent):
            return eqx.tree_pformat(self)
        status, count = np.asarray(self.status), math.prod(self.status.shape)
        sizes = f"{self.lent.shape[-1]:,} lenders and {self.rates.shape[-1]:,} borrowers"
        counts = {code.name.lower(): int(np.sum(status == code)) for code in Status}
        rows = {
            "status": ", ".join(
                f"{k:,} {name}" if status.ndim else name for name, k in counts.items() if k
            ),
            "market rate": span(np.asarray(self.market_rate), ".6g"),
            "volume": span(np.asarray(self.volume)),
            "steps": span(np.asarray(self.steps), ",d"),
            "residual": span(np.asarray(self.residual), ".1e"),
        }
        title = f"Solution of {count:,} games of {sizes}" if status.ndim else f"Solution: {sizes}"
        return listing(title, rows)


register(Solution, "_links")
