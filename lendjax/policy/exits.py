"""Solve one market again without each bank in turn."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.failure import mark
from lendjax.devices import dispatch, padding
from lendjax.devices.parts import run_in_parts
from lendjax.model.formulas import funding_cost
from lendjax.model.game import Game, require_game, require_one, size_of
from lendjax.model.terms import Terms
from lendjax.pickles import pickled_in
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.finish import has_failed, raise_failure
from lendjax.solvers.prepare import prepare_once
from lendjax.solvers.run import run_solve

NOBODY = -1
_AT_ONCE = 256  # the fewest exits between two steps of the progress bar
_BAR_STEPS = 50


@pickled_in("lendjax")
class Exits(NamedTuple):
    """The result of `exits`: the equilibrium without each bank. NaN where `converged` is false.

    Attributes:
        market_rate: The market rate after each bank's exit, `(banks,)`.
        volume: The volume after it.
        converged: Whether that market was solved.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> without = lj.exits(game)
    >>> int(without.market_rate.argmax()), without.converged.tolist()
    (0, [True, True, True, True])
    """

    market_rate: Float[Array, " banks"]
    volume: Float[Array, " banks"]
    converged: Bool[Array, " banks"]


class Aftermath(NamedTuple):
    """The market after each exit, with what the command adds to `Exits`."""

    exits: Exits
    hardest_hit: Int[Array, " banks"]  # the remaining borrower whose rate rises most
    rise: Float[Array, " banks"]
    funding_cost: Float[Array, " banks"]


def exits(game: Game, side: Literal["lenders", "borrowers"] = "lenders") -> Exits:
    """The exact equilibrium of one market after each bank of a side has withdrawn.

    A market without lenders trades nothing, at the rate `r_max`. One without borrowers is no
    market, so the exit of the last one gives NaN. The result is differentiable in `game`.

    Args:
        game: One market.
        side: Whether `"lenders"` or `"borrowers"` withdraw, one at a time.

    Raises:
        ConvergenceError: If the full market does not converge.

    >>> import lendjax as lj
    >>> found = lj.exits(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0))
    >>> [round(rate, 3) for rate in found.market_rate.tolist()]
    [2.275, 1.9, 2.275, 1.95]
    """
    require_game(game)
    if side not in ("lenders", "borrowers"):
        raise ValueError(f'side must be "lenders" or "borrowers", but is {side!r}.')
    banks = np.arange(size_of(game)[side == "borrowers"])
    nobody = np.full_like(banks, NOBODY)
    leaving = (banks, nobody) if side == "lenders" else (nobody, banks)
    return Withdrawals(game).of(*leaving).exits


class Withdrawals:
    """Solves a market without some of its banks, starting from the full market's equilibrium."""

    def __init__(self, game: Game) -> None:
        require_one(game, "exits")
        prepared = prepare_once(check(game))
        self.full = full = run_solve(Driver.solve, prepared)
        if has_failed(prepared, full.status):
            raise_failure(prepared, full)
        self._load = prepared.driver.load
        self._job = Partial(_exit, prepared.driver, prepared.terms, full._loans, full.rates)

    def of(self, lenders: np.ndarray, borrowers: np.ndarray) -> Aftermath:
        """Solve once for each lender and borrower that leave together. Either may be `NOBODY`."""
        count = padding.padded(lenders.size, alone=True)
        leaving = np.full((2, count), NOBODY, np.int32)
        leaving[:, : lenders.size] = lenders, borrowers
        found = dispatch.run(self._job, tuple(leaving), (count,), self._load)
        leaves, structure = jax.tree.flatten(found)
        return jax.tree.unflatten(structure, padding.cut(leaves, [lenders.shape] * len(leaves)))

    def in_parts(
        self, lenders: np.ndarray, borrowers: np.ndarray, advance: Callable[[int], None]
    ) -> Aftermath:
        """The same as `of`, on the host, with calls of `advance` for a progress bar."""
        size = min(max(_AT_ONCE, lenders.size // _BAR_STEPS), lenders.size)
        leaving = lenders.astype(np.int32), borrowers.astype(np.int32)
        size = padding.padded(size, alone=True)
        return run_in_parts(self._job, leaving, self._load, advance, size)


@jax.checkpoint  # so reverse mode solves each exit again, and does not store the loans of them all
def _exit(
    driver: Driver, full: Terms, loans: Array | None, rates: Array, lender: Array, borrower: Array
) -> Aftermath:
    """Solve without one lender and one borrower, from the full market's `loans` and `rates`."""

    def without(amounts: Array, bank: Array) -> Array:
        return jnp.where(jnp.arange(amounts.size, dtype=bank.dtype) == bank, 0, amounts)

    demands = without(full.demands, borrower)
    terms = full._replace(budgets=without(full.budgets, lender), demands=demands)
    after = driver.solve(terms, loans, terms.position_of(rates))
    rises = jnp.where(demands > 0, after.rates - rates, -jnp.inf)
    cost = lax.stop_gradient(funding_cost(after.rates, after.borrowed, demands, terms.r_max))
    figures = after.market_rate, after.volume, jnp.max(rises), cost
    rate, volume, rise, cost = mark(figures, terms, void=~after.converged)
    return Aftermath(Exits(rate, volume, after.converged), jnp.argmax(rises), rise, cost)
