"""`lendjax solve`"""

from pathlib import Path
from typing import TYPE_CHECKING

from lendjax.cli import cache, fallback, output, saving
from lendjax.cli.inputs import Inputs, SolverOption, solver_for
from lendjax.cli.output import percent
from lendjax.text import amount, counted

if TYPE_CHECKING:
    from lendjax import Solution
    from lendjax.tables import Markets, Report

_SHOWN = 5
_NAMED = 30  # the most banks on a side for which a heat map of a network can be read
_DRAWN_PAIRS = 10**7


def solve(
    inputs: Inputs,
    solver: SolverOption = None,
    json: output.JsonOption = False,
    out: saving.OutOption = None,
    format: saving.FormatOption = "csv",
    loans: saving.LoansOption = True,
    plot: saving.PlotOption = None,
) -> None:
    """Find the equilibrium of a market, and what moves its rate."""
    paths = saving.table_paths(out, format, saving.report_names(loans), inputs.files)
    saving.check_plot(plot, inputs.files)
    cache.allow()
    markets = inputs.read()

    from lendjax.policy.sensitivity import solve_with_slopes
    from lendjax.tables import Report

    method = solver_for(markets, solver)
    fallback.note_for(markets.game, method)
    solution, slopes = solve_with_slopes(markets.game, method)
    report = Report(markets, solution, slopes)
    saving.save_report(report, paths, inputs.files)
    if plot:
        _draw(markets, solution, report, plot)
    if json:
        records = report.market.to_dict("records")
        if markets.labels is None:
            records[0] |= {"most_influential": _influential(report)}
        output.print_json(records, single=markets.labels is None)
    elif markets.labels is None:
        _print_market(report)
    else:
        _print_batch(markets, report)


def _influential(report: "Report") -> list[dict]:
    """The banks for which 1 % more budget or demand moves the rate most."""
    found = []
    for side, banks, size in (
        ("lender", report.lenders, "budget"),
        ("borrower", report.borrowers, "demand"),
    ):
        effects = (banks[size] * banks[f"d_rate_d_{size}"]).fillna(0)
        for row in effects[effects.abs() > 1e-12].abs().nlargest(_SHOWN).index:
            bank = banks.at[row, "bank"]
            found.append({"bank": bank, "side": side, "bp_per_percent": float(effects[row])})
    return sorted(found, key=lambda entry: -abs(entry["bp_per_percent"]))


def _print_market(report: "Report") -> None:
    market = next(report.market.itertuples())
    unmet = f"{amount(market.unmet_demand)} ({market.unmet_demand / market.demand:.1%} of demand)"
    output.facts(
        [
            ("Market rate", percent(market.market_rate)),
            ("Corridor", output.corridor(market.r_min, market.r_max)),
            ("Volume", amount(market.volume)),
            ("Left to the central bank", unmet),
            ("Lenders", f"{market.lenders:,} ({market.constrained_lenders:,} at their budget)"),
            ("Borrowers", f"{market.borrowers:,}"),
            ("Netted", f"{counted(market.netted, 'bank')} with both a budget and a demand"),
            ("1 bp on the floor", f"{market.d_rate_d_r_min:+.3f} bp on the rate"),
            ("1 bp on the ceiling", f"{market.d_rate_d_r_max:+.3f} bp on the rate"),
        ]
    )
    output.table(
        "Largest lenders",
        ["bank", "lent", "budget", "shadow price"],
        (
            [bank.bank, amount(bank.lent), amount(bank.budget), percent(bank.shadow_price)]
            for bank in report.lenders.nlargest(_SHOWN, ["lent", "budget"]).itertuples()
        ),
    )
    sizes = {"lender": "budget", "borrower": "demand"}
    output.table(
        "Banks whose liquidity moves the rate most",
        ["bank", "1 % more", "moves the rate by"],
        (
            [entry["bank"], sizes[entry["side"]], f"{entry['bp_per_percent']:+.3g} bp"]
            for entry in _influential(report)
        ),
    )


def _print_batch(markets: "Markets", report: "Report") -> None:
    rows, dated = report.market.drop_duplicates("market"), markets.history is not None
    netted = rows["netted"].iloc[0] if dated else rows["netted"].sum()
    output.facts([("Netted", f"{counted(netted, 'bank')} with both a budget and a demand")])
    output.table(
        f"{counted(len(report.market), 'date')}, by change of corridor"
        if dated
        else counted(len(rows), "market"),
        ["from" if dated else "market", "floor", "ceiling", "rate %", "volume", "unmet", "lenders"],
        (
            [
                row.market,
                f"{row.r_min:z.5g}",
                f"{row.r_max:z.5g}",
                f"{row.market_rate:z.4f}",
                amount(row.volume),
                amount(row.unmet_demand),
                f"{row.lenders:,}",
            ]
            for row in rows.itertuples()
        ),
    )


def _draw(markets: "Markets", solution: "Solution", report: "Report", path: Path) -> None:
    from lendjax import plots

    if markets.labels is not None:
        with saving.figure(path, 1) as (ax,):
            plots.markets(report.market, ax=ax)
        return
    lenders = markets.lenders or ["none"]
    if markets.game.links is not None or (
        markets.game.has_frictions and max(len(lenders), len(markets.borrowers)) > _NAMED
    ):
        with saving.figure(path, 3) as (left, middle, right):
            plots.rates_by_size(markets.game, solution, ax=left)
            left.set_title(f"Market rate {percent(float(solution.market_rate))}")
            plots.limit_use(markets.game, solution, ax=middle)
            plots.largest_flows(solution, lenders=lenders, borrowers=markets.borrowers, ax=right)
        return
    small = len(lenders) * len(markets.borrowers) <= _DRAWN_PAIRS
    with saving.figure(path, 2 if small else 1) as axes:
        plots.budgets(markets.game, solution, lenders=lenders, ax=axes[0])
        axes[0].set_title(f"Market rate {percent(float(solution.market_rate))}")
        if small:
            plots.allocation(solution, lenders=lenders, borrowers=markets.borrowers, ax=axes[1])
