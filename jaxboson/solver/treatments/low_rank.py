"""ρ = V·V†, with a few columns in V. They follow H, and in the middle of each slice of steps the dissipator acts.

That is Strang's splitting. Each jump L is first shifted by its mean α, which leaves the equation as it is:
𝒟[ρ] = Aρ + ρA† + Σ (L − α)ρ(L − α)†, with A = Σ (α*L − ½L†L − ½|α|²). A coherent state then never jumps.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

from jaxboson.numerics import Array, dagger, dot, frozen, namespace, pad, squared
from jaxboson.solver.evolution import STEP_OPERATIONS, entry_operations
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import Sparse, apply, scale
from jaxboson.solver.layout import Backend, Layout
from jaxboson.solver.occupancy import Occupancy, WithSignal, apart
from jaxboson.solver.probe import Probe
from jaxboson.solver.program import Integrand, Node
from jaxboson.solver.rk4 import State
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments import base
from jaxboson.solver.treatments.base import COPIES, Losses, Lowered, Solution, Treatment
from jaxboson.trees import changed, pytree, static

STEPS_PER_SLICE = 24
"""On a first grid."""


@pytree
class Dissipator:
    """The integrand that applies it. The state's columns are the kets of one column of V after another."""

    jumps: Sparse
    """All L, one below the other."""
    rates: Float[Array, "P C"]
    loss: Sparse
    """Σ rate·L†L"""
    along: Integrand
    """Another one, which sees the state on either side."""
    shape: tuple[int, int, int] = static()
    """The rank, the groups of kets, and the members of each. Every group has a V of its own."""

    def on_device(self, layout: Layout) -> "Dissipator":
        fit = layout.fit
        jumps, loss = (Sparse(fit(m.source.clip(0), "0 0"), fit(m.weight, "P 0 0")) for m in (self.jumps, self.loss))
        return changed(self, jumps=jumps, loss=loss, rates=fit(self.rates, "P 0"), along=self.along.on_device(layout))

    def totals(self, y: Array) -> tuple[Float[Array, " P"], Any]:
        """The weight that was thrown away, and those of the other integrand."""
        return np.zeros(y.shape[-1], y.real.dtype), self.along.totals(y)

    def __call__(self, y: State, totals: Any, node: Node) -> tuple[State, Any]:
        half = node._replace(weight=node.weight / 2)
        v, discarded = self._dissipate(y[:, : np.prod(self.shape)].reshape(len(y), *self.shape, -1), node.weight)
        after = pad(v.reshape(len(y), -1, y.shape[-1]), y.shape)
        return after, (totals[0] + discarded, self.along(after, self.along(y, totals[1], half)[1], half)[1])

    def _dissipate(self, v: Complex[jax.Array, "D r G m P"], dt: Float[jax.Array, " P"]) -> tuple[jax.Array, jax.Array]:
        dt, rates = jnp.expand_dims(dt, range(4)), jnp.expand_dims(self.rates, range(1, 5))
        trace = _trace(v)

        def jumped(v: jax.Array) -> Complex[jax.Array, "C D r G m P"]:
            return apply(self.jumps, v).reshape(-1, *v.shape)

        mean = frozen(scale(1 / trace[None], (v.conj()[None] * jumped(v)).sum((1, 2, 4), keepdims=True)))

        def drift(v: jax.Array) -> jax.Array:
            """exp(A·dt/2)·v, by Horner's rule."""

            def term(u: jax.Array, share: Array) -> tuple[jax.Array, None]:
                shifted = scale(rates, mean.conj() * (jumped(u) - mean * u[None] / 2)).sum(0)
                return v + scale(share * dt / 2, shifted - apply(self.loss, u) / 2), None

            return lax.scan(term, v, 1 / np.arange(4, 0, -1, dtype=dt.dtype))[0]

        start = drift(v)

        def jump(u: jax.Array, share: Array) -> tuple[jax.Array, jax.Array]:
            columns = jnp.concatenate([start[None], jumped(u) - mean * u[None]])
            weights = jnp.pad(share * dt[None] * rates, [(1, 0)] + [(0, 0)] * 5, constant_values=1)
            kept = _truncated(columns, weights)
            return kept, (weights * squared(columns)).sum((0, 1, 2, 3, 4)) - squared(kept).sum((0, 1, 2, 3))

        # exp(J·dt) = 1 + J·dt·(1 + J·dt/2 + …)
        v, discarded = lax.scan(jump, start, np.array([1 / 2, 1], dt.dtype))
        v = drift(v)
        return scale(jnp.sqrt(trace / _trace(v)), v), discarded[1]


def _trace(v: Complex[jax.Array, "D r G m P"]) -> Float[jax.Array, "1 1 G 1 P"]:
    return squared(v).sum((0, 1, 3), keepdims=True) + 1e-30


def _truncated(
    columns: Complex[jax.Array, "K D r G m P"], weights: Float[jax.Array, "K 1 1 1 1 P"]
) -> Complex[jax.Array, "D r G m P"]:
    """V for the r largest eigenvalues of ρ = Σ weight·column·column†.

    A randomised SVD finds their eigenvectors U, and V·V† = ρU·(U†ρU)⁻¹·U†ρ is Nyström's approximation. That is exact
    for any U at this rank, so U needs no derivative, and equal eigenvalues do no harm.
    """
    _, size, rank, groups, members, points = columns.shape
    m = columns.transpose(5, 3, 1, 4, 0, 2).reshape(points, groups, size * members, -1)
    weights = jnp.repeat(weights.reshape(len(weights), -1), rank, 0).T[:, None, None]
    factor = frozen(scale(jnp.sqrt(weights.clip(0)), m))
    mixing = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 1, m.shape[3] - rank, rank))).astype(m.dtype)
    span = jnp.linalg.qr(jnp.concatenate([factor[..., :rank], dot(factor[..., rank:], mixing)], 3))[0]
    u, sizes = (part[..., :rank] for part in jnp.linalg.svd(dot(dagger(span), factor), full_matrices=False)[:2])
    filled = sizes > 100 * float(np.finfo(sizes.dtype).eps) * sizes[..., :1]
    overlaps = dot(dagger(scale(jnp.where(filled, 1 / sizes, 0)[:, :, None], dot(span, u))), m)
    weighted, empty = scale(weights, overlaps), ~filled[:, :, None] & np.eye(rank, dtype=bool)[None, None]
    root = jnp.linalg.cholesky(jnp.where(empty, 1, dot(weighted, dagger(overlaps))))
    v = dagger(solve_triangular(root, dot(weighted, dagger(m)), lower=True))
    return v.reshape(points, groups, size, members, rank).transpose(2, 4, 1, 3, 0)


@dataclasses.dataclass(frozen=True)
class LowRank(Treatment):
    name = "low-rank"
    rank: int = 4
    slices: tuple[int, ...] = ()
    """How many each piece has."""

    def facing(self, probe: Probe) -> Probe:
        return probe

    def suited(self, grid: Grid) -> Grid:
        return grid.with_counts(np.maximum(grid.counts, 2 * np.array(self.slices) * (grid.counts > 0))).even()

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, channels, size = lowered.probe, lowered.channels, lowered.basis.size
        kets, groups = probe.kets(np.arange(probe.count)), probe.count // probe.members
        members, weight = probe.members if probe.paired else 1, base.norm(kets) ** 2
        rank = min(self.rank, size * members)
        along = WithSignal.of(Occupancy(False), probe.signal(rank * groups, None))
        found = base.evolve_probe(
            *(lowered.lossless, probe, grid, backend, pad(kets, (len(kets), size, rank * probe.count)), probe.kick),
            readers=(probe.ket_reader(np.tile(np.arange(groups), rank)),),
            integrand=Dissipator(
                channels.stacked(),
                channels.rates,
                channels.loss_matrix(),
                along,
                (rank, probe.count // members, members),
            ),
            slices=np.array(self.slices),
        )
        discarded, (occupancy, energy) = found.totals[0], apart(found.totals[1])
        outputs = probe.finish_with(probe.collect(found.readings[0]), energy)
        return Solution(
            outputs, _projections(found.final) / weight, occupancy / weight, discarded=discarded / weight[:, 0]
        )

    def error(self, losses: Losses | None, correction: Any) -> Array:
        """Given what the weight that was thrown away typically does to a value. What is kept is raised to fill in."""
        return 1.5 * correction

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        entries = sizes.states * probe.count * self.rank
        dissipating = entries * (sizes.channels + 1) * (12 + 4 * self.rank) + 40 * STEP_OPERATIONS
        return entries * entry_operations(sizes.slots) + dissipating / STEPS_PER_SLICE

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states * probe.count * self.rank * (COPIES + 4 * sizes.channels)


def _projections(v: Complex[Array, "P D B"]) -> Complex[Array, "P 4"]:
    """Those of V·V†, since V itself is known only up to a rotation."""
    if namespace(v) is not np:
        return np.zeros((1, 4))
    rows = base.row_phases(v.shape[1]) @ v
    return (rows * np.roll(rows, 1, 1).conj()).sum(2)
