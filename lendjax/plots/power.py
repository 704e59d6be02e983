"""The figure of market power."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from lendjax.plots.axes import axes_or_new, in_basis_points, label, legend, require_single
from lendjax.policy.power.spread import Decomposition
from lendjax.text import PARTS


def spread_parts(
    parts: Decomposition | Mapping[str, Decomposition],
    *,
    ax: Axes | None = None,
    rate_unit: str = "%",
) -> Axes:
    """The parts of the market rate's spread over the floor, for one market or a few by name.

    Args:
        parts: What `decompose` returned for one market, or a dict of such by name.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> ax = lj.plots.spread_parts(lj.decompose(game))
    """
    named = {"": parts} if isinstance(parts, Decomposition) else parts
    if not isinstance(named, Mapping) or not named:
        raise ValueError(
            "parts must be a result of decompose, or a dict from names to such results."
        )
    ax, (per, unit) = axes_or_new(ax), in_basis_points(rate_unit)
    places, height, bars = np.arange(len(PARTS) + 1), 0.8 / len(named), []
    colours = ["0.7", "C0"] if len(named) == 2 else [f"C{k}" for k in range(len(named))]
    for rank, each in enumerate(named.values()):
        require_single("decomposition", each.batch_shape)
        values = [per * float(getattr(each, name)) for name in (*PARTS, "spread")]
        shift = (rank + 0.5) * height - 0.4
        bars.append(ax.barh(places + shift, values, height, color=colours[rank]))
        ax.bar_label(bars[-1], fmt="{:z.1f}" if per > 1 else "{:z.3g}", padding=3, fontsize="small")
    ax.set_yticks(places, [*PARTS.values(), "in all"])
    ax.set_ylim(len(places) - 0.4, -0.6)
    ax.axhline(len(PARTS) - 0.5, color="0.8", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.margins(x=0.15)
    label(ax, f"spread over the floor ({unit})", "")
    if named is parts:
        legend(ax, bars, list(named), columns=3)
    return ax
