"""The one kernel: a sparse matrix, stored as a fixed number of slots per row, times vectors."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Inexact

_UNROLLED = 24

einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
"""Every contraction goes through this: accelerators otherwise round to TF32 or bfloat16."""


@jax.tree_util.register_static
class Offsets(tuple[int, ...]):
    """Sources at a fixed distance from their row, as each monomial's are in a product basis.

    They are read as slices, which for one or two vectors is over twice as fast as a gather.
    """


class Sparse(NamedTuple):
    """Row i holds `weight[s, i]` in the column `source[s, i]`, or i + `source[s]`, for each slot s."""

    source: Any
    weight: Inexact[Array, "slots D"]


def pack(rows: np.ndarray, size: int, *columns: np.ndarray) -> list[np.ndarray]:
    """Deals a matrix's entries into slots: each of `columns` becomes [slots, size], padded with 0."""
    order = np.argsort(rows, kind="stable")
    filled = np.bincount(rows, minlength=size)
    slot = np.arange(len(rows)) - (np.cumsum(filled) - filled)[rows[order]]
    packed = [np.zeros((filled.max(initial=0), size), column.dtype) for column in columns]
    for table, column in zip(packed, columns, strict=True):
        table[slot, rows[order]] = column[order]
    return packed


def apply(
    matrix: Sparse, vectors: Complex[Array, "D B"], factors: Complex[Array, " slots"] | None = None
) -> Complex[Array, "D B"]:
    """matrix @ vectors, with each slot times its factor. The batch stays the minor axis."""

    def slot(read: Callable[..., Array], columns: Array, source: Any, weight: Array, factor: Array | None) -> Array:
        term = jax.vmap(lambda vector: scale(weight, read(vector, source)), in_axes=1, out_axes=1)(columns)
        return term if factor is None else factor * term

    if not isinstance(matrix.source, Offsets):
        return sum_slots(functools.partial(slot, take, vectors), (*matrix, factors), vectors)
    margin = max(map(abs, matrix.source), default=0)
    padded = lax.pad(vectors, np.zeros((), vectors.dtype), [(margin, margin, 0), (0, 0, 0)])

    def sliced(vector: Array, offset: int) -> Array:
        return vector[margin + offset : margin + offset + len(vectors)]

    each = [None] * len(matrix.source) if factors is None else factors
    return sum(map(functools.partial(slot, sliced, padded), *matrix, each), jnp.zeros_like(vectors))


def sum_slots(term: Callable[..., Array], tables: tuple[Any, ...], like: Array) -> Array:
    """Σ_s term(*tables[s]). A few slots fuse into one loop; many are scanned, to keep compiling quick."""

    def unrolled(part: tuple[Any, ...]) -> Array:
        terms = [term(*jax.tree.map(operator.itemgetter(s), part)) for s in range(len(part[0]))]
        return functools.reduce(operator.add, terms) if terms else jnp.zeros_like(like)

    slots = len(tables[0])
    if slots <= _UNROLLED:
        return unrolled(tables)
    groups = -(-slots // _UNROLLED)
    size = -(-slots // groups)

    def grouped(table: Array) -> Array:
        padded = jnp.pad(table, [(0, groups * size - slots)] + [(0, 0)] * (table.ndim - 1))
        return padded.reshape(groups, size, *table.shape[1:])

    parts = jax.tree.map(grouped, tables)
    return lax.scan(lambda total, part: (total + unrolled(part), None), jnp.zeros_like(like), parts)[0]


def take(array: Array, index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scale(factor: Array, z: Array) -> Array:
    """factor·z, at half the arithmetic where the factor is real."""
    return factor * z if jnp.iscomplexobj(factor) else lax.complex(factor * z.real, factor * z.imag)


def squared(z: Array) -> Array:
    """|z|², with a derivative at 0."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def apart(go: Array, function: Callable[[], Any], like: Any) -> Any:
    """function(), stored before anything reads it. `go` is true, but only at run time.

    XLA otherwise fuses one gather into the next and computes the first many times over. On a CPU
    `optimization_barrier` does not stop that; a conditional does.
    """
    return lax.cond(go, function, lambda: jax.tree.map(jnp.zeros_like, like))
