"""Risken's matrix continued fraction: a direct solve of the master equation's steady state.

Sort the entries of ρ by the ket's excitations less the bra's. A drive changes that number by little, so 𝓛 is block
tridiagonal: L_j·ρ_(j−1) + A_j·ρ_j + U_j·ρ_(j+1) = y_j. From the last block down, ρ_j = S_j·ρ_(j−1) + t_j, with
S_j = −M⁻¹·L_j, t_j = M⁻¹·(y_j − U_j·t_(j+1)) and M = A_j + U_j·S_(j+1). The blocks below 0 are the adjoints of those
above 0.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Int

from jaxboson.numerics import Array, dot, pad
from jaxboson.solver.device.kernel import gather, pack, scale
from jaxboson.solver.device.layout import COMPILING, usual_size

_LONG_SOLVE = 50 * COMPILING
_STAGES = 5
"""Blocks shrink as j grows. A long solve takes them in so many runs of one size each."""


class Blocks(NamedTuple):
    """Of the entries of ρ, which are numbered row by row. A last one, which is always 0, stands for none."""

    middle: Int[Array, " B"]
    """The entries of block 0."""
    mirror: Int[Array, " B"]
    """The place there of the adjoint of each."""
    stages: tuple[Int[Array, "_ _"], ...]
    """The entries of the blocks from 1 up."""
    block: Int[Array, " entries"]
    place: Int[Array, " entries"]
    """Within its block, or within that of its adjoint."""

    @classmethod
    def of(cls, excitations: np.ndarray, sources: Int[np.ndarray, "slots entries"], rows: int) -> "Blocks":
        """For a generator with these columns. With more `rows` than entries, a short solve's sizes are rounded up."""
        size = len(excitations)
        charge = (excitations[:, None] - excitations).ravel()
        # A block is as wide as the longest hop, so that only neighbours are coupled.
        width = max(abs(charge[sources] - charge)[sources >= 0].max(initial=0), 1)
        block = np.sign(charge) * -((width // 2 - abs(charge)) // width)
        (upper,) = np.nonzero(block >= 0)
        entries = np.append(upper, -1)[pack(block[upper], max(block.max(), 1) + 1).T]

        adjoint = np.arange(size**2).reshape(size, -1).T.ravel()
        place = np.zeros(size**2, int)
        place[entries[entries >= 0]] = np.nonzero(entries >= 0)[1]
        place = np.where(block < 0, place[adjoint], place)

        if len(entries) * entries.shape[1] ** 3 > _LONG_SOLVE:
            counts = (entries >= 0).sum(1)
            runs = np.array_split(np.arange(1, len(entries)), _STAGES)
            stages = [entries[run, : counts[run[0] - 1 :].max()] for run in runs if len(run)]
        else:
            if rows > size**2 + 1:
                shape = usual_size(max(len(entries), 6)), usual_size(max(entries.shape[1], 32))
                entries = pad(entries + 1, shape) - 1
            stages = [entries[1:]]

        middle = entries[0]
        found = cls(
            middle=middle % rows,
            mirror=np.where(middle < 0, np.arange(len(middle)), place[adjoint[middle]]),
            stages=tuple(stage % rows for stage in stages),
            block=pad(block, (rows,)),
            place=pad(place, (rows,)),
        )
        return jax.tree.map(lambda table: table.astype(np.int32), found)


def solve(
    blocks: Blocks,
    source: Int[jax.Array, "slots entries"],
    weight: Complex[jax.Array, "slots entries"],
    column: Complex[jax.Array, " entries"],
    row: Complex[jax.Array, " entries"],
    right: Complex[jax.Array, "entries K"],
) -> Complex[jax.Array, "entries K"]:
    """Solves (𝓛 + column·row)·ρ = y for Hermitian y, where `column` and `row` are diagonal matrices."""
    generator = functools.partial(_block_row, blocks, source, weight)
    downward = _downward(generator, blocks.stages, right)
    own = generator(blocks.middle, downward.first)

    def mirrored(part: jax.Array) -> jax.Array:
        return gather(part, blocks.mirror).conj()

    # Block 0 is fed from above, and through the adjoint from below.
    of_trace = scale(gather(column, blocks.middle)[:, None], gather(row, blocks.middle)[None])
    from_below = gather(mirrored(own.upper.s), (slice(None), blocks.mirror))
    matrix = own.same + of_trace + own.upper.s + from_below
    middle = jnp.linalg.solve(matrix, gather(right, blocks.middle) - own.upper.t - mirrored(own.upper.t))

    found = gather(_upward(middle, downward.stages), (abs(blocks.block), blocks.place))
    return jnp.where(blocks.block[:, None] < 0, found.conj(), found)


class _Fraction(NamedTuple):
    """ρ_j = s·ρ_(j−1) + t"""

    s: jax.Array
    t: jax.Array


class _BlockRow(NamedTuple):
    lower: jax.Array
    """L_j"""
    same: jax.Array
    """A_j"""
    upper: _Fraction
    """U_j times the fraction of the block above."""


class _Downward(NamedTuple):
    first: _Fraction
    """That of block 1."""
    stages: list[_Fraction]
    """Those of all blocks."""


def _block_row(blocks: Blocks, source: jax.Array, weight: jax.Array, entries: jax.Array, above: _Fraction) -> _BlockRow:
    columns = gather(source, (slice(None), entries))
    weights = gather(weight, (slice(None), entries))
    offset = gather(blocks.block, columns) - gather(blocks.block, entries)[None]
    place = gather(blocks.place, columns) % len(entries)
    rows = jnp.arange(len(entries), dtype=np.int32)[None]
    # A row that is padding gets a 1 on the diagonal, so that the block can be inverted.
    padding = jnp.diag(jnp.where(entries == len(blocks.block) - 1, 1, 0).astype(weight.dtype))

    def dense(wanted: int) -> jax.Array:
        return jnp.zeros_like(padding).at[rows, place].add(jnp.where(offset == wanted, weights, 0))

    def upper_times(part: jax.Array) -> jax.Array:
        return (jnp.where(offset == 1, weights, 0)[..., None] * gather(part, place)).sum(0)

    return _BlockRow(dense(-1), dense(0) + padding, _Fraction(*map(upper_times, above)))


def _downward(
    block_row: Callable[[jax.Array, _Fraction], _BlockRow], stages: tuple[Array, ...], right: Array
) -> _Downward:
    def fraction(above: _Fraction, entries: jax.Array) -> tuple[_Fraction, _Fraction]:
        lower, same, upper = block_row(entries, above)
        size = len(entries)
        matrix = same + upper.s
        both = jnp.linalg.solve(matrix, jnp.concatenate([-lower, gather(right, entries) - upper.t], 1))
        found = _Fraction(both[:, :size], both[:, size:])
        return found, found

    above = _Fraction(jnp.zeros((1, 1), right.dtype), jnp.zeros_like(right[:1]))
    found: list[_Fraction] = []
    for stage in reversed(stages):
        size = stage.shape[1]
        above = _Fraction(pad(above.s, (size, size)), pad(above.t, (size, right.shape[1])))
        above, of_stage = lax.scan(fraction, above, stage, reverse=True)
        found.insert(0, of_stage)
    return _Downward(above, found)


def _upward(middle: jax.Array, stages: list[_Fraction]) -> Complex[jax.Array, "blocks B K"]:
    def block(below: jax.Array, fraction: _Fraction) -> tuple[jax.Array, jax.Array]:
        found = dot(fraction.s, below) + fraction.t
        return found, found

    rho = [middle[None]]
    for stage in stages:
        _, found = lax.scan(block, rho[-1][-1, : stage.s.shape[1]], stage)
        rho.append(pad(found, (len(found), *middle.shape)))
    return jnp.concatenate(rho)
