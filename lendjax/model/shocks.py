"""Random shocks to a market's budgets and demands, and lenders that withdraw.

With standard normals F, ε_i and η_j, the volatility σ and the correlation ρ:

    c_i ← c_i exp(σ (√ρ F + √(1 − ρ) ε_i) − σ² / 2), or zero if lender i withdraws
    d_j ← d_j exp(σ (−√ρ F + √(1 − ρ) η_j) − σ² / 2)

The common factor F moves the two sides apart: moving both alike would leave the rate where it was.
"""

import math
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lendjax.arrays.tracing import is_traced
from lendjax.model.game import Game, edited, require_one, size_of
from lendjax.model.inputs.networks import library
from lendjax.model.inputs.numbers import as_number, one_key, precision_of
from lendjax.pickles import pickled_in

_MOST = {"volatility": np.inf, "correlation": 1, "dropout": 1}
_PLAUSIBLE = 5  # above this volatility, nearly every shocked amount is close to zero


class Realisation(NamedTuple):
    """The random numbers of one draw. The shocks are in standard deviations."""

    factor: Float[Array, ""]
    lenders: Float[Array, " m"]
    borrowers: Float[Array, " n"]
    withdrawn: Bool[Array, " m"]


@pickled_in("lendjax")
class Shocks(eqx.Module):
    """Lognormal shocks of mean one to every budget and demand, and lenders that withdraw.

    `shocks(game, key)` is one shocked game, with the same corridor, costs and limits. It is
    differentiable in the game, the volatility and the correlation, but not in `dropout`.

    Args:
        volatility: The standard deviation of the logarithm of each amount.
        correlation: The share of that variance that comes from one common factor, which raises
            budgets as it lowers demands.
        dropout: The chance that a lender withdraws.

    Raises:
        ValueError: If a value is out of range. Inside `jit`, the shocked game is invalid instead.

    >>> import jax
    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> lj.Shocks(volatility=0, dropout=1)(game, jax.random.key(0)).budgets.tolist()
    [0.0, 0.0, 0.0, 0.0]
    """

    volatility: Float[Array, ""]
    correlation: Float[Array, ""]
    dropout: Float[Array, ""]

    def __init__(
        self, volatility: float = 0.2, correlation: float = 0.5, dropout: float = 0.05
    ) -> None:
        self.volatility = _checked("volatility", volatility)
        self.correlation = _checked("correlation", correlation)
        self.dropout = _checked("dropout", dropout)
        if not is_traced(self.volatility) and self.volatility > _PLAUSIBLE:
            warnings.warn(
                f"The volatility is a fraction, so {self.volatility:g} is enormous. For "
                f"{self.volatility:g} %, write {self.volatility / 100:g}.",
                stacklevel=2,
            )

    def __call__(self, game: Game, key: PRNGKeyArray) -> Game:
        require_one(game, "Shocks")
        dtype = precision_of(game)
        amounts = jnp.asarray(game.budgets, dtype), jnp.asarray(game.demands, dtype)
        budgets, demands = strike(self, draw(self, one_key(key), size_of(game), dtype), *amounts)
        return edited(game, budgets=budgets, demands=demands)

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in _MOST}
        if is_traced(self) or not all(eqx.is_array(x) and not x.ndim for x in values.values()):
            return eqx.tree_pformat(self)
        return f"Shocks({', '.join(f'{name}={float(x):g}' for name, x in values.items())})"


def require_shocks(shocks: object) -> None:
    """Raise unless `shocks` is one `Shocks`, with values in range."""
    if not isinstance(shocks, Shocks):
        raise TypeError(f"shocks must be an instance such as Shocks(), but is {shocks!r}.")
    for name in _MOST:  # a pytree that was edited has bypassed the constructor
        _checked(name, getattr(shocks, name))


def _checked(name: str, given: float) -> Float[Array, ""]:
    value = as_number(name, given)
    if not is_traced(value) and not (0 <= value <= _MOST[name] and np.isfinite(value)):
        allowed = "from 0 to 1" if _MOST[name] == 1 else "finite, and zero or more"
        raise ValueError(f"{name} must be {allowed}, but is {value:g}.")
    return value


def draw(shocks: Shocks, key: PRNGKeyArray, size: tuple[int, int], dtype: DTypeLike) -> Realisation:
    """Draw the random numbers for `key`. Stored runs depend on every detail of this."""
    common, lenders, borrowers, exits = jax.random.split(key, 4)
    dropout = _without_derivative(jnp.asarray(shocks.dropout, jnp.float32))
    return Realisation(
        jax.random.normal(common, dtype=dtype),
        jax.random.normal(lenders, size[:1], dtype),
        jax.random.normal(borrowers, size[1:], dtype),
        jax.random.uniform(exits, size[:1], jnp.float32) < dropout,
    )


def strike(
    shocks: Shocks,
    realisation: Realisation,
    budgets: Float[Array, " m"],
    demands: Float[Array, " n"],
) -> tuple[Float[Array, " m"], Float[Array, " n"]]:
    """Apply one draw's shocks to the budgets and the demands."""
    valid = True
    for name, most in _MOST.items():
        valid &= (getattr(shocks, name) >= 0) & (getattr(shocks, name) <= most)
    xp, dtype = library(shocks), budgets.dtype
    volatility = jnp.asarray(shocks.volatility, dtype)
    drift = jnp.asarray(xp.where(valid, shocks.volatility**2 / 2, xp.nan), dtype)
    common = jnp.asarray(xp.sqrt(shocks.correlation), dtype) * realisation.factor
    own = jnp.asarray(xp.sqrt(1 - shocks.correlation), dtype)
    budgets = scaled(budgets, jnp.exp(volatility * (common + own * realisation.lenders) - drift))
    demands *= jnp.exp(volatility * (own * realisation.borrowers - common) - drift)
    return jnp.where(realisation.withdrawn, 0, budgets), demands


def loadings(shocks: Shocks) -> np.ndarray:
    """How much a standard deviation of the common shock, and of an own one, moves a logarithm."""
    return float(shocks.volatility) * np.sqrt([shocks.correlation, 1 - shocks.correlation])


def changes(shocks: Shocks, factor: float, own: float) -> tuple[float, float]:
    """The relative change of a budget, and of a demand, under these shocks."""
    common, private = loadings(shocks) * [factor, own]
    rest = private - float(shocks.volatility) ** 2 / 2
    return math.expm1(rest + common), math.expm1(rest - common)


def squeeze(shocks: Shocks, game: Game) -> Realisation:
    """The direction of shocks that raises total demand fastest, relative to total supply."""

    def shares(amounts: Array) -> np.ndarray:
        finite = np.nan_to_num(np.asarray(amounts, float), posinf=0)
        return finite / (finite.sum() or 1)

    common, own = loadings(shocks)
    nobody = np.zeros(size_of(game)[0], bool)
    return Realisation(-2 * common, -own * shares(game.budgets), own * shares(game.demands), nobody)  # type: ignore[arg-type]


def scaled(budgets: Float[Array, " m"], factors: Array) -> Float[Array, " m"]:
    """Multiply `budgets` by positive `factors`. Infinite budgets get no NaN derivatives."""
    ample = budgets == np.inf
    return jnp.where(ample, np.inf, jnp.where(ample, 0, budgets) * factors)


@jax.custom_jvp
def _without_derivative(dropout: Array) -> Array:
    return dropout


@_without_derivative.defjvp
def _warn_of_zero(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    warnings.warn(
        "The derivative by dropout is zero here, because a small change alters no draw. The true "
        "mean does depend on it, so compare two values of dropout instead.",
        RuntimeWarning,
        stacklevel=2,
    )
    return primals[0], jnp.zeros_like(primals[0])
