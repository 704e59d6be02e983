"""The figure of a benchmark."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from lendjax.plots.axes import label, legend

if TYPE_CHECKING:
    from lendjax.selfcheck.accuracy import Trial


def errors(trials: Sequence["Trial"], ax: Axes, *, by_time: bool = False) -> None:
    """Each solver's worst error as its steps are cut short, against those steps or the time."""
    solvers = list(dict.fromkeys(trial.solver for trial in trials))
    for name in dict.fromkeys((trial.solver, trial.precision) for trial in trials):
        line = [t for t in trials if (t.solver, t.precision) == name and t.limit is not None]
        ax.semilogy(
            [1e3 / t.games_per_second if by_time else t.limit or 0 for t in line],
            [max(t.error, 1e-17) for t in line],  # an exact answer has no logarithm
            ".-" if name[1] == "float64" else ".--",
            color=f"C{solvers.index(name[0])}",
            label=", ".join(name),
        )
    if by_time:
        ax.set_xscale("log")
    across = "time per game (ms)" if by_time else "steps allowed"
    label(ax, across, "worst error of a loan (share of its demand)")
    ax.grid(alpha=0.3)
    if not by_time:
        legend(ax, *ax.get_legend_handles_labels())
