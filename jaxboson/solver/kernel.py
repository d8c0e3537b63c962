"""The one kernel: a sparse matrix, stored as a fixed number of slots per row, times a vector."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxboson.numerics import Array, take


class Sparse(NamedTuple):
    """Row i holds `weight[s, i]` in the column `source[s, i]`, for each slot s. While lowering, −1 is no column."""

    source: Array
    weight: Array


def apply(matrix: Sparse, y: Array, factors: Array | None = None) -> Array:
    """matrix @ y, for y of shape [D, ..., P] and weights [slots, D, P], with each slot times its [slots, P] factor."""
    inner = tuple(range(2, y.ndim))
    gathered = y.at[matrix.source].get(mode="promise_in_bounds", wrap_negative_indices=False)
    terms = scale(jnp.expand_dims(matrix.weight, inner), gathered)
    return (terms if factors is None else jnp.expand_dims(factors, (1, *inner)) * terms).sum(0)


def scale(factor: Array, z: Array) -> Array:
    """factor·z, at half the arithmetic where the factor is real."""
    return factor * z if jnp.iscomplexobj(factor) else lax.complex(factor * z.real, factor * z.imag)


def pack(rows: np.ndarray, size: int) -> np.ndarray:
    """[slots, size]: deals entries, given by their rows, into slots. Each place holds an entry's number, or −1."""
    order = np.argsort(rows, kind="stable")
    filled = np.bincount(rows, minlength=size)
    slot = np.arange(len(rows)) - (np.cumsum(filled) - filled)[rows[order]]
    entry = np.full((filled.max(initial=0), size), -1, np.int32)
    entry[slot, rows[order]] = order
    return entry


def dealt(values: np.ndarray, entry: np.ndarray, blank: int = 0) -> np.ndarray:
    """The entries' values in the places that `pack` gave them."""
    return np.append(values, np.array(blank, values.dtype))[entry]


def transposed(matrix: Sparse, keep_slots: bool = False) -> Sparse:
    """For weights of shape [P, slots, D]. Slots can be kept where none holds a column twice."""
    slots, size = matrix.source.shape
    slot, row = np.nonzero(matrix.source >= 0)
    if keep_slots:
        entry = np.full((slots, size), -1)
        entry[slot, matrix.source[slot, row]] = np.arange(len(row))
    else:
        entry = pack(matrix.source[slot, row], size)
    flat = matrix.weight.reshape(len(matrix.weight), -1)
    return Sparse(dealt(row, entry, -1), take(flat, dealt(slot * size + row, entry)) * (entry >= 0))
