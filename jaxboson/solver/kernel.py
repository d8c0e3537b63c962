"""The one kernel: a sparse matrix, stored as a fixed number of slots per row (the ELL format), times a state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Inexact, Int

from jaxboson.numerics import Array, dot, join, namespace, take

UNROLLED = 24
"""Bands and jumps are compiled one by one, which is slow for more than this."""
BANDED = range(4, UNROLLED + 1)
"""Fewer bands do not repay the padded copy that they are read from."""


class Sparse(NamedTuple):
    """Row i holds `weight[s, i]` in the column `source[s, i]`, for each slot s. On the host, −1 is no column.

    The axis P of points comes first on the host, and last on the device. There the source may be `banded`.
    """

    source: Int[Array, "slots D"]
    weight: Inexact[Array, "P slots D"]


class Sandwich(NamedTuple):
    """Σ rate·LρL† as Σ_k weight[k, i, j]·ρ[rows[k, i], columns[k, j]]. Jumps that move ρ alike share one k."""

    rows: Int[Array, "k D"]
    columns: Int[Array, "k D"]
    weight: Inexact[Array, "P k D D"]


def apply(
    matrix: Sparse, y: Complex[jax.Array, "D ... P"], factors: Complex[jax.Array, "slots _"] | None = None
) -> Complex[jax.Array, "rows ... P"]:
    """matrix @ y, with each slot times its factor. The last axis is that of the points."""
    inner = tuple(range(2, y.ndim))
    weights = jnp.expand_dims(matrix.weight, inner)
    factors = None if factors is None else jnp.expand_dims(factors, (1, *inner))
    if matrix.source.ndim == 1:
        padded = jnp.pad(y, [(len(y) // 2, len(y) // 2)] + [(0, 0)] * (y.ndim - 1))
        read = functools.partial(lax.dynamic_slice_in_dim, padded, slice_size=len(y), allow_negative_indices=False)
        bands = map(scale, weights, map(read, matrix.source))
        return functools.reduce(jnp.add, bands if factors is None else map(jnp.multiply, factors, bands))
    terms = scale(weights, gather(y, matrix.source))
    return (terms if factors is None else factors * terms).sum(0)


def apply_sandwich(jumps: Sandwich, rho: Complex[jax.Array, "D D P"]) -> Complex[jax.Array, "D D P"]:
    """It gathers rows and then columns, since one flat gather does not vectorise."""

    def add(total: jax.Array, jump: Sandwich) -> tuple[jax.Array, None]:
        return total + scale(jump.weight, gather(gather(rho, jump.rows), (slice(None), jump.columns))), None

    return lax.scan(add, jnp.zeros_like(rho), jumps, unroll=UNROLLED)[0]


def product(left: Complex[Array, "... i k _"], right: Complex[Array, "... k j _"]) -> Complex[Array, "... i j P"]:
    """A dense matrix product at each point. Many small ones are faster side by side than one after another."""
    if max(left.shape[-1], right.shape[-1]) > 32 >= left.shape[-2] and namespace(left, right) is jnp:
        return (left[..., None, :] * right[..., None, :, :, :]).sum(-3)
    xp = namespace(left, right)
    return xp.moveaxis(dot(xp.moveaxis(left, -1, 0), xp.moveaxis(right, -1, 0)), 0, -1)


def gather(y: Array, index: Any) -> jax.Array:
    return jnp.asarray(y).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scale(factor: Array, z: Array) -> jax.Array:
    """factor·z, at half the arithmetic where the factor is real."""
    return factor * z if jnp.iscomplexobj(factor) else lax.complex(factor * z.real, factor * z.imag)


def banded(source: Int[np.ndarray, "slots D"]) -> Int[np.ndarray, " slots"] | None:
    """Where each slot's slice starts, if each lies on one diagonal, as a monomial does in a product basis."""
    size, last = source.shape[1], source.argmax(1)
    distance = (source.max(1) - last) * (source.max(1) >= 0)
    on_diagonal = ((source < 0) | (source == distance[:, None] + np.arange(size))).all()
    return (distance + size // 2).astype(np.int32) if on_diagonal and abs(distance).max() <= size // 2 else None


def pack(rows: np.ndarray, size: int) -> Int[np.ndarray, "slots size"]:
    """Deals entries, given by their rows, into slots. Each place holds an entry's number, or −1."""
    order = np.argsort(rows, kind="stable")
    filled = np.bincount(rows, minlength=size)
    slot = np.arange(len(rows)) - (np.cumsum(filled) - filled)[rows[order]]
    entry = np.full((filled.max(initial=0), size), -1, np.int32)
    entry[slot, rows[order]] = order
    return entry


def dealt(values: np.ndarray, entry: np.ndarray, blank: int = 0) -> np.ndarray:
    """The entries' values in the places that `pack` gave them."""
    return np.append(values, np.array(blank, values.dtype))[entry]


def beside(*matrices: Sparse) -> Sparse:
    """The sum, with the slots of all."""
    return Sparse(np.concatenate([m.source for m in matrices]), join([m.weight for m in matrices]))


def rearranged(matrix: Sparse, rows: np.ndarray, columns: np.ndarray, size: int, keep_slots: bool = False) -> Sparse:
    """The matrix with each entry moved to its [slots, D] row and column, or dropped where either is −1."""
    slot, row = np.nonzero((matrix.source >= 0) & (rows >= 0) & (columns >= 0))
    rows, columns = (np.broadcast_to(index, matrix.source.shape)[slot, row] for index in (rows, columns))
    if keep_slots:
        entry = np.full((len(matrix.source), size), -1)
        entry[slot, rows] = np.arange(len(row))
    else:
        entry = pack(rows, size)
    flat = matrix.weight.reshape(len(matrix.weight), matrix.source.size)
    weight = take(flat, dealt(slot * matrix.source.shape[1] + row, entry)) * (entry >= 0)[None]
    return Sparse(dealt(columns, entry, -1), weight)


def transposed(matrix: Sparse, keep_slots: bool = False) -> Sparse:
    """Slots can be kept where none holds a column twice."""
    size = matrix.source.shape[1]
    return rearranged(matrix, matrix.source, np.arange(size), size, keep_slots)


def transposed_sandwich(jumps: Sandwich) -> Sandwich:
    rows, columns = (transposed(Sparse(index, np.ones((1, *index.shape))), True).source for index in jumps[:2])
    kept, k = (rows >= 0)[:, :, None] & (columns >= 0)[:, None], np.arange(len(rows))[:, None, None]
    return Sandwich(rows, columns, jumps.weight[:, k, rows[:, :, None], columns[:, None]] * kept[None])
