"""The options for shocks, which `stress` and `design` share."""

from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

if TYPE_CHECKING:
    from lendjax import Game
    from lendjax.solvers.base import Solver

DRAWS, VOLATILITY, DROPOUT, CORRELATION = 10_000, 0.2, 0.05, 0.5

DrawsOption = Annotated[int, typer.Option(min=1, help="How many shocked markets.")]
VolatilityOption = Annotated[
    float,
    typer.Option(min=0, max=5, help="The standard deviation of each log budget and log demand."),
]
DropoutOption = Annotated[
    float, typer.Option(min=0, max=1, help="The chance that a lender withdraws.")
]
CorrelationOption = Annotated[
    float, typer.Option(min=0, max=1, help="The common factor's share of the variance.")
]
SeedOption = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Fixes the draws.")]


def check(volatility: float, dropout: float, correlation: float) -> None:
    """Refuse NaN, which the options' own bounds let through."""
    if not volatility + dropout + correlation >= 0:
        raise ValueError("--volatility, --dropout and --correlation must be numbers.")


def explain_failure(game: "Game", solver: "Solver | None", **corridor: float) -> NoReturn:
    """Raise the reason why no draw was solved: either the market itself, or the shocks."""
    from lendjax import solve

    solve(game.replace(**corridor), solver)
    raise ValueError("No draw could be solved. Lower --volatility.")
