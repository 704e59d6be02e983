"""The options that say which market to work on."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lendjax.cli import cache, output

if TYPE_CHECKING:
    from lendjax.solvers.base import Solver
    from lendjax.tables import Markets

_EXAMPLE = Path(__file__).with_name("example.csv")
_KEYWORD = re.compile(r'"[^"]*"|`(\w+)(?:=(True|".*?"))?`')


def _option(panel: str, metavar: str | None, help: str) -> object:
    return typer.Option(help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def _column(panel: str, help: str) -> object:
    return _option(panel, "COLUMN", help)


SolverName = Literal["closed-form", "newton", "projected-gradient", "best-response"]
SolverOption = Annotated[
    SolverName | None,
    typer.Option(help="The method. By default closed-form, and newton where there is none."),
]


@dataclasses.dataclass(frozen=True)
class Inputs:
    banks: Annotated[
        Path | None,
        typer.Argument(help="A CSV, TSV, Excel, Parquet or Stata table of banks.", metavar="BANKS"),
    ] = None
    example: Annotated[
        bool,
        typer.Option("--example", help="Use a small synthetic market.", rich_help_panel="Banks"),
    ] = False
    id: Annotated[str | None, _column("Banks", "The banks' names; by default, bank.")] = None
    label: Annotated[str | None, _column("Banks", "Names to show, which may repeat.")] = None
    budget: Annotated[str | None, _column("Banks", "Cash to lend; by default, budget.")] = None
    demand: Annotated[str | None, _column("Banks", "Cash needed; by default, demand.")] = None
    position: Annotated[str | None, _column("Banks", "Net positions; lenders are positive.")] = None
    own_floor: Annotated[
        str | None, _column("Framework", "What a lender earns in place of the floor.")
    ] = None
    quota: Annotated[
        list[str] | None, _column("Framework", "Cash that earns its own rate. Repeat for tiers.")
    ] = None
    quota_rate: Annotated[list[str] | None, _column("Framework", "What each quota earns.")] = None
    stigma: Annotated[
        str | None, _column("Framework", "How far above the ceiling a borrower would go.")
    ] = None
    by: Annotated[str | None, _column("Banks", "Solve one market per value.")] = None
    gross: Annotated[
        bool,
        typer.Option("--gross", help="Let a bank both lend and borrow.", rich_help_panel="Banks"),
    ] = False
    links: Annotated[
        Path | None,
        _option("Network", "FILE", "A list of limits and costs, or a matrix of limits."),
    ] = None
    several_lines: Annotated[
        bool,
        typer.Option(
            "--several-lines",
            help="A pair that the links repeat has a credit line for each row.",
            rich_help_panel="Network",
        ),
    ] = False
    exposures: Annotated[
        Path | None, _option("Network", "FILE", "Who lent how much to whom, in place of BANKS.")
    ] = None
    headroom: Annotated[
        float | None, _option("Network", "X", "Each limit over its exposure; by default, 1.")
    ] = None
    matrix: Annotated[
        bool,
        typer.Option(
            "--matrix", help="In the exposures, rows lend to columns.", rich_help_panel="Network"
        ),
    ] = False
    lender: Annotated[str | None, _column("Network", "By default, lender.")] = None
    borrower: Annotated[str | None, _column("Network", "By default, borrower.")] = None
    limit: Annotated[str | None, _column("Network", "A link's credit line.")] = None
    cost: Annotated[str | None, _column("Network", "A link's cost, as a rate.")] = None
    amount: Annotated[str | None, _column("Network", "An exposure's size.")] = None
    loan_rate: Annotated[
        str | None, _column("Network", "An exposure's rate. Demands and costs are then inferred.")
    ] = None
    r_min: Annotated[str | None, _option("Corridor", "RATE", "The floor: 2.4, 2.4%, 240bp.")] = None
    r_max: Annotated[str | None, _option("Corridor", "RATE", "The ceiling.")] = None
    corridor: Annotated[
        list[Path] | None, _option("Corridor", "FILE", "Dated floors and ceilings. Repeatable.")
    ] = None
    floor: Annotated[str | None, _column("Corridor", "The floor's column or series.")] = None
    ceiling: Annotated[str | None, _column("Corridor", "The ceiling's column or series.")] = None
    spreads: Annotated[
        str | None,
        _option(
            "Corridor", "LOW,HIGH", "The corridor around one rate, as in --spreads=-25bp,25bp."
        ),
    ] = None
    rate: Annotated[str | None, _column("Corridor", "That rate's column or series.")] = None
    date: Annotated[str | None, _option("Corridor", "DAY", "The day whose corridor holds.")] = None
    ignore: Annotated[list[str] | None, _column("Reading", "Ignore a column.")] = None
    keep: Annotated[list[str] | None, _option("Reading", "NAME", "This row is a bank.")] = None
    drop: Annotated[list[str] | None, _option("Reading", "NAME", "This row is not a bank.")] = None
    unit: Annotated[
        list[str] | None, _option("Reading", "COLUMN=UNIT", "Such as cost=bp or 'limit=EUR mn'.")
    ] = None
    decimal: Annotated[str | None, _option("Reading", "point|comma", "The decimal mark.")] = None
    date_order: Annotated[
        str | None, _option("Reading", "dmy|mdy|ymd", "The order of day, month and year.")
    ] = None
    encoding: Annotated[
        str | None, _option("Reading", "NAME", "The files' encoding, such as cp1250.")
    ] = None
    sheet: Annotated[str | None, _option("Reading", "NAME", "The sheet of a workbook to read.")] = (
        None
    )

    @property
    def files(self) -> list[Path]:
        paths = self.banks, self.links, self.exposures, *(self.corridor or ())
        return [path for path in paths if path]

    def read(self, sparse: bool | None = None, table: Path | None = None) -> "Markets":
        """The markets, with another `table` of banks or of exposures if one is given."""
        if [self.example, bool(self.banks), bool(self.exposures)].count(True) != 1:
            raise ValueError("Give either a table of banks, or --example, or --exposures.")
        cache.configure()
        import jax

        from lendjax import tables
        from lendjax.devices.batching import default_device

        jax.config.update("jax_enable_x64", True)
        default_device()  # raises a plain error if there is none
        given = dataclasses.asdict(self).items()
        options = {
            name: value for name, value in given if value not in (None, []) and name != "example"
        }
        if self.example:
            options["banks"] = _EXAMPLE
            if not self.corridor:
                options = {"r_min": 2.0, "r_max": 2.75} | options
        if table:
            options["exposures" if self.exposures else "banks"] = table
        markets = tables.read(**options, sparse=sparse)
        output.defer(["Read: the synthetic example market."] if self.example and not table else [])
        output.defer(
            f"Read: {as_flags(line)}".replace(str(_EXAMPLE), _EXAMPLE.name)
            for line in markets.summary
        )
        if markets.game.has_frictions and not table:
            note_if_in_pure_jax()
        return markets

    def each_market(
        self, plot: Path | None, table: Path | None = None
    ) -> Iterator[tuple[dict, "Markets"]]:
        """Yield each market without its padding, after a dict that holds its name if it has one."""
        from lendjax.tables.markets import pick

        markets = self.read(table=table)
        if markets.history is not None:
            raise ValueError("This command takes one corridor per market. Pick a day with --date.")
        if markets.labels is None:
            yield {}, markets
            return
        if plot:
            raise ValueError("--plot draws one market, so it does not go with --by here.")
        for index, label in enumerate(markets.labels):
            yield {"market": label}, pick(markets, index)


def note_if_in_pure_jax() -> None:
    """Say so if a CPU lacks the compiled kernel."""
    from lendjax.devices.batching import default_device
    from lendjax.native import loader

    instructions, reason = loader.state()
    if instructions is None and default_device().platform == "cpu":
        output.note(f"This runs in pure JAX, which is several times slower: {reason}.")


def as_flags(message: str) -> str:
    """Rewrite the reader's keywords, such as `date_order="dmy"`, as flags. Quoted text stays."""

    def flag(found: re.Match[str]) -> str:
        keyword, value = found.groups()
        if not keyword or not hasattr(Inputs, keyword):
            return found[0]
        value = "" if value in (None, "True") else f" {value}"
        return f"--{keyword.replace('_', '-')}{value}"

    return _KEYWORD.sub(flag, message)


def solver_for(markets: "Markets", name: SolverName | None) -> "Solver | None":
    import lendjax as lj

    if name not in (None, "closed-form"):
        require_pairs(markets, f"--solver {name}", "The closed form has no such limit.")
    solvers = {
        "closed-form": lj.ClosedForm(),
        "newton": lj.Newton(),
        "projected-gradient": lj.ProjectedGradient(),
        "best-response": lj.BestResponse(),
    }
    return solvers[name] if name else None


def require_pairs(markets: "Markets", method: str, remedy: str) -> None:
    """Refuse a `method` that holds every pair of banks, if there are too many."""
    from lendjax.model.named import require_room

    if markets.game.links is None:
        pairs = markets.game.budgets.size * markets.game.demands.shape[-1]
        require_room(pairs, f"pairs of banks for {method}", remedy)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """A command from `function(inputs, ...)`, with the options of `Inputs`."""
    shared = inspect.signature(Inputs).parameters
    _, *own = inspect.signature(function).parameters.values()

    def run(**options: object) -> None:
        inputs = Inputs(**{name: options.pop(name) for name in shared})  # type: ignore[arg-type]
        function(inputs, **options)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    run.__name__, run.__doc__ = function.__name__, function.__doc__
    return run
