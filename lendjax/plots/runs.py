"""Figures of learning dynamics."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from lendjax.dynamics.trajectory import Trajectory
from lendjax.model.game import Game
from lendjax.plots.amounts import tick_amounts
from lendjax.plots.axes import axes_or_new, label, legend, require_single
from lendjax.solvers.api import market_rate

_Runs = Trajectory | Mapping[str, Trajectory]


def convergence(
    runs: _Runs, *, ax: Axes | None = None, rate_unit: str = "%", amount_unit: str | None = None
) -> Axes:
    """The gap Φ* − Φ of each run, by name, on a logarithmic scale.

    Args:
        runs: The `Trajectory` of one game, or a dict of them by name.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.
        amount_unit: The unit of the amounts, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> runs = {"eager": lj.simulate(game, lj.dynamics.Eager(), 20)}
    >>> ax = lj.plots.convergence(runs)
    """
    named, ax = _named(runs), axes_or_new(ax)
    for run in named.values():
        gap = np.asarray(run.gap)
        ax.plot(_progress(run, named), np.where(gap > 0, gap, np.nan))
    if any(np.any(np.asarray(run.gap) > 0) for run in named.values()):
        ax.set_yscale("log")
    label(ax, _progress_label(named), tick_amounts(ax.yaxis, "gap Φ* − Φ", amount_unit, rate_unit))
    ax.grid(alpha=0.3)
    legend(ax, ax.lines[-len(named) :], list(named), columns=3)
    return ax


def rate_path(game: Game, runs: _Runs, *, ax: Axes | None = None, rate_unit: str = "%") -> Axes:
    """The market rate of each run inside the corridor, beside the equilibrium's.

    Args:
        game: The market that was simulated.
        runs: The `Trajectory` of one game, or a dict of them by name.
        ax: The axes to draw on. By default, a new figure's.
        rate_unit: The unit of the rates, for the labels.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> runs = {"eager": lj.simulate(game, lj.dynamics.Eager(), 20)}
    >>> ax = lj.plots.rate_path(game, runs)
    """
    require_single("game", game.batch_shape)
    named, ax = _named(runs), axes_or_new(ax)
    band = ax.axhspan(float(game.r_min), float(game.r_max), color="0.92")
    paths = [ax.plot(_progress(run, named), run.market_rate)[0] for run in named.values()]
    target = ax.axhline(float(market_rate(game)), color="black", linestyle="--", linewidth=1)
    label(ax, _progress_label(named), f"market rate ({rate_unit})")
    legend(ax, [*paths, target, band], [*named, "equilibrium", "corridor"], columns=3)
    return ax


def _named(runs: _Runs) -> Mapping[str, Trajectory]:
    named = {"run": runs} if isinstance(runs, Trajectory) else runs
    if not isinstance(named, Mapping) or not named:
        raise ValueError("runs must be a Trajectory, or a dict from names to trajectories.")
    for run in named.values():
        require_single("run", run.time.shape[:-1])
    return named


def _progress(run: Trajectory, runs: Mapping[str, Trajectory]) -> np.ndarray:
    """Time; but beside rules that count steps, a continuous run is stretched to their length."""
    time = np.asarray(run.time)
    ends = [float(other.time[-1]) for other in runs.values() if not other.continuous]
    return time * max(ends) / time[-1] if ends and run.continuous and time[-1] > 0 else time


def _progress_label(runs: Mapping[str, Trajectory]) -> str:
    ends = [float(run.time[-1]) for run in runs.values() if run.continuous]
    if len(ends) == len(runs):
        return "time (adjustment periods)"
    return "step" + (
        f" (continuous: time 0 to {', '.join(f'{t:g}' for t in ends)})" if ends else ""
    )
