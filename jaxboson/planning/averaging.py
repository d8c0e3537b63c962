"""Meets a tolerance for the mean over slow noise. Weak noise is taken to second order, and strong noise by sampling."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxboson.errors import missed
from jaxboson.numerics import pad
from jaxboson.planning import blas, quadrature, sensitivity
from jaxboson.planning.reach import Reach
from jaxboson.planning.report import Mean, Report, settle_quiet
from jaxboson.planning.request import Request, TooWide, Unsolvable
from jaxboson.planning.shots import Components, Rule, differences, noise_of, with_shots
from jaxboson.planning.trial import Trial
from jaxboson.solver.layout import usual_size
from jaxboson.solver.probe import Outputs

_CYCLES = 8, 512
"""The first and the highest frequency, in cycles of the run, up to which a process is taken whole."""
_MOST_SHOTS = {"run": 2**18, "plan": 2**13, "tuning": 2**9}
_BATCH_STATES, _BATCH_KNOTS = 2**13, 2**16
_WHILE_TUNING = 0.05
"""Of what the noise does. An optimiser needs it no better."""


class _Estimate(NamedTuple):
    z: np.ndarray
    weights: np.ndarray
    changes: dict[str, np.ndarray]
    error: float


def settle(request: Request, target: float | None = None) -> Report:
    """The report on any request. The error of a mean over noise meets the `target`, or else the tolerance."""
    return _Averaging(request, target).report() if noise_of(request.problem) else settle_quiet(request)


class _Averaging:
    def __init__(self, request: Request, target: float | None) -> None:
        self.request, self.problem, self.settings = request, request.problem, request.settings
        self.noise, self.duration = noise_of(self.problem), self.problem.final_time()
        self.target = target or 0.9 * self.settings.tolerance
        self.phases = np.array([sensitivity.phase_scales(self.problem, n, self.settings.tolerance) for n in self.noise])
        self.states = Reach(self.problem, self.settings.tolerance, self.settings.max_excitations).first.size
        self.reports: list[Report] = []
        self.shared: Report | None = None
        self.quiet: Outputs

    def report(self) -> Report:
        cycles, error = self._cycles()
        components, dropped = self._components(cycles)
        self.rule, error, self.reports = Rule(components, np.zeros(0), np.zeros(0)), error + dropped, []
        target, pairs = max(self.target - error, self.target / 2), zip(components, self.phases, strict=True)
        self.variances = np.concatenate([part.variances * phase**2 for part, (phase, _) in pairs])
        """Bounds on those of the phase, for each axis."""
        found = self._along_axes(target) or self._sampled(target)
        rule = Rule(components, found.z, found.weights, self.request.headroom)
        if self.request.purpose != "run":
            self.reports = [settle_quiet(self._batch(self.request, rule.samples(self.problem)))]
        outputs = self.quiet._replace(**{key: getattr(self.quiet, key) + c for key, c in found.changes.items()})
        worst = max(self.reports, key=lambda report: (len(report.warnings), sum(report.error.values())))
        errors = {key: max(report.error[key] for report in self.reports) for key in worst.error}
        error, warnings = error + found.error, list(worst.warnings)
        if error > self.settings.tolerance:
            remedy = "loosen tolerance, or narrow the noise's band and give its fast part as a t2"
            warnings.append(missed("noise", error, self.settings.tolerance, remedy))
        for noise, count in zip(self.noise, cycles, strict=True):
            if noise.spectrum and not sensitivity.is_resolved(noise, self.duration, count):
                warnings.append(
                    f"{noise.label}: its spectrum has features too narrow to follow; give each its own band"
                )
        return worst._replace(
            error=errors | {"noise": float(error)}, warnings=warnings, mean=Mean(outputs, self.quiet, rule)
        )

    def _cycles(self) -> tuple[list[int], float]:
        """Up to which frequency each process is kept, and the error of that, by trial shots of the rest."""
        whole = [
            max(math.ceil(sensitivity.cycles_in_band(n, self.duration) * self.request.headroom), 1) for n in self.noise
        ]
        pairs = zip(self.noise, self.phases, strict=True)
        beyond, most = sum(sensitivity.beyond_trials(self.problem, n, phase) for n, (phase, _) in pairs), _CYCLES[0]
        while most < max(sensitivity.cycles_in_band(noise, self.duration) for noise in self.noise):
            shots = [
                sensitivity.fast_shots(n, self.duration, most, [self.settings.seed, k])
                for k, n in enumerate(self.noise)
            ]
            changes = self._run(shots, np.full((1, 2 * sensitivity.TRIALS), 1 / (2 * sensitivity.TRIALS)))
            error = 2 * self._size(changes["values"][0])
            if error <= self.target / 3 or most == _CYCLES[1]:
                return [min(count, most) for count in whole], error + beyond
            # What is left out of a phase falls as the square of this.
            most = min(most * int(np.clip(math.ceil((3 * error / self.target) ** 0.5), 2, 4)), _CYCLES[1])
        return whole, beyond

    def _components(self, cycles: Sequence[int]) -> tuple[tuple[Components, ...], float]:
        """Without those that are too weak to matter whatever the pulses, and a bound on what they would do."""
        found, dropped = [], 0.0
        for noise, count, (phase, square) in zip(self.noise, cycles, self.phases, strict=True):
            every = Components.of(noise, self.duration, count)
            left = np.cumsum(every.variances[::-1])[::-1] * (phase**2 / 2 + square)
            kept = max(np.count_nonzero(left > self.target / 20 / len(self.noise)), 1)
            found.append(Components(count, every.vectors[:, :kept], every.variances[:kept]))
            dropped += left[kept:].max(initial=0)
        return tuple(found), float(dropped)

    def _along_axes(self, target: float) -> _Estimate | None:
        """Unless the axes are likely to act on each other, which is of fourth order."""
        count, leading = len(self.variances), int(self.variances.argmax())
        rest, pairs = (
            self.variances.sum() - self.variances[leading],
            zip(self.rule.components, self.phases, strict=True),
        )
        squares = sum(part.variances.sum() * square for part, (_, square) in pairs)
        if min(self.variances[leading], 1) * min(rest, 1) > 300 * target:
            return None
        nodes = quadrature.hermite_nodes(self.variances[leading] + 4 * squares, target)
        z, weights = quadrature.axes(count, leading, nodes)
        changes = self._run(dataclasses.replace(self.rule, z=z).samples(self.problem), weights)
        sizes = np.array([self._size(change) for change in changes["values"][:-1]])
        others, error = sizes.sum() - sizes[leading], self._size(changes["values"][-1] - changes["values"][leading])
        whole = min(max(self.variances.sum(), 2 * sizes.sum()), 2)
        error += others * whole + sizes[leading] * min(max(rest, 2 * others), 2) + 2 * squares**2 * (count > 1)
        target = max(target, _WHILE_TUNING * sizes.sum() * (self.request.purpose == "tuning"))
        if error > target:
            return None
        used = np.arange(count + 1) != (leading if self.request.purpose == "run" else count)
        if self.request.purpose == "tuning":  # each axis costs two more solves in every step
            weak = np.argsort(sizes)[np.cumsum(np.sort(sizes)) < target - error]
            used[weak[weak != leading]] = False
        shots = weights[used].sum(0)
        return _Estimate(z[shots > 0], shots[shots > 0], {k: c[used].sum(0) for k, c in changes.items()}, error)

    def _sampled(self, target: float) -> _Estimate:
        """The error is three standard errors of the mean of the sequences."""
        order, replicates, first, last = np.argsort(-self.variances), quadrature.REPLICATES, 0, 32
        sums, points = dict[str, np.ndarray](), list[np.ndarray]()
        while True:
            z, weights = quadrature.sobol(order, first, last, self.settings.seed)
            changes = self._run(dataclasses.replace(self.rule, z=z).samples(self.problem), weights, alike=True)
            sums, points = {key: sums.get(key, 0) + change for key, change in changes.items()}, [*points, z]
            error = 3 * self._size(sums["values"].std(0, ddof=1) / last) / replicates**0.5
            mean, most = {key: part.mean(0) / last for key, part in sums.items()}, _MOST_SHOTS[self.request.purpose]
            target = max(target, _WHILE_TUNING * self._size(mean["values"]) * (self.request.purpose == "tuning"))
            if error <= target or last * replicates >= most:
                return _Estimate(
                    np.concatenate(points), np.full(last * replicates, 1 / (last * replicates)), mean, error
                )
            first, last = last, min(last * 2 ** int(np.clip(math.log2(error / target), 1, 4)), most // replicates)

    def _size(self, values: np.ndarray) -> float:
        return float((self.request.question.measure(values) / self.unit).max())

    def _run(self, samples: Sequence[np.ndarray], weights: np.ndarray, alike: bool = False) -> dict[str, np.ndarray]:
        """[sums, P, ...]: these weighted sums of what the shots change. They run in equal batches, filled up with 0.

        Shots that are all drawn `alike` share the plan of the first batch.
        """
        count, points, first = weights.shape[1], self.request.points, 0
        widest = min(_BATCH_STATES // self.states, _BATCH_KNOTS // sum(own.shape[2] for own in samples))
        width, sums = max(min(usual_size(count + 1), usual_size(max(widest // points, 16))) - 1, 1), dict[str, Any]()
        while first < count:
            some = [pad(own[:, first : first + width], (len(own), width, own.shape[2])) for own in samples]
            try:
                outputs = self._outputs(some, alike)
            except TooWide:
                if width == 1:
                    raise
                width //= 2
                continue
            self.quiet, changes = differences(outputs, weights[:, first : first + width], 1 + width)
            sums, first = {key: sums.get(key, 0) + change for key, change in changes.items()}, first + width
        return sums

    def _outputs(self, samples: Sequence[np.ndarray], alike: bool) -> Outputs:
        request, shots = dataclasses.replace(self.request, purpose="run", headroom=1.0), 1 + samples[0].shape[1]
        try:
            batch = self._batch(request, samples)
            if alike and self.shared:
                (treatment, grid, *_), trial = self.shared.solved, Trial(batch, self.shared.trial.basis)
                with np.errstate(all="ignore"), blas.one_thread():
                    return trial.run(treatment, grid).solution.outputs
            self.reports.append(report := settle_quiet(batch))
        except Unsolvable as error:
            error.points = np.broadcast_to(error.points, request.points * shots).reshape(-1, shots).any(1)
            raise
        self.shared = report if alike and shots > 32 else None
        self.unit = (report.solved.answer.scales.unit * np.ones(batch.points))[::shots]
        return report.outputs

    def _batch(self, request: Request, samples: Sequence[np.ndarray]) -> Request:
        samples = [np.broadcast_to(own, (request.points, *own.shape[1:])) for own in samples]
        points = request.points * (1 + samples[0].shape[1])
        return dataclasses.replace(request, problem=with_shots(self.problem, samples), points=points)
