"""What `design` returns: a menu of corridors that all put the mean rate on one target."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.tracing import is_traced
from lendjax.ensembles.curvature import differentiable
from lendjax.pickles import pickled_in
from lendjax.text import columns, counted

NO_COSTS = "This market has no costs, so its volume cannot depend on the corridor's width."
SCAN_STEP = 0.01  # of the width, in the search for `choice`
HOW_FINELY = f"The span of the widths was searched in steps of {100 * SCAN_STEP:g} %."
SLOPES = "slope", "slope_error"  # the fields that are derivatives already

Grid = Float[Array, "liquidity widths"]


@pickled_in("lendjax")
class Choice(NamedTuple):
    """The widest corridor that keeps the rate steady enough, at today's liquidity.

    Attributes:
        r_min: Its floor.
        r_max: Its ceiling.
        std: The standard deviation of the market rate in it.
        volume: The mean volume in it.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0, costs=0.2)
    >>> key, shocks = jax.random.key(0), lj.Shocks()
    >>> menu = lj.design(game, shocks, 2.0, widths=[1, 2, 3], draws=64, key=key, max_std=0.1)
    >>> round(menu.choice.std, 3)
    0.1
    """

    r_min: float
    r_max: float
    std: float
    volume: float


@pickled_in("lendjax")
class Design(eqx.Module):
    """The result of `design`, with a row for each liquidity and a column for each width.

    It prints as a table. Each error is the standard error of a mean over the draws.

    Attributes:
        widths: The corridors' widths.
        liquidity: The scales of the budgets.
        target: The mean rate in every corridor.
        r_min: The floor that puts the mean rate on the target.
        r_max: That corridor's ceiling.
        std: The rate's standard deviation.
        p01: The rate's first percentile.
        p99: Its 99th.
        volume: The mean volume.
        slope: The derivative of the mean rate by the logarithm of liquidity, in that corridor.
            Differentiating it warns, since that misses the draws' kinks.
        rate_error: The error of the mean rate, and so of `r_min` and `r_max`.
        volume_error: The error of `volume`.
        slope_error: The error of `slope`.
        failed: How many draws could not be solved.
        draws: How many there were for each setting.
        choice: The widest corridor that meets `max_std`, with its `r_min`, `r_max`, `std` and
            `volume`. It is `None` if there is none, or if no `max_std` was given.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0, costs=0.2)
    >>> key, shocks = jax.random.key(0), lj.Shocks()
    >>> menu = lj.design(game, shocks, 2.0, widths=[1, 2, 3], draws=64, key=key)
    >>> menu.std.shape, menu.choice
    ((1, 3), None)
    """

    widths: Float[Array, " widths"]
    liquidity: Float[Array, " liquidity"]
    target: Float[Array, ""]
    r_min: Grid
    r_max: Grid
    std: Grid
    p01: Grid
    p99: Grid
    volume: Grid
    slope: Grid
    rate_error: Grid
    volume_error: Grid
    slope_error: Grid
    failed: Int[Array, "liquidity widths"]
    draws: int = eqx.field(static=True)
    choice: Choice | None
    _today: Float[Array, " 2"]  # the game's own floor and ceiling
    _has_costs: Bool[Array, ""]
    _liquidity: Float[Array, ""] | None = None  # the total of the game's own budgets

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            # JAX differentiates every field, used or not, so the warning waits until one is read.
            value = super().__getattribute__(name)
            return differentiable(value, times=0) if name in SLOPES else value

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.std) or self.std.ndim != 2:
            return eqx.tree_pformat(self)
        rows = [[header for header, _ in _COLUMNS.values()]]
        for row in records(self):
            rows.append([format(row[name], style) for name, (_, style) in _COLUMNS.items()])
        title = f"Corridors with a mean rate of {float(self.target):.6g}"
        lines = [
            f"{title}, over {counted(self.draws, 'draw')}",
            *columns(rows if np.any(self.failed) else [row[:-1] for row in rows]),
            "The slope is that of the mean rate against log liquidity. ± is a standard error.",
        ]
        if self.choice is not None:
            lines.append(
                "The widest that is steady enough runs from {:.6g} to {:.6g}, with a std of {:.3g} "
                "and a mean volume of {:,.6g}.".format(*self.choice)
            )
            lines += [HOW_FINELY] * bool(self._has_costs)
        return "\n".join(lines if self._has_costs else [*lines, NO_COSTS])


_COLUMNS = {
    "liquidity": ("liquidity", "g"),
    "width": ("width", "g"),
    "r_min": ("floor", ".6g"),
    "r_max": ("ceiling", ".6g"),
    "rate_error": ("±", ".2g"),
    "std": ("rate's std", ".3g"),
    "p01": ("1st pct", ".6g"),
    "p99": ("99th pct", ".6g"),
    "volume": ("mean volume", ",.6g"),
    "volume_error": ("±", ",.2g"),
    "slope": ("slope", "z.3g"),
    "slope_error": ("±", ".2g"),
    "failed": ("failed", ",d"),
}


def records(design: Design) -> list[dict[str, float]]:
    """The figures of each setting, ordered by liquidity and then by width."""
    liquidity, width = np.meshgrid(design.liquidity, design.widths, indexing="ij")
    grids = {"liquidity": liquidity, "width": width}
    grids |= {name: np.asarray(getattr(design, name)) for name in _COLUMNS if name not in grids}
    return [{name: x[at].item() for name, x in grids.items()} for at in np.ndindex(width.shape)]


def todays(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have the game's own liquidity, and which columns its own width."""
    width = np.diff(np.asarray(design._today))
    return np.asarray(design.liquidity) == 1, np.isclose(design.widths, width, 1e-4, 0)


def in_todays_corridor(design: Design) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The width nearest today's, and the rate by liquidity if that starts at today's floor.

    The rate is given as its mean, its first percentile and its 99th.
    """
    (floor, ceiling), widths = np.asarray(design._today), np.asarray(design.widths)
    column = np.argmin(np.abs(np.log(widths / (ceiling - floor))))
    shifts = floor - np.asarray(design.r_min)
    rates = design.target, design.p01, design.p99
    mean, low, high = ((np.asarray(x) + shifts)[:, column] for x in rates)
    return widths[column], mean, low, high
