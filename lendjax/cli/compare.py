"""`lendjax compare`"""

from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import briefing, draining, output, saving
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs
from lendjax.cli.later import Later

if TYPE_CHECKING:
    from lendjax.policy.power.spread import Conduct
    from lendjax.tables import Comparison, Markets

_TABLES = ["market", "lenders", "borrowers"]
_CONDUCTS = {"competitive": "Lenders take rates as given.", "cartel": "All lenders collude."}


def _change(metavar: str, help: str) -> object:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="Changes", show_default=False)


def _conduct(name: str) -> object:
    return typer.Option(f"--{name}", help=_CONDUCTS[name], rich_help_panel="Changes")


def compare(
    inputs: Inputs,
    after: Annotated[
        Path | None, _change("FILE", "Another table of the same banks, or of their exposures.")
    ] = None,
    after_links: Annotated[Path | None, _change("FILE", "Another table of their links.")] = None,
    merge: Annotated[list[str] | None, _change("A,B", "These lenders merge.")] = None,
    cut: Annotated[
        list[str] | None, _change("BANK[=50%]", "Cut a bank's credit lines, or a share of them.")
    ] = None,
    drain: Annotated[
        list[str] | None,
        _change("[BANK=]AMOUNT", "Take cash from one lender or from all. 10%,20% gives a curve."),
    ] = None,
    add_cost: Annotated[
        list[str] | None,
        _change("BANK=15bp", "Add a cost, which may be negative, to a bank's links."),
    ] = None,
    new_r_min: Annotated[str | None, _change("RATE", "Another floor.")] = None,
    new_r_max: Annotated[str | None, _change("RATE", "Another ceiling.")] = None,
    competitive: Annotated[bool, _conduct("competitive")] = False,
    cartel: Annotated[bool, _conduct("cartel")] = False,
    json: output.JsonOption = False,
    out: saving.OutOption = None,
    format: saving.FormatOption = "csv",
    plot: saving.PlotOption = None,
) -> None:
    """Say what a merger, a cut credit line or another change does to a market."""
    if competitive and cartel:
        raise ValueError("Give either --competitive or --cartel, and not both.")
    to_banks = after, after_links, merge, cut, drain, add_cost
    if not any([*to_banks, new_r_min, new_r_max, competitive, cartel]):
        raise ValueError("Give a change, such as --merge A,B or --cut BANK. --help lists them.")
    from lendjax.cli import changes

    conduct: Conduct = "competitive" if competitive else "cartel" if cartel else "cournot"
    steps = [changes.drain_steps(text) for text in drain or ()]
    stepped = [place for place, each in enumerate(steps) if len(each) > 1]
    if len(stepped) > 1:
        raise ValueError("Only one --drain may list several steps.")
    later = Later(inputs, after, after_links)
    paths = saving.table_paths(out, format, ["drain"] if stepped else _TABLES, later.files)

    def changed(market: "Markets", prefix: str, drains: Iterable[str]) -> briefing.Briefing:
        from lendjax.tables.scenario import Scenario

        try:
            scenario, said = Scenario(later.market(market, prefix), market), later.in_words
            said += [changes.make(changes.add_cost, scenario, text) for text in add_cost or ()]
            said += [changes.make(changes.cut, scenario, text) for text in cut or ()]
            said += [changes.make(changes.drain, scenario, x, inputs.decimal) for x in drains]
            said += changes.corridor(scenario, new_r_min, new_r_max)
            said += [changes.make(changes.merge, scenario, text) for text in merge or ()]
            said += [_CONDUCTS[conduct]] if conduct in _CONDUCTS else []
            return briefing.Briefing(prefix, said, scenario, scenario.compare(conduct), conduct)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None

    def answer(market: "Markets", prefix: str) -> Answer:
        briefings = [changed(market, prefix, drains) for drains in product(*steps)]
        if stepped:
            return draining.answer(briefings, stepped[0], steps[stepped[0]], plot)
        return _once(briefings[0], json, plot)

    answer_each(later.before, answer, json, plot, paths, later.files)
    later.note_the_rest()


def _once(summary: briefing.Briefing, json: bool, plot: Path | None) -> Answer:
    if plot:
        briefing.draw(summary, plot)
    record = ({"changes": summary.changes} | _record(summary.found)) if json else {}
    tables = [getattr(summary.found, name) for name in _TABLES]
    said = [summary.prefix + change for change in summary.changes]
    return Answer(record, lambda _: briefing.show(summary), tables, said)


def _record(found: "Comparison") -> dict:
    cases = {row.pop("case"): output.nested(row) for row in output.records(found.market)}
    sides = {"lender": found.lenders, "borrower": found.borrowers}
    banks = [
        {"bank": row["bank"], "side": side} | row
        for side, table in sides.items()
        for row in output.records(table)
    ]
    return cases | {"banks": sorted(banks, key=lambda bank: -abs(bank["gain_per_year"]))}
