"""Finds the deepest minimum: a scan within the bounds, and then Gauss-Newton steps in a trust region from its best."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxboson import files, progress
from jaxboson.fitting.residuals import Residuals
from jaxboson.model.paths import key_of
from jaxboson.planning.request import Unsolvable
from jaxboson.studies import paths
from jaxboson.studies.checkpoint import Checkpoint

_REFINED = 6
_SCAN_POINTS = 200_000
"""That a scan of the default size may run in all."""
_SCAN_TOLERANCE = 1e-3
_SETTLED = 0.01
"""A step that lowers χ² by less than this began within a tenth of a standard error of the minimum."""
_SLOW = ("t1", "t2", "temperature", "static", "pink")
"""They make no fringes."""


class Minimum(NamedTuple):
    x: np.ndarray
    tables: list[np.ndarray]
    history: list[float]
    converged: bool


class _Outgrown(Exception):
    """The parameters have left what the plan was made for."""


class Search:
    def __init__(self, residuals: Residuals, path: files.PathLike | None) -> None:
        self.residuals = residuals
        self.fit, _, self.settings = residuals.jobs[0]
        asked = [dataclasses.replace(job.fit, data={"": 0}, steps=1, together=()) for job in residuals.jobs]
        subject = [job.problem for job in residuals.jobs], asked, [model.rows for model in residuals.models]
        points = [paths.with_values(model.problem, model.axes) for model in residuals.models]
        self.checkpoint = Checkpoint(path, self.settings, points, subject)
        self.starts: np.ndarray = residuals.start[None].copy()
        self.sparse = False
        """Whether the scan had fewer points than the bounds may hold fringes."""

    def run(self) -> list[Minimum]:
        """The deepest first."""
        residuals = self.residuals
        saved = self.checkpoint.load()
        self.starts, self.sparse = (np.array(saved["starts"]), saved["sparse"]) if saved else self._scan()
        for model, own in zip(residuals.models, residuals.places, strict=True):
            model.plan(self.starts[:, own])
        with progress.job("fitting", None, "iterations", "fit fewer rows, or loosen tolerance") as job:
            found = sorted((self._descend(k, job) for k in range(len(self.starts))), key=self.squares)
            residuals.take_scatter(residuals.assemble(*found[0][:2])[0])
            if len(residuals.curves) > 1 and any(curve.sigma is None for curve in residuals.curves):
                self.starts[0] = found[0].x[: len(residuals.paths)]  # the curves' weights have changed
                found[0] = self._descend(0, job)
                residuals.take_scatter(residuals.assemble(*found[0][:2])[0])
        self._save(final=True)
        return found

    def squares(self, minimum: Minimum) -> float:
        return float((self.residuals.assemble(*minimum[:2])[0] ** 2).sum())

    def _save(self, final: bool = False) -> None:
        self.checkpoint.save(lambda: {"starts": self.starts, "sparse": self.sparse}, final)

    def _scan(self) -> tuple[np.ndarray, bool]:
        """[starts, parameters]: the best few points that lie apart. Also whether the scan was sparse."""
        residuals = self.residuals
        bounded = np.array([path in residuals.bounds for path in residuals.paths])
        if not bounded.any() or self.fit.starts == 1:
            return self.starts, False
        from scipy.stats import qmc  # slow to import

        low, high = residuals.limits[bounded].T
        slow = np.isin([key_of(path) for path in residuals.paths], _SLOW)[bounded]
        across = np.where(slow, 3, np.maximum((high - low) / residuals.scales[bounded], 4))
        affordable = max(_SCAN_POINTS // sum(model.points for model in residuals.models), 64)
        count = self.fit.starts or int(min(max(across.prod(), 32), affordable, 4096))
        uniform = qmc.Sobol(len(low), seed=self.settings.seed).random_base2(math.ceil(math.log2(count)))[:count]
        points = np.tile(residuals.start, (count, 1))
        points[1:, bounded] = (low + (high - low) * uniform)[1:]
        squares = residuals.scaled(residuals.run(points, max(self.settings.tolerance, _SCAN_TOLERANCE))[0])[1]
        order = np.argsort(squares)[: max(np.isfinite(squares).sum(), 1)]
        # A point next to a better one lies in the same valley.
        place = (points[order][:, bounded] - low) / (high - low) * ~slow
        apart = 1.5 / count ** (1 / max(sum(~slow), 1))
        valleys = (k for rank, k in enumerate(order) if (abs(place[:rank] - place[rank]).max(1) > apart).all())
        return residuals.possible(points[list(itertools.islice(valleys, _REFINED))]), bool(count < across.prod() / 8)

    def _descend(self, k: int, job: progress.Job) -> Minimum:
        history: list[float] = []
        while True:
            try:
                return self._on_plan(k, history, job)
            except _Outgrown:
                for model, own in zip(self.residuals.models, self.residuals.places, strict=True):
                    if not model.covers(self.starts[k, own]):
                        model.plan(self.starts[k, own][None])

    def _on_plan(self, k: int, history: list[float], job: progress.Job) -> Minimum:
        from scipy.optimize import least_squares  # slow to import

        residuals = self.residuals
        start = self.starts[k].copy()
        tables = functools.lru_cache(4)(lambda key: residuals.tables(np.frombuffer(key)))
        first = tables(start.tobytes())
        if not all(np.isfinite(table).all() for table in first):
            raise Unsolvable("the model or its derivative is NaN at the start; check the parameters' values")
        origin = np.append(start, residuals.scaled([table[None, :, 0] for table in first])[0])
        # A step of 1, which is the first trust region, changes the residuals by about their own size.
        sizes, slopes = (np.linalg.norm(part, axis=0) for part in residuals.assemble(origin, first))
        unit = max(sizes, residuals.count**0.5) / (slopes + 1e-100)
        unit[: len(start)] = np.minimum(unit[: len(start)], 100 * residuals.scales)
        limits = np.concatenate([residuals.limits, np.tile([-np.inf, np.inf], (len(origin) - len(start), 1))])

        def at(u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            x = (origin + unit * u).clip(*limits.T)
            return x, tables(x[: len(start)].tobytes())

        def jacobian(u: np.ndarray) -> np.ndarray:
            """It is asked for at each point that is accepted."""
            found, slopes = residuals.assemble(*at(u))
            self.starts[k] = residuals.possible(at(u)[0][: len(start)])
            history.append(float(found @ found))
            job.update(1, f"sum of squares {history[-1]:.5g}")
            self._save()
            pairs = zip(residuals.models, residuals.places, strict=True)
            if u.any() and len(history) < self.fit.steps and not all(m.covers(self.starts[k, own]) for m, own in pairs):
                raise _Outgrown
            return slopes * unit

        bounds = (limits.T - origin) / unit
        steps = max(self.fit.steps - len(history), 1)
        options = {"ftol": _SETTLED / residuals.count, "xtol": 1e-9, "gtol": 1e-10, "max_nfev": steps + 1}
        found = least_squares(lambda u: residuals.assemble(*at(u))[0], 0 * origin, jacobian, bounds, **options)
        return Minimum(*at(found.x), history, bool(found.success))
