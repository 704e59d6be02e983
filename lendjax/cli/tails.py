"""What `lendjax stress --beyond` adds: a rate's chance, and its story by name."""

import math
from typing import TYPE_CHECKING

from lendjax.cli import output
from lendjax.cli.output import percent
from lendjax.text import some

if TYPE_CHECKING:
    from lendjax import ReverseStress, Shocks
    from lendjax.tables import Markets

_FIGURES = "rate", "tail", "probability", "standard_error", "draws", "effective_draws", "failed"


def describe(found: "ReverseStress", market: "Markets", shocks: "Shocks") -> dict:
    from lendjax.model.shocks import loadings
    from lendjax.policy.reverse.result import largest_shocks

    common, own = map(float, loadings(shocks))
    banks = largest_shocks(found, market.lenders, market.borrowers)
    gone = zip(market.lenders, market.game.budgets.tolist(), found.withdrawn, strict=False)
    return {name: getattr(found, name) for name in _FIGURES} | {
        "market_rate": found.market_rate,
        "common_factor": found.common_factor,
        "common_change": math.expm1(common * found.common_factor),
        "withdrawn": [name for name, _, out in sorted(gone, key=lambda x: -x[1]) if out],
        "banks": [bank | {"change": math.expm1(own * bank["shock"])} for bank in banks],
    }


def show(record: dict) -> None:
    found = record["beyond"]
    chance, change = found["probability"], found["common_change"]
    odds = f", or 1 in {float(f'{1 / chance:.2g}'):,.0f}" if 1e-12 < chance < 0.1 else ""
    output.say()
    output.say(
        f"{output.prefix(record)}A rate of {percent(found['rate'])} or "
        f"{'more' if found['tail'] == 'upper' else 'less'} has a chance of {chance:.3g}{odds}, "
        f"with a standard error of {found['standard_error']:.2g}.",
        "bold",
    )
    output.say(f"The likeliest way that was found takes it to {percent(found['market_rate'])}:")
    moves = (
        f"{found['common_factor']:+.2f} standard deviations: budgets {change:+.1%}, "
        f"demands {1 / (1 + change) - 1:+.1%}"
    )
    output.facts(
        [
            ("  Common factor", moves if abs(change) >= 5e-4 else "does not move"),
            ("  Who withdraws", some(found["withdrawn"]) or "nobody"),
        ]
    )
    if found["banks"]:
        output.table(
            "The banks whose own shocks matter most",
            ["bank", "side", "standard deviations", "change of its amount"],
            (
                [x["bank"], x["side"], f"{x['shock']:+.2f}", f"{x['change']:+.1%}"]
                for x in found["banks"]
            ),
        )
