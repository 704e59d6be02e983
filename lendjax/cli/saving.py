"""The files that commands write: tables and figures."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lendjax.cli import output
from lendjax.files import atomic, protect
from lendjax.text import printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from lendjax.tables import Report

Format = Literal["csv", "parquet", "excel", "xlsx"]
OutOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write the tables here."),
]
FormatOption = Annotated[Format, typer.Option(help="The format of those tables.")]
LoansOption = Annotated[bool, typer.Option(help="Whether to write the table of loans too.")]
PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw a figure: .png, .pdf or .svg.")
]

_LETTERS_A_PANEL = 50  # of a figure's title

# The tables of each kind of answer, with some of their columns.
_ANSWERS = (
    {
        "market": {"r_min", "r_max", "market_rate", "unmet_demand", "converged"},
        "lenders": {"bank", "budget", "lent", "shadow_price"},
        "borrowers": {"bank", "demand", "borrowed", "unmet_demand"},
        "loans": {"lender", "borrower", "amount", "rate"},
    },
    {
        "market": {"case", "r_min", "r_max", "market_rate", "funding_cost"},
        "lenders": {"bank", "lent_before", "lent_after", "gain_per_year"},
        "borrowers": {"bank", "borrowed_before", "borrowed_after", "gain_per_year"},
    },
    {"drain": {"step", "drained", "market_rate", "change_bp"}},
    {"exits": {"bank", "side", "market_rate", "change_bp"}},
    {"design": {"liquidity", "width", "r_min", "std", "slope"}},
    {"draws": {"draw", "links", "market_rate", "dispersion"}},
)


def table_paths(
    out: Path | None, format: Format, names: list[str], inputs: list[Path]
) -> list[Path]:
    """Where the tables will go, checked before any work is done."""
    if out is None:
        return []
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file, but the tables need a folder.")
    paths = [out / f"{name}.{'xlsx' if format == 'excel' else format}" for name in names]
    protect(inputs, paths)
    return paths


def report_names(loans: bool) -> list[str]:
    return ["market", "lenders", "borrowers", *(["loans"] if loans else [])]


def save_report(report: "Report", paths: list[Path], inputs: list[Path], unit: str | None) -> None:
    save({path: getattr(report, path.stem) for path in paths}, inputs, unit)


def save(
    tables: dict[Path, "pd.DataFrame"],
    inputs: list[Path],
    unit: str | None,
    scenario: Sequence[str] = (),
) -> None:
    if not tables:
        return
    from lendjax.tables.glossary import explain
    from lendjax.tables.writing import write_tables

    first = next(iter(tables))
    if first.suffix == ".xlsx" and (rows := max(map(len, tables.values()))) > 500_000:
        output.note(f"Writing {rows:,} rows to Excel is slow. Parquet or --no-loans is faster.")
    earlier = _earlier_answer(first, tables[first], [*tables, *inputs])
    write_tables(tables, earlier, partial(explain, unit=unit), scenario)
    removed = f", and removed the earlier {', '.join(p.name for p in earlier)}" if earlier else ""
    output.note(f"Wrote {', '.join(path.name for path in tables)} to {first.parent}{removed}.")


def _earlier_answer(first: Path, table: "pd.DataFrame", spared: list[Path]) -> list[Path]:
    """What is left of an earlier answer of the same kind as `table`, which goes to `first`.

    It could be mistaken for a part of the new one. Other commands' tables could not, and stay.
    """
    from lendjax.tables.writing import columns_of

    (kind,) = (x for x in _ANSWERS if first.stem in x and x[first.stem] <= set(table))
    found = [
        first.with_name(f"{name}.{end}") for name in kind for end in ("csv", "parquet", "xlsx")
    ]
    return [
        path
        for path in found
        if path.is_file()
        and not any(other.exists() and path.samefile(other) for other in spared)
        and kind[path.stem] <= set(columns_of(path))
    ]


def check_plot(path: Path | None, inputs: list[Path]) -> None:
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot {path} must end in .png, .pdf, .svg or .jpg.")
    protect(inputs, [path])


@contextmanager
def figure(
    path: Path, panels: int, rows: int = 1, title: Sequence[str] = ()
) -> Iterator[list["Axes"]]:
    """Axes side by side under the sentences of a `title`, saved to `path` when the block ends."""
    from matplotlib.figure import Figure

    lines = textwrap.wrap(printable(" ".join(title)), _LETTERS_A_PANEL * panels)
    size = 1 + 5.5 * panels, 4.8 * rows + 0.2 * len(lines)
    canvas = Figure(figsize=size, dpi=130, layout="constrained")
    if lines:
        canvas.suptitle("\n".join(lines), fontweight="bold", parse_math=False)
    # Each row has its own layout, so that long names in one do not squeeze the others.
    strips = canvas.subfigures(rows, squeeze=False).flat
    yield [ax for strip in strips for ax in strip.subplots(1, panels, squeeze=False).flat]
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as draft:
        canvas.savefig(draft, format=path.suffix[1:].lower())
    output.note(f"Wrote {path}.")
