"""All of R: the conventional master equation, on Hermitian matrices."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Int

from jaxboson.numerics import Array, dagger, dot, each, namespace, take
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations import liouvillian
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.loss.lowered import Lowered, chunked, evolve_probe, norm, projections
from jaxboson.solver.loss.treatment import COPIES, Evidence, Losses, Solution, Treatment
from jaxboson.solver.readings.occupancy import Occupancy, WithSignal, apart
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.readings.readers import read_once
from jaxboson.solver.steps.costs import entry_operations
from jaxboson.solver.steps.evolution import Evolved
from jaxboson.solver.steps.grid import Grid

FLAT_STATES = 12
"""Up to here a matrix is stepped as the vector of its entries: at twice the arithmetic, but by the vectors' program.

A short run is worth that up to twice as many states. With no drives few entries are ever filled, and it pays up to
twelve times as many.
"""
_SHORT_RUN = 2000
"""In steps."""


class MasterEquation(NamedTuple):
    equation: Equation
    start: Complex[Array, "P *rows K"]
    place: Int[np.ndarray, "D D"]
    """The row of the state that holds each entry, or −1."""


class Full(Treatment):
    name = "full"
    description = "the whole master equation"
    exact = True
    remedy = "lower levels or max_excitations, since the whole matrix grows as their square, or shorten duration"

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        probe = lowered.probe
        size = lowered.basis.size
        short = size <= 2 * FLAT_STATES and probe.matrices == 1 and grid.steps < _SHORT_RUN
        flat = (short and lowered.channels.table.flattens) or bool(
            grid.periods.any() or (grid.exponential and grid.exponential.flat)
        )
        equation, start, place = master_equation(lowered, flat)
        reader = lowered.once(("reader", equation), lambda: probe.matrix_reader(place))
        signal = probe.signal(1, place)

        def kick(rho: Array) -> Array:
            kicked = probe.kick_matrices(rho.reshape(len(rho), size, size, -1))
            return kicked.reshape(-1, *rho.shape[1:])

        def evolve_chunk(columns: Array) -> list[Evolved]:
            real = columns < probe.matrices
            sources = take(start, namespace(columns).minimum(columns, probe.matrices - 1), -1) * real
            return evolve_probe(
                equation,
                probe,
                grid,
                backend,
                sources,
                kick,
                readers=(reader,) if probe.separable else (),
                integrand=WithSignal.of(Occupancy(True), signal),
                nodes="quadrature" if signal else "ends",
            )

        diagonal = place.diagonal()
        held = diagonal >= 0
        start_populations = take(start.reshape(len(start), -1, probe.matrices), diagonal) * held[:, None]
        start_weight = abs(start_populations).sum((1, 2))[:, None] + 1e-30

        def solution(chunks: Evolved) -> Solution:
            side_by_side = namespace(chunks.final).moveaxis(chunks.final, 0, -2)
            final = side_by_side.reshape(*chunks.final.shape[1:-1], -1)[..., : probe.matrices]
            reading = chunks.readings[0][0] if probe.separable else read_once(reader, final, backend)
            by_row, energy = apart(chunks.totals)
            occupancy = take(by_row.sum(0), diagonal if start.ndim == 3 else np.arange(size)) * held
            outputs = probe.finish_with(probe.collect(of_matrices=reading), signal and energy[0])
            return Solution(outputs, matrix_projections(start, final), occupancy / start_weight)

        return list(map(solution, each(evolve_chunk, chunked(probe.matrices, self.chunk), backend.traced)))

    def error(self, losses: Losses, evidence: Evidence) -> Array:
        return 0 * losses.bound

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        per_entry = entry_operations(2 * sizes.slots + sizes.pairs)
        if sizes.states > FLAT_STATES:  # a matrix needs H from one side only, and is read by whole rows
            per_entry /= 3
        return probe.matrices * sizes.states**2 * per_entry

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states**2 * (COPIES * self.chunk + 3 * probe.matrices + sizes.pairs)

    def least_memory(self, sizes: Sizes) -> float:
        return COPIES * sizes.states**2

    def rounds(self, probe: Probe) -> int:
        return -(-probe.matrices // self.chunk)

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        if probe.separable:
            return self._equal_chunks(1, probe.matrices, 1)
        return self._equal_chunks(probe.matrices, 1, vectors // sizes.states)


def master_equation(lowered: Lowered, flat: bool) -> MasterEquation:
    """On matrices, or on the vector of their entries where that is needed or cheaper."""
    flat = flat or (lowered.basis.size <= FLAT_STATES and lowered.channels.table.flattens)
    return lowered.once(("master equation", flat), lambda: _master_equation(lowered, flat))


def _master_equation(lowered: Lowered, flat: bool) -> MasterEquation:
    probe = lowered.probe
    lossless = lowered.lossless
    size = lowered.basis.size
    start = initial_matrices(probe)
    place = np.arange(size**2).reshape(size, size)
    channels, varying = lowered.channels.split(lowered.terms.structure.varying)

    disturbed = len(lossless.generator.driven.source) or varying or probe.kicks
    few_entries = not disturbed and namespace(start) is np and bool(lossless.charge.any())
    if not (flat or varying or (few_entries and size <= 12 * FLAT_STATES and channels.table.flattens)):
        return MasterEquation(liouvillian.on_matrices(lossless, channels, probe.backward), start, place)

    equation = liouvillian.on_entries(lossless, channels, probe.backward, varying)
    start = start.reshape(len(start), size**2, -1)
    if few_entries:
        equation, row = liouvillian.restricted(equation, start.any((0, 2)), probe.entries_read(size).ravel())
        return MasterEquation(equation, start[:, row >= 0], row[place])
    if not (probe.kicks or probe.backward):
        read = probe.entries_read(size) | np.eye(size, dtype=bool)  # the planner reads the populations
        equation = equation.replace(read=read.ravel())
    return MasterEquation(equation, start, place)


def initial_matrices(probe: Probe) -> Complex[Array, "P D D K"]:
    """The probe's sources."""
    kets = probe.kets(np.arange(probe.count))
    sources = probe.sources()
    left = take(kets, sources.left, 2) * sources.weight[:, None]
    right = take(kets, sources.right, 2)
    half = dot(left.swapaxes(1, 2), dagger(right.swapaxes(1, 2)))
    return (half + dagger(half)).transpose(0, 2, 3, 1)


def matrix_projections(start: Array, final: Array) -> Complex[Array, "P directions"]:
    entries = final.reshape(len(final), -1, final.shape[-1])
    size = norm(start)
    return projections(entries, np.arange(entries.shape[2])) / namespace(size).maximum(size, 1)
