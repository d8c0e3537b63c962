"""All of R: the conventional master equation, on Hermitian matrices."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Int

from jaxboson.numerics import Array, dagger, dot, each, namespace, take
from jaxboson.solver import liouvillian
from jaxboson.solver.equation import Equation
from jaxboson.solver.evolution import entry_operations
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import COMPILING, Backend, Layout
from jaxboson.solver.occupancy import Occupancy, WithSignal, apart
from jaxboson.solver.probe import Probe
from jaxboson.solver.readers import read_once
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments import base
from jaxboson.solver.treatments.base import COPIES, Losses, Lowered, Solution, Treatment

FLAT_STATES = 12
"""Up to here a matrix is stepped as the vector of its entries: at twice the arithmetic, but by the vectors' program.

A short run is worth that up to twice as many states. With no drives few entries are ever filled, and it pays up to
twelve times as many.
"""


class MasterEquation(NamedTuple):
    equation: Equation
    start: Complex[Array, "P *rows K"]
    place: Int[np.ndarray, "D D"]
    """The row of the state that holds each entry, or −1."""


class Full(Treatment):
    name = "full"
    remedy = "lower levels or max_excitations, since the whole matrix grows as their square, or shorten duration"

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, size = lowered.probe, lowered.basis.size
        short = size <= 2 * FLAT_STATES and probe.matrices == 1 and 1e5 * grid.steps < COMPILING
        equation, start, place = master_equation(lowered, flat=bool(grid.waits.any()) or short)
        reader = lowered.once(("reader", equation), lambda: probe.matrix_reader(place))

        signal = probe.signal(1, place)
        along: dict[str, Any] = {
            "readers": (reader,) if probe.separable else (),
            "integrand": WithSignal.of(Occupancy(True), signal),
        }
        along["nodes"] = "quadrature" if signal else "ends"

        def kick(rho: Array) -> Array:
            return probe.kick_matrices(rho.reshape(len(rho), size, size, -1)).reshape(-1, *rho.shape[1:])

        def evolve_chunk(columns: Array) -> tuple[Any, ...]:
            some = take(start, namespace(columns).minimum(columns, probe.matrices - 1), -1) * (columns < probe.matrices)
            return tuple(base.evolve_probe(equation, probe, grid, backend, some, kick, **along))

        parts, readings, totals = each(evolve_chunk, base.chunked(probe.matrices, self.chunk), backend.traced)
        final = namespace(parts).moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)[..., : probe.matrices]
        reading = readings[0][0] if probe.separable else read_once(reader, final, Layout.exact(backend, final.shape))
        diagonal, (occupancy, energy) = place.diagonal(), apart(totals)
        occupancy = take(occupancy.sum(0), diagonal if start.ndim == 3 else np.arange(size)) * (diagonal >= 0)
        traces = abs(take(start.reshape(len(start), -1, probe.matrices), diagonal) * (diagonal >= 0)[:, None])
        outputs = probe.finish_with(probe.collect(of_matrices=reading), signal and energy[0])
        return Solution(outputs, matrix_projections(start, final), occupancy / (traces.sum((1, 2))[:, None] + 1e-30))

    def error(self, losses: Losses, correction: Any) -> Array:
        return 0 * losses.bound

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        # A matrix needs H from one side only and is read by whole rows, so an entry costs about a third.
        each = entry_operations(2 * sizes.slots + sizes.pairs) / (1 if sizes.states <= FLAT_STATES else 3)
        return probe.matrices * sizes.states**2 * each

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states**2 * (COPIES * self.chunk + 3 * probe.matrices + sizes.pairs)

    def evolutions(self, probe: Probe) -> float:
        return -(-probe.matrices // self.chunk)

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        if probe.separable:
            return self._equal_chunks(1, probe.matrices, 1)
        return self._equal_chunks(probe.matrices, 1, vectors // sizes.states)


def master_equation(lowered: Lowered, flat: bool) -> MasterEquation:
    """On matrices, or on the vector of their entries where that is needed or cheaper."""
    return lowered.once(("master equation", flat), lambda: _master_equation(lowered, flat))


def _master_equation(lowered: Lowered, flat: bool) -> MasterEquation:
    probe, lossless, size = lowered.probe, lowered.lossless, lowered.basis.size
    start, place = initial_matrices(probe), np.arange(size**2).reshape(size, size)
    channels, varying = lowered.channels.split(lowered.terms.structure.varying)
    undriven = not (len(lossless.generator.driven.source) or varying or probe.kicks) and namespace(start) is np
    undriven = undriven and bool(lossless.charge.any())
    if not (flat or varying or size <= FLAT_STATES * (12 if undriven else 1)):
        return MasterEquation(liouvillian.on_matrices(lossless, channels, probe.backward), start, place)
    equation = liouvillian.on_entries(lossless, channels, probe.backward, varying)
    start = start.reshape(len(start), size**2, -1)
    if not undriven:
        return MasterEquation(equation, start, place)
    equation, kept = liouvillian.restricted(equation, start.any((0, 2)), probe.entries_read(size).ravel())
    return MasterEquation(equation, start[:, kept >= 0], kept[place])


def initial_matrices(probe: Probe) -> Complex[Array, "P D D K"]:
    """The probe's sources."""
    kets, (left, right, weight) = probe.kets(np.arange(probe.count)), probe.sources()
    half = dot((take(kets, left, 2) * weight[:, None]).swapaxes(1, 2), dagger(take(kets, right, 2).swapaxes(1, 2)))
    return (half + dagger(half)).transpose(0, 2, 3, 1)


def matrix_projections(start: Array, final: Array) -> Complex[Array, "P 4"]:
    rows, size = final.reshape(len(final), -1, final.shape[-1]), base.norm(start)
    return base.projections(rows, np.arange(rows.shape[2])) / namespace(size).maximum(size, 1)
