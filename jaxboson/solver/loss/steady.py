"""The state that a constant generator leaves alone, in place of an evolution."""

import numpy as np

from jaxboson.numerics import pad
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.loss.full import Full
from jaxboson.solver.loss.lowered import DIRECTIONS, Lowered
from jaxboson.solver.loss.treatment import Solution
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.steady import stationary
from jaxboson.solver.steps.grid import Grid


class SteadyState(Full):
    doubles = False

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        probe = lowered.probe
        solver = stationary.Solver(lowered.lossless, lowered.channels, lowered.basis, backend)
        diagonal = Rows(pad(solver.place.diagonal(), (solver.layout.rows,)), np.arange(1))
        reading, populations, uncertainty = solver.steady(probe.matrix_reader(solver.place), diagonal)
        outputs = probe.finish(probe.collect(reading[:, None]))
        occupancy = abs(populations[:, : lowered.basis.size, 0])
        return [Solution(outputs, np.zeros((1, DIRECTIONS)), occupancy, uncertainty=uncertainty)]

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return stationary.memory(sizes)
