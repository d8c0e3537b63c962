"""ρ = V·V†, with a few columns in V. They follow H, and in the middle of each slice of steps the dissipator acts.

That is Strang's splitting. Each jump L is first shifted by its mean α, which leaves the equation as it is:
𝒟[ρ] = Aρ + ρA† + Σ (L − α)ρ(L − α)†, with A = Σ (α*L − ½L†L − ½|α|²). A coherent state then never jumps.
"""

import dataclasses
from typing import Any, NamedTuple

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

STEPS_PER_SLICE = 16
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

        def with_jumps(u: jax.Array, share: float) -> Mixture:
            weights = jnp.pad(share * dt[None] * rates, [(1, 0)] + [(0, 0)] * 5, constant_values=1)
            return Mixture.of(jnp.concatenate([start[None], jumped(u) - mean * u[None]]), weights)

        # exp(J·dt) = 1 + J·dt·(1 + J·dt/2 + …). The inner state is nearly the old one, whose span will do for it.
        inner = with_jumps(start, 1 / 2)
        outer = with_jumps(inner.within(*inner.first(v.shape[1])), 1)
        kept = outer.within(*outer.leading(v.shape[1]))
        v = drift(kept)
        return scale(jnp.sqrt(trace / _trace(v)), v), outer.trace() - squared(kept).sum((0, 1, 2, 3))


def _trace(v: Complex[jax.Array, "D r G m P"]) -> Float[jax.Array, "1 1 G 1 P"]:
    return squared(v).sum((0, 1, 3), keepdims=True) + 1e-30


class Mixture(NamedTuple):
    """ρ = Σ weight·column·column†, for each point and group."""

    columns: Complex[jax.Array, "P G rows K"]
    weights: Float[jax.Array, "P 1 1 K"]
    members: int

    @classmethod
    def of(cls, blocks: Complex[jax.Array, "C D r G m P"], weights: Float[jax.Array, "C 1 1 1 1 P"]) -> "Mixture":
        _, size, rank, groups, members, points = blocks.shape
        columns = blocks.transpose(5, 3, 1, 4, 0, 2).reshape(points, groups, size * members, -1)
        return cls(columns, jnp.repeat(weights.reshape(len(weights), -1), rank, 0).T[:, None, None], members)

    def trace(self) -> Float[jax.Array, " P"]:
        return (self.weights * squared(self.columns)).sum((1, 2, 3))

    def first(self, rank: int) -> tuple[Complex[jax.Array, "P G rows r"], Float[jax.Array, "P G r"]]:
        """The first columns, which are V's and so nearly orthogonal: their directions and their weights."""
        v = frozen(self.columns[..., :rank])
        sizes = squared(v).sum(2)
        return scale(lax.rsqrt(sizes + 1e-30)[:, :, None], v), sizes

    def leading(self, rank: int) -> tuple[Complex[jax.Array, "P G rows r"], Float[jax.Array, "P G r"]]:
        """The eigenvectors and eigenvalues, in the span of the first columns and of random sums of the others."""
        factor = frozen(scale(jnp.sqrt(self.weights.clip(0)), self.columns))
        phases = np.random.default_rng(0).random((1, 1, factor.shape[3] - rank, rank))
        sums = dot(factor[..., rank:], np.exp(2j * np.pi * phases).astype(factor.dtype))
        span = jnp.linalg.qr(jnp.concatenate([factor[..., :rank], sums], 3))[0]
        small = dot(dagger(span), factor)
        sizes, vectors = jnp.linalg.eigh(dot(small, dagger(small)))
        return dot(span, vectors[..., : -rank - 1 : -1]), sizes[..., : -rank - 1 : -1]

    def within(self, u: Complex[jax.Array, "P G rows r"], sizes: jax.Array) -> Complex[jax.Array, "D r G m P"]:
        """V, where V·V† = ρU·(U†ρU)⁻¹·U†ρ is Nyström's approximation.

        That is exact for any U at this rank, so U needs no derivative, and equal eigenvalues do no harm.
        """
        points, groups, _, rank = u.shape
        filled = sizes > 10 * float(np.finfo(sizes.dtype).eps) * sizes.max(2, keepdims=True)
        overlaps = dot(dagger(scale(jnp.where(filled, lax.rsqrt(sizes), 0)[:, :, None], u)), self.columns)
        weighted, empty = scale(self.weights, overlaps), ~filled[:, :, None] & np.eye(rank, dtype=bool)[None, None]
        root = jnp.linalg.cholesky(jnp.where(empty, 1, dot(weighted, dagger(overlaps))))
        v = dot(self.columns, dagger(solve_triangular(root, weighted, lower=True)))
        return v.reshape(points, groups, -1, self.members, rank).transpose(2, 4, 1, 3, 0)


@dataclasses.dataclass(frozen=True)
class LowRank(Treatment):
    name = "low-rank"
    order = 2
    rank: int = 4
    steps: tuple[int, ...] = ()
    """Those of a slice, in each piece. A finer grid then has shorter slices too."""

    def facing(self, probe: Probe) -> Probe:
        return probe

    def suited(self, grid: Grid) -> Grid:
        """Uneven slices would beat with each other, and alias many more detunings."""
        return grid.with_counts(-(-grid.counts // self.steps) * self.steps)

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
            slices=grid.counts // self.steps,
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
        return sizes.states * probe.count * min(self.rank, sizes.states * probe.members) * (COPIES + 4 * sizes.channels)


def _projections(v: Complex[Array, "P D B"]) -> Complex[Array, "P 4"]:
    """Those of V·V†, since V itself is known only up to a rotation."""
    if namespace(v) is not np:
        return np.zeros((1, 4))
    rows = base.row_phases(v.shape[1]) @ v
    return (rows * np.roll(rows, 1, 1).conj()).sum(2)
