"""Risken's matrix continued fraction: a direct solve of the master equation's steady state.

Sort the entries of ρ by the ket's excitations less the bra's. A drive changes that number by little, so 𝓛 is block
tridiagonal: L_j·ρ_(j−1) + A_j·ρ_j + U_j·ρ_(j+1) = y_j. From the last block down, ρ_j = S_j·ρ_(j−1) + t_j, with
S_j = −M⁻¹·L_j, t_j = M⁻¹·(y_j − U_j·t_(j+1)) and M = A_j + U_j·S_(j+1). The blocks below 0 are the adjoints of those
above 0 in the adjoint equation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Int

from jaxboson.numerics import Array, dot, pad
from jaxboson.solver.kernel import gather, pack, scale
from jaxboson.solver.layout import COMPILING, usual_size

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
        size, charge = len(excitations), (excitations[:, None] - excitations).ravel()
        width = max(abs(charge[sources] - charge)[sources >= 0].max(initial=0), 1)
        block = np.sign(charge) * -((width // 2 - abs(charge)) // width)
        (upper,), adjoint = np.nonzero(block >= 0), np.arange(size**2).reshape(size, -1).T.ravel()
        entries = np.append(upper, -1)[pack(block[upper], max(block.max(), 1) + 1).T]
        place = np.zeros(size**2, int)
        place[entries[entries >= 0]] = np.nonzero(entries >= 0)[1]
        place = np.where(block < 0, place[adjoint], place)
        if len(entries) * entries.shape[1] ** 3 > 50 * COMPILING:
            counts, runs = (entries >= 0).sum(1), np.array_split(np.arange(1, len(entries)), _STAGES)
            stages = [entries[run, : counts[run[0] - 1 :].max()] for run in runs if len(run)]
        else:
            shape = [usual_size(max(n, least)) for n, least in zip(entries.shape, (6, 32), strict=True)]
            entries = pad(entries + 1, shape if rows > size**2 + 1 else entries.shape) - 1
            stages = [entries[1:]]
        mirror = np.where(entries[0] < 0, np.arange(entries.shape[1]), place[adjoint[entries[0]]])
        tables = entries[0] % rows, mirror, tuple(s % rows for s in stages), pad(block, (rows,)), pad(place, (rows,))
        return cls(*jax.tree.map(lambda table: table.astype(np.int32), tables))


def solve(
    blocks: Blocks,
    source: Int[jax.Array, "slots entries"],
    weight: Complex[jax.Array, "slots entries"],
    column: Complex[jax.Array, " entries"],
    row: Complex[jax.Array, " entries"],
    sides: list[tuple[Complex[jax.Array, ""], Complex[jax.Array, "entries K"]]],
) -> Complex[jax.Array, "entries K"]:
    """Solves (𝓛 + shift + column·row)·ρ = y, where `column` and `row` are diagonal matrices.

    `sides` holds the shift with y, and then their adjoints unless those are the same.
    """
    generator = functools.partial(_parts, blocks, source, weight)
    downward = [_downward(generator, blocks.stages, *side) for side in sides]
    (_, same, upper), other = (generator(blocks.middle, *downward[k][0]) for k in (0, -1))

    def mirrored(part: jax.Array) -> jax.Array:
        return gather(part, blocks.mirror).conj()

    (shift, right), (column, row) = sides[0], (gather(part, blocks.middle) for part in (column, row))
    matrix = same + jnp.diag(jnp.full(len(same), shift)) + scale(column[:, None], row[None])
    matrix = matrix + upper[0] + gather(mirrored(other[2][0]), (slice(None), blocks.mirror))
    middle = jnp.linalg.solve(matrix, gather(right, blocks.middle) - upper[1] - mirrored(other[2][1]))
    found = [
        gather(_upward(start, stages), (abs(blocks.block), blocks.place))
        for start, (_, stages) in zip((middle, mirrored(middle)), downward, strict=False)
    ]
    return jnp.where(blocks.block[:, None] < 0, found[-1].conj(), found[0])


def _parts(blocks: Blocks, source: jax.Array, weight: jax.Array, entries: jax.Array, *above: jax.Array) -> Any:
    """L_j, A_j, and U_j times S and t of the block above."""
    columns, weights = (gather(table, (slice(None), entries)) for table in (source, weight))
    offset = gather(blocks.block, columns) - gather(blocks.block, entries)[None]
    place, own = gather(blocks.place, columns) % len(entries), jnp.arange(len(entries), dtype=np.int32)[None]
    padding = jnp.diag(jnp.where(entries == len(blocks.block) - 1, 1, 0).astype(weight.dtype))
    lower, same = (jnp.zeros_like(padding).at[own, place].add(jnp.where(offset == k, weights, 0)) for k in (-1, 0))
    upper = [(jnp.where(offset == 1, weights, 0)[..., None] * gather(part, place)).sum(0) for part in above]
    return lower, same + padding, upper


def _downward(generator: Callable[..., Any], stages: tuple[Array, ...], shift: jax.Array, right: jax.Array) -> Any:
    """S and t of block 1, and those of all blocks by stage."""

    def fraction(above: Any, entries: jax.Array) -> tuple[Any, Any]:
        (lower, same, upper), size = generator(entries, *above), len(entries)
        matrix = same + upper[0] + jnp.diag(jnp.full(size, shift))
        both = jnp.linalg.solve(matrix, jnp.concatenate([-lower, gather(right, entries) - upper[1]], 1))
        return ((both[:, :size], both[:, size:]),) * 2

    above, found = (jnp.zeros((1, 1), right.dtype), jnp.zeros_like(right[:1])), list[Any]()
    for stage in reversed(stages):
        above = pad(above[0], stage.shape[1:] * 2), pad(above[1], (stage.shape[1], right.shape[1]))
        above, kept = lax.scan(fraction, above, stage, reverse=True)
        found.insert(0, kept)
    return above, found


def _upward(middle: jax.Array, stages: list[Any]) -> Complex[jax.Array, "blocks B K"]:
    rho = [middle[None]]
    for s, t in stages:
        found = lax.scan(lambda below, st: (dot(st[0], below) + st[1],) * 2, rho[-1][-1, : s.shape[1]], (s, t))[1]
        rho.append(pad(found, (len(found), *middle.shape)))
    return jnp.concatenate(rho)
