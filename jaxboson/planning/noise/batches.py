"""Runs shots of noise as the points of a batch, and sums what they change."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxboson.numerics import pad
from jaxboson.planning import blas
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.noise.shots import Changes, differences, with_shots
from jaxboson.planning.purpose import RUN
from jaxboson.planning.report import Report
from jaxboson.planning.request import Request, TooWide, Unsolvable
from jaxboson.planning.single_run import settle_quiet
from jaxboson.planning.trial import Trial
from jaxboson.solver.device.layout import usual_size
from jaxboson.solver.readings.probe import Outputs

_BATCH_STATES = 2**13
_BATCH_KNOTS = 2**16
_FEWEST_SHOTS = 16
"""In a batch, however large each is."""
_REPRESENTATIVE = 32
"""A batch of more random shots than this speaks for later ones."""


class Batches:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.states = Limits(request.problem, request.tolerance, request.settings.max_excitations).first.size
        self.reports: list[Report] = []
        """Of each batch that was planned."""
        self.quiet: Outputs
        """The outputs without noise."""
        self._unit: np.ndarray
        self._shared: Report | None = None

    def size(self, values: np.ndarray) -> float:
        """Of a change of the values, in the tolerance's measure."""
        return float((self.request.question.measure(values) / self._unit).max())

    def changes(
        self, samples: Sequence[np.ndarray], weights: Float[np.ndarray, "sums shots"], random: bool = False
    ) -> Changes:
        """These weighted sums of what the shots change. They run in equal batches, filled up with 0.

        Shots that are all drawn at `random` share the plan of the first batch.
        """
        count = weights.shape[1]
        knots = sum(process.shape[2] for process in samples)
        widest = min(_BATCH_STATES // self.states, _BATCH_KNOTS // knots) // self.request.points
        width = max(min(usual_size(count + 1), usual_size(max(widest, _FEWEST_SHOTS))) - 1, 1)
        sums: Changes = {}
        first = 0
        while first < count:
            some = slice(first, first + width)
            batch = [pad(process[:, some], (len(process), width, process.shape[2])) for process in samples]
            try:
                outputs = self._outputs(batch, random)
            except TooWide:
                if width == 1:
                    raise
                width //= 2
                continue
            self.quiet, changes = differences(outputs, weights[:, some], 1 + width)
            sums = {key: sums.get(key, 0) + change for key, change in changes.items()}
            first += width
        return sums

    def _outputs(self, samples: Sequence[np.ndarray], random: bool) -> Outputs:
        request = dataclasses.replace(self.request, purpose=RUN, headroom=1.0)
        shots = 1 + samples[0].shape[1]
        try:
            batch = as_batch(request, samples)
            if random and self._shared:
                trial = Trial(batch, self._shared.trial.basis)
                with np.errstate(all="ignore"), blas.one_thread():
                    return trial.run(self._shared.treatment, self._shared.grid).outputs
            report = settle_quiet(batch)
        except Unsolvable as error:
            error.points = np.broadcast_to(error.points, request.points * shots).reshape(-1, shots).any(1)
            raise
        self.reports.append(report)
        self._shared = report if random and shots > _REPRESENTATIVE else None
        self._unit = (report.answer.scales.unit * np.ones(batch.points))[::shots]
        return report.outputs


def as_batch(request: Request, samples: Sequence[np.ndarray]) -> Request:
    """Each point without noise, and then with each shot."""
    samples = [np.broadcast_to(process, (request.points, *process.shape[1:])) for process in samples]
    points = request.points * (1 + samples[0].shape[1])
    return dataclasses.replace(request, problem=with_shots(request.problem, samples), points=points)
