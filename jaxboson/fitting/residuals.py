"""The weighted residuals of all experiments of a fit, as a function of one vector: the parameters, then the scales."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxboson.errors import InputError
from jaxboson.fitting.fit import Fit, rows_for
from jaxboson.fitting.predictions import Predictions
from jaxboson.model.paths import key_of
from jaxboson.planning.settings import Settings
from jaxboson.studies import parameters, paths
from jaxboson.tasks.question import Problem

_POSITIVE = ("t1", "t2", "rise", "sigma", "time", "ej", "ec")
_NOT_NEGATIVE = ("duration", "start", "delay", "temperature", "static", "pink", "frequency")


class Job(NamedTuple):
    fit: Fit
    problem: Problem
    settings: Settings


class Curve(NamedTuple):
    """One observable of one experiment."""

    job: int
    label: str
    read: np.ndarray
    """The rows that have it."""
    values: np.ndarray
    sigma: np.ndarray | None
    gain: int | None
    """The place in the vector of its gain, which its offset follows."""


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
        self.curves = list[Curve]()
        self.size = len(self.paths)
        for k, (job, model) in enumerate(zip(jobs, self.models, strict=True)):
            for label, (values, sigma) in model.rows.measured.items():
                (read,) = np.nonzero(np.isfinite(values))
                gain = self.size if job.fit.scale else None
                self.curves.append(Curve(k, label, read, values[read], None if sigma is None else sigma[read], gain))
                self.size += 2 * job.fit.scale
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
        return min(parameters.scale_of(paths.with_values(m.problem, m.axes), path) for m in own)

    def possible(self, values: Float[np.ndarray, "... parameters"]) -> np.ndarray:
        """With no T2 above twice a T1 that is fitted too."""
        values = values.copy()
        place = {path: k for k, path in enumerate(self.paths)}
        for path in (p for p in self.paths if key_of(p) == "t2" and f"{p[:-1]}1" in place):
            values[..., place[path]] = np.minimum(values[..., place[path]], 2 * values[..., place[f"{path[:-1]}1"]])
        return values

    def run(self, values: Float[np.ndarray, "M parameters"], tolerance: float | None = None) -> tuple[list, list[Any]]:
        """Each curve's [M, rows] predictions, and each experiment's fields."""
        found = [
            m.run(self.possible(values)[:, own], tolerance) for m, own in zip(self.models, self.places, strict=True)
        ]
        return [found[c.job][0][c.label][:, c.read] for c in self.curves], [fields for _, fields in found]

    def scaled(
        self, predicted: Sequence[Float[np.ndarray, "M rows"]]
    ) -> tuple[Float[np.ndarray, "M scales"], np.ndarray]:
        """The best gains and offsets for these, and [M]: the sum of squares then."""
        scales = [np.zeros((len(predicted[0]), 0))]
        squares = 0.0
        for curve, model, sigma in zip(self.curves, predicted, self.sigmas, strict=True):
            if curve.gain is not None:
                weights = np.ones(len(curve.read)) / sigma**2
                mean, middle = (np.average(v, -1, weights, keepdims=True) for v in (model, curve.values))
                spread = ((model - mean) ** 2 * weights).sum(1, keepdims=True) + 1e-12 * weights.sum()
                gain = ((model - mean) * (curve.values - middle) * weights).sum(1, keepdims=True) / spread
                scales.append(np.concatenate([gain, middle - gain * mean], 1))
                model = gain * (model - mean) + middle
            squares = squares + (((model - curve.values) / sigma) ** 2).sum(1)
        return np.concatenate(scales, 1), np.where(np.isnan(squares), np.inf, squares)

    def tables(self, values: Float[np.ndarray, " parameters"]) -> list[Float[np.ndarray, "rows 1+parameters"]]:
        """Each curve's predictions, and their derivatives by its own experiment's parameters."""
        found = [model.with_jacobian(values[own]) for model, own in zip(self.models, self.places, strict=True)]
        return [found[curve.job][curve.label][curve.read] for curve in self.curves]

    def assemble(self, x: np.ndarray, tables: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The residuals in standard errors, and their Jacobian."""
        residuals = []
        blocks = []
        for curve, table, sigma in zip(self.curves, tables, self.sigmas, strict=True):
            block = np.zeros((len(table), self.size))
            gain, offset = self.gain_and_offset(curve, x)
            block[:, self.places[curve.job]] = gain * table[:, 1:]
            if curve.gain is not None:
                block[:, curve.gain] = table[:, 0]
                block[:, curve.gain + 1] = 1
            residuals.append((gain * table[:, 0] + offset - curve.values) / sigma)
            blocks.append(block / np.reshape(sigma, (-1, 1)))
        return np.concatenate(residuals), np.concatenate(blocks)

    @staticmethod
    def gain_and_offset(curve: Curve, x: np.ndarray) -> tuple[float, float]:
        return (1.0, 0.0) if curve.gain is None else (float(x[curve.gain]), float(x[curve.gain + 1]))

    def take_scatter(self, residuals: np.ndarray) -> None:
        """For each curve that has no sigma."""
        parts = np.split(residuals, np.cumsum([len(curve.read) for curve in self.curves])[:-1])
        for k, (curve, part) in enumerate(zip(self.curves, parts, strict=True)):
            if curve.sigma is None:
                self.sigmas[k] *= max(float(np.mean(part**2) * self.count / (self.count - self.size)) ** 0.5, 1e-15)
