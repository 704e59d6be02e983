"""Turn the arrays of one market, or of a padded batch, into rows with the banks' names."""

from itertools import chain

import numpy as np
import pandas as pd
from jaxtyping import Array

from lendjax.model.formulas import funding_cost
from lendjax.model.named import Markets
from lendjax.policy.power.spread import Decomposition
from lendjax.solvers.solution import Solution
from lendjax.text import PARTS


class Labelled:
    """A solution of `markets.game`, with the parts of its spread."""

    _parts: Decomposition | None  # `None` after loading some pickles

    def __init__(self, markets: Markets, solution: Solution, parts: Decomposition) -> None:
        self._markets, self._solution, self._parts = markets, solution, parts
        single = markets.labels is None
        self._lenders = [markets.lenders] if single else markets.lenders
        self._borrowers = [markets.borrowers] if single else markets.borrowers

    def _batched(self, values: Array) -> np.ndarray:
        return np.asarray(values)[None] if self._markets.labels is None else np.asarray(values)

    def _price_columns(self) -> dict[str, np.ndarray]:
        """What borrowers pay in each market, and why."""
        game, solution, get = self._markets.game, self._solution, self._batched
        paid = map(get, (solution.rates, solution.borrowed, game.demands, game.r_max))
        columns = {"funding_cost": funding_cost(*paid)}
        if self._parts is not None:
            columns |= {f"spread_{name}": get(getattr(self._parts, name)) for name in PARTS}
            columns["hhi"] = get(self._parts.hhi)
        return columns

    def _banks(self, names: list[list[str]], **padded: np.ndarray) -> pd.DataFrame:
        """A row for each of `names`, from arrays with a row per market."""
        width = next(iter(padded.values())).shape[1]
        real = np.arange(width)[None] < np.array(list(map(len, names)))[:, None]
        columns = {"bank": column(list(chain(*names)))}
        if self._markets.names is not None:
            columns["label"] = self._labels(names)
        columns |= {name: values[real] for name, values in padded.items()}
        return self._labelled(np.nonzero(real)[0], columns)

    def _labels(self, names: list[list[str]]) -> pd.api.extensions.ExtensionArray:
        """The label of each of `names`, market after market."""
        known = self._markets.names or {}
        known = known if isinstance(known, list) else [known]
        return column([own[x] for own, banks in zip(known, names, strict=True) for x in banks])

    def _labelled(self, batch: np.ndarray, columns: dict) -> pd.DataFrame:
        labels = self._markets.labels
        front = {} if labels is None else {"market": column(labels).take(batch)}
        return pd.DataFrame(front | columns)


def column(names: list) -> pd.api.extensions.ExtensionArray | np.ndarray:
    """Names as text, or as integers if the banks are only numbered."""
    if names and isinstance(names[0], int):
        return np.array(names)
    return pd.Series(names, dtype="str").array
