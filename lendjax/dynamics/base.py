"""What a learning rule provides to `simulate`, and the settings that the rules share."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from lendjax.arrays.tracing import is_traced
from lendjax.model.inputs.numbers import Numbers, as_floats, precision_of
from lendjax.model.market import Market
from lendjax.model.terms import Terms
from lendjax.pickles import pickled_in

Schedule: TypeAlias = Callable[[Array], ArrayLike]


class RunState(NamedTuple):
    """The state of a simulation between two steps."""

    shares: Float[Array, "*links"]
    fills: Float[Array, " n"]
    memory: PyTree  # whatever else the rule carries from step to step
    mover: Int[Array, ""]  # the lender that moved last, or −1


@pickled_in("lendjax.dynamics")
class Setting(eqx.Module):
    """A positive number, or one per lender, that is fixed or a function of the step."""

    value: Array | Schedule
    name: str = eqx.field(static=True)
    most: float = eqx.field(static=True)
    per_lender: bool = eqx.field(static=True)

    def __init__(
        self, name: str, value: Numbers | Schedule, most: float = np.inf, per_lender: bool = False
    ) -> None:
        self.name, self.most, self.per_lender = name, most, per_lender
        if callable(value):
            self.value = value
            return
        numbers = as_floats(name, value, precision_of(value))
        if numbers.ndim != per_lender:
            wanted = "one number per lender" if per_lender else "one number"
            raise ValueError(f"{name} must be {wanted}, but has shape {numbers.shape}.")
        if not is_traced(numbers) and not self.allows(np.asarray(numbers)).all():
            raise ValueError(self.complaint(numbers))
        self.value = jnp.asarray(numbers)

    @property
    def is_fixed(self) -> bool:
        return not callable(self.value)

    def at(self, step: Int[Array, ""], like: Array) -> Array:
        value = self.value(step) if callable(self.value) else self.value
        return jnp.asarray(value).astype(like.dtype)

    def allows(self, value: Array | np.ndarray) -> Array | np.ndarray:
        return (value > 0) & (value <= self.most) & (value < np.inf)

    def complaint(self, value: Array | np.ndarray) -> str:
        wanted = "positive and finite" if self.most == np.inf else f"in (0, {self.most:g}]"
        host = np.ravel(value)
        index = int(np.argmin(self.allows(host)))
        place = f"{self.name}[{index}] " if self.per_lender else ""
        return f"{self.name} must be {wanted}, but {place}is {host[index]:g}"

    def first_fault(self, steps: int, budgets: Float[Array, "... m"]) -> Int[Array, ""]:
        """The first step at which the value is not allowed, or `steps`."""
        shape = jax.eval_shape(lambda: self.at(jnp.int32(0), budgets)).shape
        if shape != (wanted := budgets.shape[-1:] if self.per_lender else ()):
            raise ValueError(f"{self.name} must have shape {wanted}, but has shape {shape}.")

        def fine(step: Array) -> Array:
            return jnp.all(self.allows(self.at(step, budgets)))

        if self.is_fixed:
            return jnp.where(fine(jnp.int32(0)), steps, 0)
        return jax.lax.while_loop(lambda t: (t < steps) & fine(t), lambda t: t + 1, jnp.int32(0))


class Dynamics(eqx.Module):
    """A learning rule for one `Market`. The loop and the records belong to `simulate`."""

    one_mover: ClassVar[bool] = False  # whether a step changes one lender's row only
    needs_key: ClassVar[bool] = False
    # Whether, without frictions, loans that are proportional to the demands stay so.
    keeps_proportions: ClassVar[bool] = True

    @property
    def settings(self) -> list[Setting]:
        return [value for value in vars(self).values() if isinstance(value, Setting)]

    @property
    def is_gradual(self) -> Array | bool:
        """Whether loans may only near their budgets and limits, and never land on them."""
        return True

    def for_game(self, terms: Terms) -> "Dynamics":
        """The rule as it runs on the game with these terms."""
        return self

    def duration(self, steps: int) -> Array | None:
        """The time that one step takes, if time is not counted in steps."""
        return None

    @abc.abstractmethod
    def init(self, market: Market, shares: Array, steps: int, key: PRNGKeyArray | None) -> PyTree:
        """The memory at the start."""

    @abc.abstractmethod
    def step(self, market: Market, state: RunState, step: Int[Array, ""]) -> RunState:
        """The next state; `step` counts from zero."""

    def shares(self, market: Market, state: RunState) -> Float[Array, "*links"]:
        """The shares at `state`, including any update that the rule has deferred."""
        return state.shares

    def succeeded(self, state: RunState) -> Bool[Array, ""]:
        """Whether every step so far was computed to its accuracy."""
        return jnp.array(True)

    def report(self, state: RunState) -> PyTree:
        """What `review` needs to know of the last state."""
        return None

    def review(self, report: PyTree) -> None:
        """Raise or warn if the runs of a batch went wrong. This runs on the host."""
