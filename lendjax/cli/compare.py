"""`lendjax compare`"""

from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import briefing, output, saving
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs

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
    merge: Annotated[list[str] | None, _change("A,B", "These lenders merge.")] = None,
    cut: Annotated[
        list[str] | None, _change("BANK[=50%]", "Cut a bank's credit lines, or a share of them.")
    ] = None,
    drain: Annotated[
        list[str] | None,
        _change("[BANK=]AMOUNT", "Take cash from one lender or from all. Negative adds."),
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
    if not any([merge, cut, drain, add_cost, new_r_min, new_r_max, competitive, cartel]):
        raise ValueError("Give a change, such as --merge A,B or --cut BANK. --help lists them.")
    paths = saving.table_paths(out, format, _TABLES, inputs.files)

    def answer(market: "Markets", prefix: str) -> Answer:
        from lendjax.cli import changes
        from lendjax.tables.scenario import Scenario

        scenario = Scenario(market)
        try:
            said = [changes.make(changes.add_cost, scenario, text) for text in add_cost or ()]
            said += [changes.make(changes.cut, scenario, text) for text in cut or ()]
            said += [changes.make(changes.drain, scenario, x, inputs.decimal) for x in drain or ()]
            said += [changes.make(changes.merge, scenario, text) for text in merge or ()]
            said += changes.corridor(scenario, new_r_min, new_r_max)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None
        conduct: Conduct = "competitive" if competitive else "cartel" if cartel else "cournot"
        said += [_CONDUCTS[conduct]] if conduct in _CONDUCTS else []
        found = scenario.compare(conduct)
        summary = briefing.Briefing(prefix, said, scenario, found, conduct)
        if plot:
            briefing.draw(summary, plot)
        record = ({"changes": said} | _record(found)) if json else {}
        tables = [getattr(found, name) for name in _TABLES]
        return Answer(record, lambda _: briefing.show(summary), tables)

    answer_each(inputs, answer, json, plot, paths)


def _record(found: "Comparison") -> dict:
    cases = {row.pop("case"): output.nested(row) for row in output.records(found.market)}
    sides = {"lender": found.lenders, "borrower": found.borrowers}
    banks = [
        {"bank": row["bank"], "side": side} | row
        for side, table in sides.items()
        for row in output.records(table)
    ]
    return cases | {"banks": sorted(banks, key=lambda bank: -abs(bank["gain_per_year"]))}
