"""The public functions of a game and an allocation. `model/formulas.py` has their formulas.

Loans to a borrower without demand are ignored.
"""

from collections.abc import Callable
from typing import TypeAlias

from jax.tree_util import Partial
from jaxtyping import Array, Float

from lendjax.arrays.failure import mark
from lendjax.arrays.layout import Layout
from lendjax.devices import dispatch
from lendjax.devices.batching import Load
from lendjax.model import formulas
from lendjax.model.game import Game, as_allocation, require_game
from lendjax.model.inputs.numbers import Numbers
from lendjax.model.market import Market
from lendjax.model.terms import Terms, screen
from lendjax.solvers.frame import Per, framed

Formula: TypeAlias = Callable[[Market, Array], Array]


def rates(game: Game, allocation: Numbers) -> Float[Array, "*batch n"]:
    """The rate each borrower offers: r_j = r_max − w S_j / d_j, with w = r_max − r_min.

    Args:
        game: One game or a batch.
        allocation: The loans: `(..., m, n)`, or one per link. Its batch axes broadcast with the
            game's.

    >>> import lendjax as lj
    >>> lj.rates(lj.Game([5, 5], [4, 8], 1, 3), [[1, 1], [1, 1]]).tolist()
    [2.0, 2.5]
    """
    return _evaluate(formulas.rates, game, allocation, "borrower")


def utilities(game: Game, allocation: Numbers) -> Float[Array, "*batch m"]:
    """What each lender earns above the floor: u_i = Σ_j (r_j − r_min − k_ij) s_ij.

    Args:
        game: One game or a batch.
        allocation: The loans: `(..., m, n)`, or one per link. Its batch axes broadcast with the
            game's.

    >>> import lendjax as lj
    >>> lj.utilities(lj.Game([5, 5], [4, 8], 1, 3), [[1, 1], [1, 1]]).tolist()
    [2.5, 2.5]
    """
    return _evaluate(formulas.utilities, game, allocation, "lender")


def potential(game: Game, allocation: Numbers) -> Float[Array, "*batch"]:
    """Φ = Σ_ij (w − k_ij) s_ij − w Σ_j (Σ_i s_ij² + S_j²) / (2 d_j), largest at the equilibrium.

    Args:
        game: One game or a batch.
        allocation: The loans: `(..., m, n)`, or one per link. Its batch axes broadcast with the
            game's.

    >>> import lendjax as lj
    >>> float(lj.potential(lj.Game([5, 5], [4, 8], 1, 3), [[1, 1], [1, 1]]))
    5.75
    """
    return _evaluate(formulas.potential, game, allocation)


def best_response(game: Game, allocation: Numbers) -> Float[Array, "..."]:
    """The best that each lender can do against the others' loans in `allocation`.

    Args:
        game: One game or a batch.
        allocation: The loans: `(..., m, n)`, or one per link. Its batch axes broadcast with the
            game's.

    >>> import lendjax as lj
    >>> lj.best_response(lj.Game([9, 1], [8], 1, 3), [[0], [2]]).tolist()
    [[3.0], [1.0]]
    """
    return _evaluate(formulas.best_response, game, allocation, "pair")


def project(game: Game, allocation: Numbers) -> Float[Array, "..."]:
    """The allocation within budgets and limits that is closest in the Euclidean norm.

    Args:
        game: One game or a batch.
        allocation: Any amounts: `(..., m, n)`, or one per link. Its batch axes broadcast with the
            game's.

    >>> import lendjax as lj
    >>> lj.project(lj.Game([3], [4, 8, 8], 1, 3), [[3, 2, -1]]).tolist()
    [[2.0, 1.0, 0.0]]
    """
    return _evaluate(formulas.project, game, allocation, "pair")


def nash_gap(game: Game, allocation: Numbers) -> Float[Array, "*batch"]:
    """The most that any lender gains by deviating from a feasible allocation.

    Args:
        game: One game or a batch.
        allocation: The loans: `(..., m, n)`, or one per link. Its batch axes broadcast with the
            game's.

    >>> import lendjax as lj
    >>> float(lj.nash_gap(lj.Game([9], [8], 1, 3), [[0]]))
    4.0
    """
    return _evaluate(formulas.nash_gap, game, allocation)


def _evaluate(formula: Formula, game: Game, allocation: Numbers, per: Per = "game") -> Array:
    """Check the arguments, and apply `formula` to each game of the batch."""
    require_game(game)
    loans, batch = as_allocation(game, allocation, "allocation")
    frame, terms = framed(game, loans.dtype, batch)
    job, load = Partial(_for_one_game, formula, frame.layout), Load(frame.pairs, "formula")
    result = dispatch.run(job, (terms, frame.pad(loans)), frame.batch, load)
    return frame.unpad((result, per))[0]


def _for_one_game(formula: Formula, layout: Layout, terms: Terms, allocation: Array) -> Array:
    valid, safe, loans = screen(terms, allocation)
    assert loans is not None
    result = formula(Market.of(layout, safe), layout.place(loans))
    return mark(result, (terms, allocation), void=~valid)
