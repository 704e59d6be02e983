"""What `lendjax stress --beyond` adds: a rate's chance, and the likeliest shocks behind it."""

from typing import TYPE_CHECKING

from lendjax.cli import output
from lendjax.cli.output import percent
from lendjax.text import some

if TYPE_CHECKING:
    from lendjax import ReverseStress, Shocks
    from lendjax.tables import Markets

_FIGURES = "rate", "tail", "probability", "standard_error", "draws", "effective_draws", "failed"


def describe(found: "ReverseStress", market: "Markets", shocks: "Shocks") -> dict:
    from lendjax.model.shocks import changes
    from lendjax.policy.reverse.result import largest_shocks

    def change(side: str, own: float = 0) -> float:
        budget, demand = changes(shocks, found.common_factor, own)
        return budget if side == "lender" else demand

    banks = largest_shocks(found, market.lenders, market.borrowers)
    gone = zip(market.lenders, market.game.budgets.tolist(), found.withdrawn, strict=False)
    return {name: getattr(found, name) for name in _FIGURES} | {
        "market_rate": found.market_rate,
        "common_factor": found.common_factor,
        "common_change": change("lender"),
        "common_demand_change": change("borrower"),
        "withdrawn": [name for name, _, out in sorted(gone, key=lambda x: -x[1]) if out],
        "banks": [bank | {"change": change(bank["side"], bank["shock"])} for bank in banks],
    }


def show(record: dict, market: "Markets") -> None:
    from lendjax.tables.markets import shown_names

    found, shown = record["beyond"], shown_names(market)
    chance = found["probability"]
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
        f"{found['common_factor']:+z.2f} standard deviations: budgets "
        f"{found['common_change']:+z.1%} and demands {found['common_demand_change']:+z.1%}, "
        "before a bank's own shock"
    )
    output.facts(
        [
            ("  Common factor", moves),
            ("  Who withdraws", some([shown[bank] for bank in found["withdrawn"]]) or "nobody"),
        ]
    )
    if found["banks"]:
        output.table(
            "The banks whose own shocks matter most",
            ["bank", "side", "standard deviations", "whole change of its amount"],
            (
                [shown[x["bank"]], x["side"], f"{x['shock']:+.2f}", f"{x['change']:+.1%}"]
                for x in found["banks"]
            ),
        )
