"""The game behind a list of loans that has their rates."""

import numpy as np
import pandas as pd

from lendjax.model.game import Game
from lendjax.policy.inference import explained, infer, why_unexplained
from lendjax.reading.markets.assembly import Sides
from lendjax.reading.markets.witnesses import without_unit
from lendjax.text import counted, quoted


def inferred_game(sides: Sides, fields: dict, headroom: float | None) -> Game:
    """Infer demands and costs. `fields` has the `loans`, their bounds and the corridor."""
    table, borrowers = sides.banks.table, sides.borrowers
    floors, ceilings = (np.resize(fields[x], sides.shape[0]) for x in ("r_min", "r_max"))
    floor, ceiling = floors[borrowers["batch"]], ceilings[borrowers["batch"]]
    paid, width = borrowers["rate"], ceiling - floor
    as_fractions = ((paid < floor) & (100 * paid).between(floor - width, ceiling)).all()
    if as_fractions and (column := without_unit(table, "rate")):
        raise ValueError(
            f"{column} is below the floor in percent, and would fit the corridor as fractions. "
            f"Give its unit, as with {column.option('fraction')} or {column.option('%')}."
        )
    odd = ~explained(paid, floor, ceiling) & (width > 0)
    for place in np.nonzero(odd)[0][:1]:
        bank, market, rate = borrowers.iloc[place][["bank", "market", "rate"]]
        who = quoted([bank]) + (f" in the market {quoted([market])}" if market else "")
        table.refuse(
            f"the corridor from {floor[place]:g} % to {ceiling[place]:g} % cannot explain the mean "
            f"rate of {who}, {'which is missing' if pd.isna(rate) else f'{rate:g} %'}. "
            + why_unexplained(rate, ceiling[place])
        )
    rates = np.zeros(sides.shape[::2])
    rates[borrowers["batch"], borrowers["place"]] = paid
    known = {name: x for name, x in fields.items() if name != "demands"}
    game = infer(**known, rates=rates.reshape(fields["demands"].shape))

    costs = np.asarray(game.costs)[known["loans"] > 0]
    bounds = "No budget or limit is taken to bind, and `headroom` would set them."
    if headroom is not None:
        bounds = f"Budgets and limits are {headroom:g} × what was lent."
    table.context.summary.extend(
        [
            f"Inferred from the loans and each borrower's mean rate: the demand of "
            f"{counted(len(borrowers), 'borrower')}, and the cost of {counted(costs.size, 'link')} "
            f"({100 * costs.min():z.1f} to {100 * costs.max():z.1f} bp). Other pairs are closed.",
            f"{bounds} Where one did bind, the cost is an upper bound.",
            "The market reproduces these loans by construction. Every scenario rests on what was "
            "inferred.",
        ]
    )
    return game
