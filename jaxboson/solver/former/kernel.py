"""The one kernel: a sparse matrix, stored as a fixed number of slots per row, times a vector."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxboson.numerics import Array, take


class Sparse(NamedTuple):
    """Row i holds `weight[s, i]` in the column `source[s, i]`, for each slot s. While lowering, −1 is no column.

    The core also takes two shorter forms of the source, which it reads faster: `banded` and `separated`.
    """

    source: Array
    weight: Array


def apply(matrix: Sparse, y: Array, factors: Array | None = None) -> Array:
    """matrix @ y, for y of shape [D, ..., P] and weights [slots, D, P], with each slot times its [slots, P] factor."""
    inner = tuple(range(2, y.ndim))
    weights = jnp.expand_dims(matrix.weight, inner)
    if matrix.source.ndim == 1:
        padded = jnp.pad(y, [(len(y) // 2, len(y) // 2)] + [(0, 0)] * (y.ndim - 1))
        read = functools.partial(lax.dynamic_slice_in_dim, padded, slice_size=len(y), allow_negative_indices=False)
        bands = map(scale, weights, map(read, matrix.source))
        return functools.reduce(jnp.add, bands if factors is None else map(jnp.multiply, factors, bands))
    terms = scale(weights, _gather(y, matrix.source))
    return (terms if factors is None else jnp.expand_dims(factors, (1, *inner)) * terms).sum(0)


def apply_to_entries(matrix: Sparse, rho: Array) -> Array:
    """The same on the row of all entries of a [D, D, orders, P] matrix."""
    if matrix.source.ndim == 2:
        return apply(matrix, rho.reshape(-1, rho.shape[-1])).reshape(rho.shape)
    moved = (_gather(_gather(rho, rows), (slice(None), columns)) for rows, columns in matrix.source)
    return functools.reduce(
        jnp.add, map(scale, matrix.weight.reshape(-1, *rho.shape[:-1], matrix.weight.shape[-1]), moved)
    )


def banded(source: np.ndarray) -> np.ndarray | None:
    """[slots]: where each slot's slice starts, if each lies on one diagonal, as a monomial does in a product basis."""
    size, last = source.shape[1], source.argmax(1)
    distance = (source.max(1) - last) * (source.max(1) >= 0)
    on_diagonal = ((source < 0) | (source == distance[:, None] + np.arange(size))).all()
    return (distance + size // 2).astype(np.int32) if on_diagonal and abs(distance).max() <= size // 2 else None


def separated(source: np.ndarray, size: int) -> np.ndarray:
    """[slots, 2, D]: each slot's rows and its columns, for slots that move the two apart, as LρL† does."""
    places = source.reshape(-1, size, size)
    return np.stack([places.max(2) // size, places.max(1) % size], 1)


def _gather(y: Array, index: Any) -> Array:
    return y.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
