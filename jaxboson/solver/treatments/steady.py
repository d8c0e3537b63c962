"""The state that a constant generator leaves alone, in place of an evolution."""

import numpy as np

from jaxboson.numerics import pad
from jaxboson.solver import stationary
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import Backend
from jaxboson.solver.probe import Probe
from jaxboson.solver.readers import Rows
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments.base import Lowered, Solution
from jaxboson.solver.treatments.full import Full


class SteadyState(Full):
    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        solver, probe = stationary.Solver(lowered.lossless, lowered.channels, lowered.basis, backend), lowered.probe
        diagonal = Rows(pad(solver.place.diagonal(), (solver.layout.rows,)), np.arange(1))
        reading, populations, uncertainty = solver.steady(probe.matrix_reader(solver.place), diagonal)
        outputs, occupancy = probe.finish(probe.collect(reading[:, None])), abs(populations[:, : lowered.basis.size, 0])
        return Solution(outputs, np.zeros((1, 4)), occupancy, uncertainty=uncertainty)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return stationary.memory(sizes)
