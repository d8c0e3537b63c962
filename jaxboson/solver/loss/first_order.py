"""Evolution under H alone, and R to first order in the dissipator 𝒟."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxboson.numerics import Array, each, join, take
from jaxboson.solver.device.kernel import Sparse, apply, gather, scale
from jaxboson.solver.device.layout import COMPILING, Backend, Layout, State
from jaxboson.solver.equations import liouvillian
from jaxboson.solver.equations.equation import Equation, stacked
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.loss import full
from jaxboson.solver.loss.lowered import Lowered, evolve_probe, norm, projections
from jaxboson.solver.loss.treatment import COPIES, Evidence, Losses, Outlook, Solution, Treatment, after_a_jump
from jaxboson.solver.readings.forms import overlaps
from jaxboson.solver.readings.interfaces import Integrand, Node
from jaxboson.solver.readings.occupancy import Occupancy
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.readings.readers import FormReader, read_once
from jaxboson.solver.steps.costs import entry_operations
from jaxboson.solver.steps.evolution import Evolution, Evolved
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.subspace.evolution import Lifted, ProjectedEvolution
from jaxboson.solver.subspace.galerkin import Projection
from jaxboson.trees import pytree, static


class Integrals(NamedTuple):
    gained: Complex[Array, "causes R P"]
    """∫ Σ rate·(the form of ⟨φ|L|ψ⟩) dt"""
    lost: Complex[Array, "causes rank count P"]
    """∫ ⟨φ|Σ rate·L†L|ψ⟩ dt"""


@pytree
class Dissipation:
    """The integrand of both `Integrals`, for a state whose columns are φ and then ψ.

    It is summed apart for each cause, which is a set of channels.
    """

    rows: Int[Array, "C E"]
    """Those in which each L is not 0."""
    jumps: Sparse
    """All L in those rows, one below the other."""
    rates: Float[Array, "P causes C"]
    loss: Sparse
    """Σ rate·L†L of each cause, one below the other."""
    reader: FormReader
    rank: int = static()
    count: int = static()

    def on_device(self, layout: Layout) -> "Dissipation":
        form = self.reader.form.on_device(layout._replace(shared=False))  # it is read too often to be padded
        return dataclasses.replace(
            self,
            rows=layout.fit(self.rows, "0 0"),
            jumps=layout.sparse(self.jumps),
            rates=layout.fit(self.rates, "P 0 0"),
            loss=layout.sparse(self.loss),
            reader=dataclasses.replace(self.reader.on_device(layout), form=form),
        )

    def totals(self, y: Array) -> Integrals:
        causes = len(self.rates)
        points = y.shape[-1]
        gained = np.zeros((causes, self.reader.size, points), y.dtype)
        return Integrals(gained, np.zeros((causes, self.rank, self.count, points), y.dtype))

    def __call__(self, y: State, totals: Integrals, node: Node) -> tuple[State, Integrals]:
        phi = y[:, : self.rank]
        psi = y[:, self.rank : self.rank + self.count]

        jumped = apply(self.jumps, psi).reshape(*self.rows.shape, *psi.shape[1:])
        readings = jax.vmap(lambda bras, kets: self.reader(overlaps(bras, kets)))(gather(phi, self.rows), jumped)
        chances = self.rates * node.weight[None, None]
        gained = scale(chances[:, :, None], readings[None]).sum(1)

        decayed = apply(self.loss, psi).reshape(len(self.rates), -1, *psi.shape[1:])
        overlap = jax.vmap(overlaps, (None, 0))(phi[: decayed.shape[1]], decayed)
        lost = scale(jnp.expand_dims(node.weight, (0, 1, 2)), overlap)
        return y, Integrals(totals.gained + gained, totals.lost + lost)


class FirstOrder(Treatment):
    """From vectors. It sweeps the bras φ back to 0, and then carries φ and ψ forward together."""

    name = "first-order"
    description = "state vectors, with one jump at most"
    integrates = True
    overhead = COMPILING / 4

    def facing(self, probe: Probe) -> Probe:
        return probe

    def applies(self, probe: Probe) -> bool:
        return probe.rank > 0

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        probe = lowered.probe
        all_channels = np.ones((1, lowered.terms.rates.shape[1]))
        solutions = []
        for expansion in by_cause(lowered, grid, backend, all_channels):
            unitary = probe.finish(probe.collect(expansion.lossless))
            outputs = probe.finish(probe.collect(expansion.lossless + expansion.changes[0]))
            correction = outputs.values - unitary.values
            solutions.append(Solution(outputs, expansion.projections, None, correction, expansion.uncertainty))
        return solutions

    def suited(self, grid: Grid) -> Grid:
        """No state is evolved after a jump, so a subspace that holds both φ and ψ will do."""
        return grid.even() if self.integrates and grid.subspace and grid.subspace.holds_bras else super().suited(grid)

    def error(self, losses: Losses, evidence: Evidence) -> Array:
        """The next order. For an exponential its factor is ½, and the rest is a margin.

        The first order may cancel by chance, so it counts as at least a quarter of the jumps' typical effect.
        """
        return 0.75 * losses.second * np.maximum(evidence.correction, losses.effect / 4)

    def residual_step_error(self, outlook: Outlook, grid: Grid) -> float | None:
        if not (outlook.losses.weak and outlook.lowered.timeline.smooth):
            return None
        scales = outlook.scales
        h = scales.length / grid.counts.clip(1)
        simpson = (h * (h * scales.fastest) ** 3).sum(1) / 90 / scales.duration
        return float((after_a_jump(outlook, grid) + outlook.losses.effect * simpson).max())

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        stepping = (2 * probe.rank + probe.count) * entry_operations(sizes.slots)
        integrating = sizes.channels * probe.rank * probe.count
        return self.evolutions(probe) / 2 * sizes.states * (stepping + integrating)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states * (probe.rank + probe.count) * (COPIES + 2 * sizes.channels)

    def evolutions(self, probe: Probe) -> float:
        """Back and forth for each mark, which lies half way on average."""
        return probe.marks.shape[1] + 1 if probe.series else 2


class Perturbation(NamedTuple):
    lossless: Complex[Array, "P marks R"]
    """The reading without loss."""
    changes: Complex[Array, "causes P marks R"]
    """What each cause adds to it."""
    projections: Complex[Array, "P directions"]
    uncertainty: Float[Array, " P"]


def by_cause(
    lowered: Lowered, grid: Grid, backend: Backend, causes: Float[np.ndarray, "causes C"]
) -> list[Perturbation]:
    """For each of the grid's copies. A row of `causes` marks the channels that make up one."""
    probe = lowered.probe
    channels = lowered.channels
    columns = np.arange(probe.count)
    kets = probe.kets(columns)
    bras = probe.bras
    if bras is None:
        bras = (probe.support == np.arange(lowered.basis.size)[:, None])[None] + 0j

    reader = FormReader(probe.form, probe.weights, None, probe.members)
    losses = [channels._replace(rates=channels.rates * cause).loss_matrix() for cause in causes]
    loss = Sparse(np.concatenate([part.source for part in losses], 1), join([part.weight for part in losses], 2))
    rates = channels.rates[:, None] * causes
    integrand: Integrand = Dissipation(*channels.compressed(), rates, loss, reader, probe.rank, probe.count)
    projection = grid.subspace and Projection.of(lowered.lossless, grid.subspace)
    evolution: Callable[..., Evolution | ProjectedEvolution] = Evolution
    if projection:
        evolution = functools.partial(ProjectedEvolution, projection)
        integrand = Lifted(projection.span.vectors[None], integrand)

    def read(z: Array) -> Array:
        return read_once(reader, z, backend)[:, 0, : probe.readings]

    def at_the_end(evolved: Evolved) -> Perturbation:
        psi = evolved.final[..., probe.rank :]
        gained, lost = evolved.totals
        z = overlaps(bras.transpose(1, 2, 0), psi.transpose(1, 2, 0)).transpose(2, 0, 1)
        # A reading is quadratic in z, so this difference is exactly its change along −½⟨φ|L†L|ψ⟩.
        damping = [(read(z - lost[:, k] / 2) - read(z + lost[:, k] / 2))[:, None] / 2 for k in range(len(causes))]
        changes = join(damping) + gained[..., : probe.readings]
        uncertainty = projection.error(probe, kets, psi) if projection else np.zeros(1)
        return Perturbation(read(z), changes, projections(psi, columns) / norm(kets), uncertainty)

    def swept_back(equation: Equation) -> list[Evolved]:
        if backend.traced or projection:
            return evolution(equation, grid, backend, bras.shape, backward=True)(bras)
        # With a complex diagonal and with populations, it takes the program that a gate's damped kets have compiled.
        generator = equation.generator._replace(diagonal=equation.generator.diagonal + 0j)
        like_damped = equation.replace(generator=generator)
        return Evolution(like_damped, grid, backend, bras.shape, integrand=Occupancy(False), backward=True)(bras)

    def across(equation: Equation) -> list[Perturbation]:
        starts = [join([phi.final, kets], 2) for phi in swept_back(equation)]
        forward = evolution(equation, grid, backend, starts[0].shape, integrand=integrand, nodes="quadrature")
        return list(map(at_the_end, forward.resume(starts)))

    def until_mark(mark: Array) -> list[Perturbation]:
        if projection or not probe.series:  # a subspace is read at the end alone
            return across(lowered.lossless)
        timeline = lowered.timeline
        return across(lowered.lossless.replace(timeline=timeline.between(0, take(timeline.marks, mark[None]))))

    marks = np.arange(max(probe.marks.shape[1], 1))
    return [
        Perturbation(
            by_mark.lossless.swapaxes(0, 1),
            by_mark.changes.transpose(2, 1, 0, 3),
            by_mark.projections.sum(0) / len(marks) ** 0.5,
            by_mark.uncertainty.max(0),
        )
        for by_mark in each(until_mark, marks, backend.traced)
    ]


class FirstOrderMatrices(FirstOrder):
    """For a reading of high rank: ρ₀ under H alone, above ρ₁ under H and fed by 𝒟[ρ₀]."""

    automatic = False
    integrates = False

    def facing(self, probe: Probe) -> Probe:
        return probe.for_matrices()

    def applies(self, probe: Probe) -> bool:
        return True

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        probe = lowered.probe
        size = lowered.basis.size
        unitary = liouvillian.on_entries(lowered.lossless, lowered.channels.none(), probe.backward)
        dissipator = liouvillian.dissipator(lowered.channels, probe.backward)
        equation = stacked(unitary, unitary.generator, Sparse(dissipator.source, 1j * dissipator.weight))
        start = full.initial_matrices(probe).reshape(-1, size**2, probe.matrices)
        places = np.arange(2 * size**2).reshape(2, size, size)

        def kick(rho: Array) -> Array:
            return join([probe.kick_matrices(take(rho, rows)).reshape(-1, *start.shape[1:]) for rows in places])

        def solution(evolved: Evolved) -> Solution:
            zeroth, first = evolved.readings
            lossless = probe.finish(probe.collect(of_matrices=zeroth))
            outputs = probe.finish(probe.collect(of_matrices=zeroth + first))
            projected = full.matrix_projections(start, evolved.final)
            return Solution(outputs, projected, correction=outputs.values - lossless.values)

        readers = tuple(map(probe.matrix_reader, places))
        copies = evolve_probe(equation, probe, grid, backend, join([start, 0 * start]), kick, readers=readers)
        return list(map(solution, copies))

    def residual_step_error(self, outlook: Outlook, grid: Grid) -> None:
        """A matrix's steps err otherwise than its vectors' do, so R cannot be told apart from them."""

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * probe.matrices * sizes.states**2 * entry_operations(2 * sizes.slots + sizes.pairs)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * sizes.states**2 * ((COPIES + 3) * probe.matrices + 2 * sizes.slots + sizes.pairs)

    def evolutions(self, probe: Probe) -> float:
        return 1
