"""`lendjax solve`"""

from pathlib import Path
from typing import TYPE_CHECKING

from lendjax.cli import cache, output, saving
from lendjax.cli.inputs import Inputs, SolverOption, solver_for
from lendjax.cli.output import percent
from lendjax.text import PARTS, amount, counted, titled

if TYPE_CHECKING:
    from lendjax import Decomposition, Solution
    from lendjax.tables import Markets, Report

_SHOWN = 5
_NAMED = 30  # the most banks on a side for which a heat map of a network can be read
_MAPPED = 500  # the same without a network; beyond that, a row is thinner than a pixel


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
    solution, parts, slopes = solve_with_slopes(markets.game, method)
    report = Report(markets, solution, parts, slopes)
    saving.save_report(report, paths, inputs.files, markets.unit)
    if plot:
        _draw(markets, solution, parts, report, plot)
    if json:
        records = [output.nested(row) for row in report.market.to_dict("records")]
        if markets.labels is None:
            records[0] |= {"most_influential": _influential(report)}
        output.print_json(records, single=markets.labels is None)
    elif markets.labels is None:
        _print_market(markets, report)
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
            names = {name: banks.at[row, name] for name in ("bank", "label") if name in banks}
            found.append(names | {"side": side, "bp_per_percent": float(effects[row])})
    return sorted(found, key=lambda entry: -abs(entry["bp_per_percent"]))


def _print_market(markets: "Markets", report: "Report") -> None:
    from lendjax.tables.markets import shown_names

    market, shown, unit = next(report.market.itertuples()), shown_names(markets), markets.unit
    share = market.unmet_demand / market.demand
    unmet = f"{amount(market.unmet_demand, unit)} ({share:.1%} of demand)"
    output.facts(
        [
            ("Market rate", percent(market.market_rate)),
            ("Funding cost", f"{percent(market.funding_cost)}, with unmet demand at the ceiling"),
            ("Corridor", output.corridor(market.r_min, market.r_max)),
            ("Volume", amount(market.volume, unit)),
            ("Unmet demand", unmet),
            ("Lenders", f"{market.lenders:,} ({market.constrained_lenders:,} at their budget)"),
            ("Borrowers", f"{market.borrowers:,}"),
            ("Concentration (HHI)", f"{market.hhi:.3f}"),
            ("Netted", f"{counted(market.netted, 'bank')} with both a budget and a demand"),
            ("1 bp on the floor", f"{market.d_rate_d_r_min:+.3f} bp on the rate"),
            ("1 bp on the ceiling", f"{market.d_rate_d_r_max:+.3f} bp on the rate"),
        ]
    )
    spreads = {words: getattr(market, f"spread_{name}") for name, words in PARTS.items()}
    spreads["in all"] = market.market_rate - market.r_min
    output.table(
        "The market rate's spread over the floor",
        ["part", "bp"],
        ([words, f"{100 * part:z.2f}"] for words, part in spreads.items()),
    )
    output.table(
        "Largest lenders",
        ["bank", titled("lent", unit), titled("budget", unit), "shadow price"],
        (
            [shown[x.bank], amount(x.lent), amount(x.budget), percent(x.shadow_price)]
            for x in report.lenders.nlargest(_SHOWN, ["lent", "budget"]).itertuples()
        ),
    )
    if not (influential := _influential(report)):
        output.say()
        output.say("No bank moves the rate by having 1 % more budget or demand.")
        return
    sizes = {"lender": "budget", "borrower": "demand"}
    output.table(
        "Banks whose liquidity moves the rate most",
        ["bank", "1 % more", "moves the rate by"],
        (
            [shown[entry["bank"]], sizes[entry["side"]], f"{entry['bp_per_percent']:+.3g} bp"]
            for entry in influential
        ),
    )


def _print_batch(markets: "Markets", report: "Report") -> None:
    rows, dated = report.market.drop_duplicates("market"), markets.history is not None
    netted = rows["netted"].iloc[0] if dated else rows["netted"].sum()
    rates = "floor", "ceiling", "rate %", "funding cost %"
    amounts = [titled(name, markets.unit) for name in ("volume", "unmet")]
    output.facts([("Netted", f"{counted(netted, 'bank')} with both a budget and a demand")])
    output.table(
        f"{counted(len(report.market), 'date')}, by change of corridor"
        if dated
        else counted(len(rows), "market"),
        ["from" if dated else "market", *rates, *amounts, "lenders"],
        (
            [
                row.market,
                f"{row.r_min:z.5g}",
                f"{row.r_max:z.5g}",
                f"{row.market_rate:z.4f}",
                f"{row.funding_cost:z.4f}",
                amount(row.volume),
                amount(row.unmet_demand),
                f"{row.lenders:,}",
            ]
            for row in rows.itertuples()
        ),
    )


def _draw(
    markets: "Markets", solution: "Solution", parts: "Decomposition", report: "Report", path: Path
) -> None:
    from lendjax import plots
    from lendjax.tables.markets import shown_names

    if markets.labels is not None:
        with saving.figure(path, 1) as (ax,):
            plots.markets(report.market, ax=ax)
        return
    game, shown, unit = markets.game, shown_names(markets), markets.unit
    lenders = [shown[bank] for bank in markets.lenders] or ["none"]
    names: dict = {"lenders": lenders, "borrowers": [shown[bank] for bank in markets.borrowers]}
    m, n = map(len, names.values())
    network = game.links is not None or (game.limits is not None and max(m, n) > _NAMED)
    shape = (2, 2) if network or max(m, n) <= _MAPPED else (3, 1)
    with saving.figure(path, *shape) as (first, second, third, *others):
        plots.spread_parts(parts, ax=first)
        first.set_title(f"Market rate {percent(float(solution.market_rate))}")
        plots.rates_by_size(game, solution, ax=second, amount_unit=unit)
        if network:
            plots.limit_use(game, solution, ax=third)
            plots.largest_flows(solution, **names, ax=others[0], amount_unit=unit)
        else:
            plots.budgets(game, solution, lenders=lenders, ax=third, amount_unit=unit)
            for ax in others:
                plots.allocation(solution, **names, ax=ax, amount_unit=unit)
