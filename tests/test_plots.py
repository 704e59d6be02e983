from itertools import pairwise

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets
from tests.markets import EXAMPLE

GAME = lj.Game(**EXAMPLE)
NAMES = [r"$\bad{$", "$x$", "_hidden", "[bold]"]


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_runs_are_drawn_under_their_literal_names(ax):
    run = lj.simulate(GAME, lj.dynamics.Cyclic(), 11)
    runs = dict.fromkeys(NAMES, run)
    assert lj.plots.convergence(runs, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), run.gap)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES
    path = lj.plots.rate_path(GAME, runs)
    assert_allclose(path.lines[-1].get_ydata(), 1.85)
    assert path.get_ylabel() == "market rate (%)"
    for axes in (ax, path):
        axes.figure.canvas.draw()


def test_budgets_and_allocation_keep_names_as_text(ax):
    lj.plots.budgets(GAME, lenders=NAMES, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), 17 / 3)
    loans = lj.plots.allocation(lj.solve(GAME), lenders=NAMES, borrowers=NAMES[:2])
    assert_allclose(loans.images[0].get_array()[-1], [0.7, 0.3])
    for axes in (ax, loans):
        axes.figure.canvas.draw()
        assert not any(label.get_parse_math() for label in axes.get_xticklabels())


def test_thousands_of_banks_are_not_named(ax):
    game = markets.game(markets.plain(0, 2000, 500))
    assert len(lj.plots.budgets(game, ax=ax).get_xticks()) < 15
    assert len(lj.plots.allocation(lj.solve(game)).get_yticks()) < 15


def test_a_distribution_counts_failures_and_a_batch_is_refused(ax):
    assert "1 failed" in lj.plots.rate_distribution([2, 2, np.nan], ax=ax).get_ylabel()
    with pytest.raises(ValueError, match="one game"):
        lj.plots.budgets(lj.Game.stack([GAME, GAME]))


def test_figures_of_a_network():
    game = lj.Game([9, 9], [4, 8], 1, 3, links=lj.Links([1, 0, 1], [1, 0, 0]), limits=[3, 9, 0])
    solution = lj.solve(game)
    ax = lj.plots.largest_flows(solution, lenders=["$a$", "B"], borrowers=["X", "Y"])
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["B → Y", "$a$ → X"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([3, 2])
    assert lj.plots.limit_use(game, solution).get_title() == "50% of 2 links are at their limit"
    dots = lj.plots.rates_by_size(game, solution).collections[0].get_offsets()
    assert dots.ravel().tolist() == pytest.approx([4, 2, 8, 2.25])
    assert len(lj.plots.allocation(solution).collections[0].get_offsets()) == 2


def test_the_parts_of_a_spread_are_in_basis_points():
    parts = lj.decompose(GAME)
    ax = lj.plots.spread_parts({"$a": parts, "_b": parts})
    widths = [bar.get_width() for bar in ax.containers[1]]
    assert_allclose(widths, [0, 100 * parts.markup, 100 * parts.budgets, 0, 85])
    ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("scale", "unit", "tick", "heading"),
    [
        (1e6, "USD thousand", "10 bn", "amount (USD)"),
        (1e6, None, "10 mn", "amount"),
        (100, "EUR mn", "1,000", "amount (EUR mn)"),
        (1e3, "barrels", "10,000", "amount (barrels)"),
    ],
)
def test_amounts_are_written_as_people_write_them(scale, unit, tick, heading):
    game = GAME.replace(budgets=GAME.budgets * scale, demands=GAME.demands * scale)
    ax = lj.plots.budgets(game, amount_unit=unit)
    ax.figure.canvas.draw()
    assert tick in [text.get_text() for text in ax.get_yticklabels()]
    assert ax.get_ylabel() == heading and not ax.yaxis.get_offset_text().get_text()
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0
    pyplot.close("all")


def test_a_design_of_eight_liquidities_names_each_and_keeps_its_ticks_apart():
    scales = [0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1]
    game, key = (
        GAME.replace(budgets=1e7 * GAME.budgets, demands=1e7 * GAME.demands),
        jax.random.key(0),
    )
    found = lj.design(game, lj.Shocks(), 2.0, widths=[1, 3], liquidity=scales, draws=20, key=key)
    assert len(lj.plots.tradeoff(found).get_legend().get_texts()) == len(scales) + 1
    ax = lj.plots.reserve_demand(found)
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.child_axes[0].xaxis):
        labels = [x for x in axis.get_ticklabels(which="both") if x.get_text()]
        boxes = [x.get_window_extent() for x in labels]
        assert len(boxes) >= 5 and not any(a.overlaps(b) for a, b in pairwise(boxes))
        assert not any("10^" in x.get_text() for x in labels)
    pyplot.close("all")
