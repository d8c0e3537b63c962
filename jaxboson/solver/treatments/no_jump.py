"""R = 0: independent vectors, each damped by −½ΣL†L."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxboson.numerics import Array, each, namespace
from jaxboson.solver.evolution import entry_operations
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import Backend, Layout
from jaxboson.solver.occupancy import Occupancy
from jaxboson.solver.probe import Probe
from jaxboson.solver.readers import read_once
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments import base
from jaxboson.solver.treatments.base import COPIES, Losses, Lowered, Solution, Treatment


@dataclasses.dataclass(frozen=True)
class NoJump(Treatment):
    name = "none"
    normalised: bool = False
    """Whether the norm is kept, to follow the history with no jump however unlikely it is."""
    forward: bool = False
    """Whether the task's own states are evolved, even where the other side has fewer vectors."""

    def facing(self, probe: Probe) -> Probe:
        return probe if self.forward else probe.for_vectors()

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, channels, size = lowered.probe, lowered.channels, lowered.basis.size
        equation = lowered.damped

        def evolve_chunk(columns: Array) -> tuple[Any, ...]:
            real, columns = columns < probe.count, namespace(columns).minimum(columns, probe.count - 1)
            kets = probe.kets(columns) * real
            norm = base.norm(kets)
            found = base.evolve_probe(
                *(equation, probe, grid, backend, kets, probe.kick),
                readers=(probe.ket_reader(columns[:: probe.members] // probe.members),) if probe.separable else (),
                integrand=Occupancy(False, norm if self.normalised else None),
                nodes="steps" if channels.rates.size else "ends",  # the probability of a jump needs every step
            )
            kept = found.readings[0] if probe.separable else found.final
            return kept, base.projections(found.final, columns), found.totals[:, :size], norm**2

        kept, *sums = each(evolve_chunk, base.chunked(probe.count, self.chunk), backend.traced)
        projections, occupancy, weight = (parts.sum(0) for parts in sums)
        if probe.separable:
            reading = kept.sum(0)
        else:
            final = kept.transpose(1, 2, 0, 3).reshape(kept.shape[1], size, -1)[..., : probe.count]
            reading = read_once(probe.ket_reader(np.zeros(1, int)), final, Layout.exact(backend, final.shape))
        return Solution(probe.finish(probe.collect(reading)), projections / weight**0.5, occupancy / weight)

    def error(self, losses: Losses, correction: Any) -> Array:
        return losses.bound

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states * probe.count * entry_operations(sizes.slots)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return sizes.states * (COPIES * self.chunk + (1 if probe.separable else 4) * probe.count)

    def evolutions(self, probe: Probe) -> float:
        return -(-probe.count // self.chunk)

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        members = probe.members if probe.separable else 1
        return self._equal_chunks(probe.count // members, members, vectors // members)
