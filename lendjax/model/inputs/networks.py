"""Move frictions between matrices, SciPy's sparse matrices and lists of links."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lendjax.arrays.indexing import ranks_of
from lendjax.arrays.tracing import is_traced
from lendjax.model.checks import FRICTIONS
from lendjax.model.links import Links, codes, decoded

Frictions: TypeAlias = Mapping[str, Array | np.ndarray]


def library(values: object) -> ModuleType:
    """NumPy for concrete values, since it handles any number of shapes without compiling."""
    return jnp if is_traced(values) else np


def is_scipy(value: object) -> bool:
    return hasattr(value, "tocoo")


def from_scipy(
    given: dict, links: Links | None, size: tuple[int, int]
) -> tuple[dict, Links | None]:
    """Replace the SciPy matrices in `given` by arrays. Also returns the links.

    If no links were given, a SciPy matrix of `limits` supplies them.
    """
    given = dict(given)
    for name in ("limits", "costs"):
        if not is_scipy(given.get(name)):
            continue
        matrix = given[name].tocoo(copy=True)
        if matrix.shape != size:
            raise ValueError(
                f"{name} is a sparse matrix of shape {matrix.shape}, but there are {size[0]} "
                f"lenders and {size[1]} borrowers."
            )
        matrix.sum_duplicates()
        stored = codes(matrix.row, matrix.col)
        order = np.argsort(stored)
        if links is None and name == "limits":
            links = decoded(stored[order])
        if links is None:
            given[name] = matrix.toarray()  # costs alone close no pair
            continue
        wanted = codes(links.lenders, links.borrowers)
        at = np.searchsorted(stored[order], wanted)
        values = np.append(matrix.data[order], np.zeros(1, matrix.dtype))
        given[name] = values[np.where(np.append(stored[order], -1)[at] == wanted, at, -1)]
    return given, links


def open_links(limits: Array | None, size: tuple[int, int]) -> Links:
    """The pairs whose limit is positive in some game of the batch."""
    if is_traced(limits):
        raise ValueError("The links follow from the limits' values, so call sparse() outside jit.")
    matrix = np.atleast_2d(1 if limits is None else jax.device_get(limits)) > 0
    return Links(*np.nonzero(np.broadcast_to(matrix.any(tuple(range(matrix.ndim - 2))), size)))


def at_links(matrix: Array, links: Links, size: tuple[int, int]) -> Array:
    xp = library(matrix)
    whole = xp.broadcast_to(xp.asarray(matrix), (*matrix.shape[:-2], *size))
    return whole[..., links.lenders, links.borrowers]


def scattered(values: Array | np.ndarray, places: np.ndarray, count: int) -> Array | np.ndarray:
    """`count` zeros along the last axis, with `values` at `places`."""
    shape = (*np.shape(values)[:-1], count)
    if is_traced(values):
        return jnp.zeros(shape, values.dtype).at[..., places].set(values)
    result = np.zeros(shape, values.dtype)
    result[..., places] = values
    return result


def summed(values: Array | np.ndarray, places: np.ndarray, count: int) -> Array | np.ndarray:
    """Like `scattered`, but values that share a place add up."""
    totals = library(values).zeros((*values.shape[:-1], count), values.dtype)
    if is_traced(values):
        return totals.at[..., places].add(values)
    np.add.at(totals, (..., places), np.asarray(values))  # type: ignore[arg-type]
    return totals


def as_matrices(frictions: Frictions, links: Links, size: tuple[int, int]) -> dict:
    """Matrices in which the pairs that are no link have a limit of zero."""
    places = links.lenders * size[1] + links.borrowers
    flat = {name: scattered(v, places, size[0] * size[1]) for name, v in frictions.items()}
    return {name: v.reshape(*v.shape[:-1], *size) for name, v in flat.items() if name in FRICTIONS}


def union(networks: Sequence[Links]) -> tuple[Links, list[np.ndarray]]:
    """The links of all networks together, and the index of each network's links among them."""
    own = [codes(links.lenders, links.borrowers) for links in networks]
    pairs, ranks = np.concatenate(own), np.concatenate(list(map(occurrences, own)))
    firsts, places = _distinct(_distinct(pairs)[1] * (ranks.max(initial=0) + 1) + ranks)
    return decoded(pairs[firsts]), np.split(places, np.cumsum(list(map(len, networks)))[:-1])


def by_pair(loans: np.ndarray, links: Links | None) -> tuple[np.ndarray, Links | None]:
    """One loan for each pair, which is the sum over its lines, and the links of those pairs."""
    if links is None or not links.several_lines:
        return loans, links
    pairs = codes(links.lenders, links.borrowers)
    firsts, places = _distinct(pairs)
    return np.asarray(summed(loans, places, firsts.size)), decoded(pairs[firsts])


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct value first stands, in that order, and each entry's index among them."""
    _, firsts, inverse = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[inverse]


def occurrences(values: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same value as each."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ranks_of(inverse, counts)
