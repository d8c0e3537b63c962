"""Risken's matrix continued fraction: a direct solve of the master equation's steady state.

Sort the entries of ρ by the ket's excitations less the bra's. A drive changes that number by little, so 𝓛 is block
tridiagonal: L_j·ρ_(j−1) + A_j·ρ_j + U_j·ρ_(j+1) = 0. From the last block down, ρ_j = S_j·ρ_(j−1) with
S_j = −(A_j + U_j·S_(j+1))⁻¹·L_j. The blocks below 0 are the adjoints of those above.
"""

from typing import NamedTuple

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
    right: Complex[jax.Array, "entries K"],
) -> Complex[jax.Array, "entries K"]:
    """Solves (𝓛 + column·row)·ρ = right, where the last three are diagonal matrices."""

    def parts(entries: jax.Array, above: jax.Array) -> tuple[jax.Array, ...]:
        """L_j, A_j and U_j·S_(j+1)"""
        columns, weights = (gather(table, (slice(None), entries)) for table in (source, weight))
        offset = gather(blocks.block, columns) - gather(blocks.block, entries)[None]
        place, own = gather(blocks.place, columns) % len(entries), jnp.arange(len(entries), dtype=np.int32)[None]
        padding = jnp.diag(jnp.where(entries == len(blocks.block) - 1, 1, 0).astype(weight.dtype))
        lower, same = (jnp.zeros_like(above).at[own, place].add(jnp.where(offset == k, weights, 0)) for k in (-1, 0))
        return lower, same + padding, (jnp.where(offset == 1, weights, 0)[..., None] * gather(above, place)).sum(0)

    def fraction(above: jax.Array, entries: jax.Array) -> tuple[jax.Array, jax.Array]:
        lower, same, upper = parts(entries, above)
        ratio = -jnp.linalg.solve(same + upper, lower)
        return ratio, ratio

    first, ratios = jnp.zeros((1, 1), weight.dtype), list[jax.Array]()
    for stage in reversed(blocks.stages):
        first, found = lax.scan(fraction, pad(first, stage.shape[1:] * 2), stage, reverse=True)
        ratios.insert(0, found)
    _, same, upper = parts(blocks.middle, first)
    mirrored = gather(gather(upper, blocks.mirror), (slice(None), blocks.mirror)).conj()
    column, row, right = (gather(part, blocks.middle) for part in (column, row, right))
    rho = [jnp.linalg.solve(same + upper + mirrored + scale(column[:, None], row[None]), right)[None]]
    for ratio in ratios:
        found = lax.scan(lambda below, s: (dot(s, below),) * 2, rho[-1][-1, : ratio.shape[1]], ratio)[1]
        rho.append(pad(found, (len(found), *right.shape)))
    found = gather(jnp.concatenate(rho), (abs(blocks.block), blocks.place))
    return jnp.where(blocks.block[:, None] < 0, found.conj(), found)
