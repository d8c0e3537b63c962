"""One run's solution, with the scales by which its errors are measured."""

from typing import NamedTuple

import numpy as np

from jaxboson.solver.loss.treatment import Solution
from jaxboson.solver.readings.probe import ADDITIVE, Outputs, Scales

_SAME_MAXIMUM = 0.1
"""In radians. A virtual Z angle that moves further between two runs has jumped to another maximum."""


class Answer(NamedTuple):
    """It has a row for every point."""

    solution: Solution
    scales: Scales

    @property
    def outputs(self) -> Outputs:
        return self.solution.outputs

    @property
    def values(self) -> np.ndarray:
        return self.solution.outputs.values

    @property
    def uncertainty(self) -> float:
        """What a linear solve or a subspace may do to a value."""
        return float(np.max(self.solution.uncertainty * self.scales.bound))

    def corrected(self, rough: "Answer", better: "Answer", share: float = 1.0) -> "Answer":
        """This answer, moved by a share of what separates two others."""
        outputs = self.outputs
        for key in (key for key in ADDITIVE if getattr(outputs, key) is not None):
            before = getattr(rough.outputs, key)
            change = np.where(np.isfinite(before), getattr(better.outputs, key) - before, 0)
            outputs = outputs._replace(**{key: getattr(outputs, key) + share * change})
        if outputs.angles is not None:
            turn = np.angle(np.exp(1j * (better.outputs.angles - rough.outputs.angles)))
            outputs = outputs._replace(angles=outputs.angles + share * turn * (abs(turn) < _SAME_MAXIMUM))
        return self._replace(solution=self.solution._replace(outputs=outputs))


class Comparison(NamedTuple):
    """Two runs, whose gap times the factor is an error."""

    rough: Answer
    better: Answer
    factor: float
