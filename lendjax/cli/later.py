"""The tables that `lendjax compare` reads for the market afterwards."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from lendjax.cli import output
from lendjax.cli.inputs import Inputs

if TYPE_CHECKING:
    from lendjax.tables import Markets


class Later:
    """Another `table` of banks or exposures, and other `links`. Either may be `None`.

    Attributes:
        before: The inputs of the market as it is.
        files: The files that both markets are read from.
    """

    def __init__(self, inputs: Inputs, table: Path | None, links: Path | None) -> None:
        if links and inputs.exposures:
            raise ValueError("With --exposures, give the other exposures with --after.")
        self._inputs, self._table = replace(inputs, links=links or inputs.links), table
        self._given = {"exposures" if inputs.exposures else "banks": table, "links": links}
        self._compared: set[str] = set()
        self.before, self.files = inputs, [*inputs.files, *filter(None, [table, links])]
        if links and not inputs.links:  # the options for links then serve only the later ones
            columns: dict = dict.fromkeys(["lender", "borrower", "limit", "cost"])
            self.before = replace(inputs, several_lines=False, **columns)

    @property
    def in_words(self) -> list[str]:
        return [f"The {x} are those of {path.name}." for x, path in self._given.items() if path]

    def market(self, before: "Markets", prefix: str) -> "Markets":
        """The later form of the market that has this `prefix` in messages."""
        if not any(self._given.values()):
            return before
        if prefix not in self._markets:
            raise ValueError(f"{self._table} does not have this market.")
        self._compared.add(prefix)
        return self._markets[prefix]

    def note_the_rest(self) -> None:
        """Name the markets that only the later table has."""
        for prefix in self._markets if self._table else ():
            if prefix not in self._compared:
                output.note(f"{prefix}Only {self._table} has this market, so it is left out.")

    @cached_property
    def _markets(self) -> dict[str, "Markets"]:
        found = self._inputs.each_market(None, self._table)
        return {output.prefix(label): market for label, market in found}
