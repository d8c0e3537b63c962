"""The weighted residuals of all experiments of a fit, as a function of one vector: the parameters, then the rest."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxboson.errors import InputError
from jaxboson.fitting.data import Rows
from jaxboson.fitting.fit import Fit, rows_for
from jaxboson.fitting.instrument import Curve, Instrument
from jaxboson.fitting.predictions import Predictions
from jaxboson.model.paths import key_of
from jaxboson.planning.settings import Settings
from jaxboson.studies import parameters, paths
from jaxboson.tasks.question import Problem

SHIFTS = ("frequency", "carrier", "phase", "start", "delay", "flux")
"""Their own size says nothing of how well they are known."""
_POSITIVE = ("t1", "t2", "rise", "sigma", "time", "ej", "ec", "el")
_NOT_NEGATIVE = ("duration", "start", "delay", "temperature", "static", "pink", "frequency")


class Job(NamedTuple):
    fit: Fit
    problem: Problem
    settings: Settings


class Residuals:
    def __init__(self, jobs: Sequence[Job]) -> None:
        owners = {path: job for job in reversed(jobs) for path in job.fit.parameters}
        self.jobs = jobs
        self.paths = list(dict.fromkeys(path for job in jobs for path in job.fit.parameters))
        self.start = np.array([float(paths.value_at(owners[path].problem, path)) for path in self.paths])
        self.models = [Predictions(p, rows_for(fit, p), tuple(fit.parameters), settings) for fit, p, settings in jobs]
        self.places = [np.array([self.paths.index(path) for path in job.fit.parameters]) for job in jobs]
        self.bounds = {path: limits for job in reversed(jobs) for path, limits in job.fit.bounds.items()}
        self.limits = np.array([self._limits(path, start) for path, start in zip(self.paths, self.start, strict=True)])
        self.scales = np.array([self._scale(path) for path in self.paths])
        """The change of each parameter that may turn the state by about a radian."""
        own = enumerate(zip(jobs, self.models, strict=True))
        self.instruments = [found for k, (job, model) in own for found in _instruments(k, job.fit, model.rows)]
        self.curves = [curve for instrument in self.instruments for curve in instrument.curves]
        ends = len(self.paths) + np.cumsum([0, *(instrument.size for instrument in self.instruments)])
        self.size = int(ends[-1])
        slots = zip(self.instruments, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        self.measured_by = [(instrument, slot) for instrument, slot in slots for _ in instrument.curves]
        """For each curve, its instrument and the place of that one's numbers in the vector."""
        self.count = sum(len(curve.read) for curve in self.curves)
        if self.count <= self.size:
            raise InputError(f"{self.count} measurements cannot fix {self.size} numbers; measure more, or fit fewer")
        self.sigmas = [np.std(c.values) or 1.0 if c.sigma is None else c.sigma for c in self.curves]
        """Where none is given, the scatter stands for it."""

    def _limits(self, path: str, start: float) -> tuple[float, float]:
        key = key_of(path)
        name = path.partition(".")[0]
        low = 1e-6 * start if key in _POSITIVE else 0.0 if key in _NOT_NEGATIVE else -math.inf
        high = math.inf
        low, high = (-1.0, 1.0) if key == "asymmetry" else (low, high)
        for fit, problem, _ in (job for job in self.jobs if path in job.fit.parameters):
            low = 0.0 if parameters.is_rate(problem.model, path) else low
            other = f"{name}.{'t2' if key == 't1' else 't1'}"
            if key in ("t1", "t2") and other not in fit.parameters and (time := problem.model[other]):
                low, high = (max(low, time / 2), high) if key == "t1" else (low, min(high, 2 * time))
        given = self.bounds.get(path, (-math.inf, math.inf))
        if not given[0] <= start <= given[1]:
            raise InputError(f"{path} starts at {start:g}, outside its bounds; change one or the other")
        return max(low, given[0]), min(high, given[1])

    def _scale(self, path: str) -> float:
        own = (m for m in self.models if path in m.parameters)
        scales = []
        for model in own:
            scales.append(parameters.scale_of(paths.with_values(model.problem, model.axes), path))
            if model.problem.question.timeless and key_of(path) == "frequency":  # a line is some carriers wide
                swept = (np.unique(axis) for name, axis in model.axes.items() if key_of(name) == "carrier")
                scales += [float(np.median(np.diff(carriers))) for carriers in swept if len(carriers) > 2]
        return min(scales)

    def possible(self, values: Float[np.ndarray, "... parameters"]) -> np.ndarray:
        """With no T2 above twice a T1 that is fitted too."""
        values = values.copy()
        place = {path: k for k, path in enumerate(self.paths)}
        for path in (p for p in self.paths if key_of(p) == "t2" and f"{p[:-1]}1" in place):
            t1 = values[..., place[f"{path[:-1]}1"]]
            t2 = values[..., place[path]]
            values[..., place[path]] = np.minimum(t2, 2 * t1)
        return values

    def plan_for(self, values: Float[np.ndarray, " parameters"], always: bool = False) -> bool:
        """Widens the plans that these parameters have outgrown, and says whether there were any."""
        pairs = zip(self.models, self.places, strict=True)
        outgrown = [(model, own) for model, own in pairs if always or not model.covers(values[own])]
        for model, own in outgrown:
            model.plan(values[own][None])
        return bool(outgrown)

    def run(self, values: Float[np.ndarray, "M parameters"], tolerance: float | None = None) -> tuple[list, list[Any]]:
        """Each curve's [M, rows] predictions, and each experiment's fields."""
        found = [
            m.run(self.possible(values)[:, own], tolerance) for m, own in zip(self.models, self.places, strict=True)
        ]
        return [found[c.job][0][c.observable][:, c.read] for c in self.curves], [fields for _, fields in found]

    def scaled(self, predicted: Sequence[np.ndarray]) -> tuple[Float[np.ndarray, "M numbers"], np.ndarray]:
        """The instruments' best numbers for each curve's [M, rows] predictions, and [M]: the sum of squares then."""
        found = []
        first = 0
        for instrument in self.instruments:
            own = slice(first, first + len(instrument.curves))
            found.append(instrument.best(predicted[own], self.sigmas[own]))
            first = own.stop
        return np.concatenate([numbers for numbers, _ in found], 1), np.sum([squares for _, squares in found], 0)

    def tables(self, values: Float[np.ndarray, " parameters"]) -> list[Float[np.ndarray, "rows 1+parameters"]]:
        """Each curve's predictions, and their derivatives by its own experiment's parameters."""
        found = [model.with_jacobian(values[own]) for model, own in zip(self.models, self.places, strict=True)]
        return [found[curve.job][curve.observable][curve.read] for curve in self.curves]

    def assemble(self, x: np.ndarray, tables: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The residuals in standard errors, and their Jacobian."""
        residuals = []
        blocks = []
        for curve, (instrument, slot), table, sigma in zip(
            self.curves, self.measured_by, tables, self.sigmas, strict=True
        ):
            measured, by_numbers = instrument.measured(curve, x[slot], table)
            block = np.zeros((len(table), self.size))
            block[:, self.places[curve.job]] = measured[:, 1:]
            block[:, slot] = by_numbers
            residuals.append((measured[:, 0] - curve.values) / sigma)
            blocks.append(block / np.reshape(sigma, (-1, 1)))
        return np.concatenate(residuals), np.concatenate(blocks)

    def by_curve(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum([len(curve.read) for curve in self.curves])[:-1])

    def gains(self, x: np.ndarray) -> list[float]:
        """The size of each curve's."""
        return [abs(instrument.gain_and_offset(x[slot])[0]) for instrument, slot in self.measured_by]

    def scatters(self, residuals: np.ndarray) -> list[float]:
        """Each curve's noise over its present sigma, which is 1 where that was given.

        The two parts of a complex observable come from one instrument, and so have one noise.
        """
        freedom = (self.count - self.size) / self.count
        by_instrument = defaultdict(list)
        for curve, part, sigma in zip(self.curves, self.by_curve(residuals), self.sigmas, strict=True):
            by_instrument[curve.job, curve.observable].append(part * sigma)
        noises = {key: float(np.mean(np.concatenate(own) ** 2) / freedom) ** 0.5 for key, own in by_instrument.items()}
        own = zip(self.curves, self.sigmas, strict=True)
        return [max(noises[c.job, c.observable] / sigma, 1e-15) if c.sigma is None else 1.0 for c, sigma in own]

    def take_scatter(self, residuals: np.ndarray) -> None:
        self.sigmas = [sigma * factor for sigma, factor in zip(self.sigmas, self.scatters(residuals), strict=True)]


def _instruments(job: int, fit: Fit, rows: Rows) -> Iterator[Instrument]:
    """One for each observable."""
    detunings = np.zeros(len(next(iter(rows.measured.values())).values))
    if fit.cable_delay:
        carriers = [column for path, column in rows.settings.items() if key_of(path) == "carrier" and np.ptp(column)]
        if not carriers or any((column != carriers[0]).any() for column in carriers):
            raise InputError("cable_delay needs one carrier that varies; add a column such as 'tone.carrier (GHz)'")
        detunings = carriers[0] - (carriers[0].max() + carriers[0].min()) / 2

    by_observable = defaultdict(list)
    for label, (values, sigma) in rows.measured.items():
        (read,) = np.nonzero(np.isfinite(values))
        curve = Curve(job, label, read, values[read], None if sigma is None else sigma[read], detunings[read])
        by_observable[curve.observable].append(curve)
    if fit.cable_delay and all(len(curves) == 1 for curves in by_observable.values()):
        raise InputError("cable_delay needs complex data; add its imaginary part, as in the column 'Im a(r)'")
    for curves in by_observable.values():
        yield Instrument(tuple(curves), fit.scale, bool(fit.cable_delay) and len(curves) == 2)
