"""The rules for a valid game. Concrete values raise errors, and inside `jit` they give a flag."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from lendjax.arrays.arithmetic import total
from lendjax.arrays.dense import Dense
from lendjax.model.tiers import Tier, tiers_of

A = TypeVar("A", Array, np.ndarray)
Fields = Mapping[str, Array | np.ndarray]

FRICTIONS = ("costs", "limits")
TIERS = ("quotas", "premiums")
FRAMEWORK = (*TIERS, "stigma")
FIELDS = ("budgets", "demands", "r_min", "r_max", *FRICTIONS, *FRAMEWORK)
_OWN_AXES = {"budgets": 1, "demands": 1, "stigma": 1, "quotas": 2, "premiums": 2}


def own_axes(name: str, pair_axes: int) -> int:
    """How many trailing axes of a field belong to one game."""
    return pair_axes if name in FRICTIONS else _OWN_AXES.get(name, 0)


def tier_count(fields: Fields) -> int:
    """The length of the tiers' axis, once that is broadcast."""
    return max(size for name in TIERS for size in (1, *np.shape(fields.get(name, 0))[-1:]))


def _finite(values: A) -> A:
    return abs(values) < np.inf


def _amount(values: A) -> A:
    return values >= 0


def _finite_amount(values: A) -> A:
    return (values >= 0) & (values < np.inf)


_RULES: dict[str, tuple[Callable, str]] = {
    "budgets": (_amount, "zero or more"),
    "demands": (_finite_amount, "finite, and zero or more"),
    "r_min": (_finite, "finite"),
    "r_max": (_finite, "finite"),
    "costs": (_finite, "finite (a limit of zero closes a link)"),
    "limits": (_amount, "zero or more (inf is no limit)"),
    "quotas": (_amount, "zero or more (inf is all the rest)"),
    "premiums": (_finite, "finite (a quota of zero leaves a tier out)"),
    "stigma": (_finite, "finite"),
}


def batch_shape(fields: Fields, links: int | None) -> tuple[int, ...]:
    """The batch axes that the fields broadcast to. Raises if some field does not fit.

    `links` is the number of links of a sparse game.
    """
    for name, side in (("budgets", "lender"), ("demands", "borrower")):
        shape = np.shape(fields[name])
        if not shape or not shape[-1]:
            raise ValueError(
                f"{name} needs a last axis with one entry per {side}, but has shape {shape}."
            )
    size = np.shape(fields["budgets"])[-1], np.shape(fields["demands"])[-1]
    pairs = size if links is None else (links,)
    for name in fields.keys() & {"costs", "limits"}:
        shape = np.shape(fields[name])
        if any(got not in (1, want) for got, want in zip(shape[::-1], pairs[::-1], strict=False)):
            hint = (
                f"lenders by borrowers. One value per lender needs {name}[:, None]"
                if links is None
                else f"one value per link. Of a matrix, pass {name}[links.lenders, links.borrowers]"
            )
            raise ValueError(
                f"{name} has shape {shape}, which does not broadcast to "
                f"(..., {', '.join(map(str, pairs))}): {hint}."
            )
    if not fields.keys().isdisjoint(FRAMEWORK):
        _check_framework_shapes(fields, *size)
    leading = {
        name: np.shape(value)[: max(np.ndim(value) - own_axes(name, len(pairs)), 0)]
        for name, value in fields.items()
    }
    try:
        return np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(f"The batch shapes do not broadcast: {listed}.") from None


def _check_framework_shapes(fields: Fields, lenders: int, borrowers: int) -> None:
    if "stigma" in fields and np.shape(fields["stigma"])[-1:] not in ((), (1,), (borrowers,)):
        raise ValueError(
            f"stigma has shape {np.shape(fields['stigma'])}, which does not broadcast to "
            f"(..., {borrowers}): one value per borrower."
        )
    shapes = {name: np.shape(fields[name]) for name in TIERS if name in fields}
    if len(shapes) == 1:
        raise ValueError(
            f"quotas and premiums go together, but only {min(shapes)} is given. For a lender's own "
            "floor, give it a quota of inf."
        )
    for name, shape in shapes.items():
        if shape and (len(shape) < 2 or shape[-2] not in (1, lenders) or not shape[-1]):
            raise ValueError(
                f"{name} has shape {shape}, but needs (..., {lenders}, tiers): lenders by tiers. "
                f"One tier for each lender is {name}[:, None], and the same tiers for all is "
                f"{name}[None, :]."
            )
    if len(counts := {shape[-1] for shape in shapes.values() if shape} - {1}) > 1:
        raise ValueError(f"quotas and premiums differ in their number of tiers: {sorted(counts)}.")


def first(mask: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(k) for k in np.unravel_index(np.argmax(mask), np.shape(mask)))


def game_name(index: tuple[int, ...]) -> str:
    """How a message names the game at `index` of a batch."""
    return f"game {index[0] if len(index) == 1 else index}" if index else "the game"


def require(name: str, values: np.ndarray, allowed: np.ndarray, wanted: str) -> None:
    """Raise, naming the first entry of `values` that is not `allowed`."""
    if not np.all(allowed):
        index = first(~allowed)
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{name} must be {wanted}, but {place} is {values[index]!s}.")


def check_values(fields: Fields) -> None:
    """Raise `ValueError` with the field, the index and the value of the first fault."""
    host = {name: np.asarray(jax.device_get(value)) for name, value in fields.items()}
    for name, values in host.items():
        allowed, wanted = _RULES[name]
        require(name, values, allowed(values), wanted)
    low, high = np.broadcast_arrays(host["r_min"], host["r_max"])
    with np.errstate(over="ignore"):
        total, width = host["demands"].sum(axis=-1), high - low
    if not np.all(fine := usable(width)):
        at = first(~fine)
        apart = f"The corridor needs a width that {width.dtype} can compute with"
        rule = apart if low[at] < high[at] else "r_min must be below r_max"
        raise ValueError(
            f"{rule}, but {game_name(at)} has r_min={low[at]!s} and "
            f"r_max={high[at]!s}." + (" Are they swapped?" if low[at] > high[at] else "")
        )
    if not np.all(fine := usable(total)):
        at = first(~fine)
        raise ValueError(
            f"demands must have a positive total that {total.dtype} can hold, but "
            f"{game_name(at)} has a total demand of {total[at]!s}."
        )
    if "stigma" in host:
        _check_stigma(np.atleast_1d(host["stigma"]), width[..., None])
    if "quotas" in host:
        _check_tiers(tiers_of(host["budgets"], host["quotas"], host["premiums"]))


def _check_stigma(stigma: np.ndarray, width: np.ndarray) -> None:
    stigma, width = np.broadcast_arrays(stigma, width)
    if np.any(faulty := stigma <= -width):
        at = first(faulty)
        raise ValueError(
            f"stigma must leave a borrower's highest rate above the floor, but borrower {at[-1]} "
            f"of {game_name(at[:-1])} has {stigma[at]!s} in a corridor that is {width[at]:g} wide."
        )


def _check_tiers(tiers: list[Tier]) -> None:
    for index, tier in enumerate(tiers):
        if not np.any(tier.rises):
            continue
        at = first(tier.rises)
        rise = f"{tier.premium[at]!s} in its tier {index}"
        if tier is tiers[-1]:
            rise = "zero beyond its quotas. For a floor of its own, make its last quota inf"
        raise ValueError(
            "premiums must not rise along the tiers that a budget reaches, because the game could "
            f"then have several equilibria. But lender {at[-1]} of {game_name(at[:-1])} goes from "
            f"{tier.most[at]!s} to {rise}."
        )


def usable(scale: A) -> A:
    """Whether dividing by `scale`, and by its inverse, stays clear of overflow."""
    tiny = float(np.finfo(scale.dtype).tiny)
    return (scale > 4 * tiny) & (scale < 0.25 / tiny)


def faults_as_nan(name: str, values: Array) -> Array:
    """The values of a field, with NaN for those that break its rule."""
    return jnp.where(_RULES[name][0](values), values, jnp.nan)


def is_valid(fields: Mapping[str, Array]) -> Bool[Array, ""]:
    """Whether one game passes the rules of `check_values`. This works inside `jit`."""
    valid = usable(fields["r_max"] - fields["r_min"]) & usable(total(fields["demands"]))
    for name, values in fields.items():
        faults = (~_RULES[name][0](values)).astype(values.dtype)
        if values.ndim == 2:
            faults = Dense(*values.shape).by_borrower(faults)
        valid &= (total(faults) if values.ndim else faults) == 0
    if "stigma" in fields:
        valid &= jnp.all(fields["stigma"] > fields["r_min"] - fields["r_max"])
    if "quotas" in fields:
        tiers = tiers_of(fields["budgets"], fields["quotas"], fields["premiums"])
        valid &= ~jnp.any(reduce(jnp.logical_or, (tier.rises for tier in tiers)))
    return valid
