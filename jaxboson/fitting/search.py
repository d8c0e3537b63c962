"""Finds the deepest minimum: by a scan within the bounds, descents from its best, and wider scans if those fail."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxboson import files, progress
from jaxboson.errors import InputError
from jaxboson.fitting.descent import Descent, Minimum
from jaxboson.fitting.misfit import misfits
from jaxboson.fitting.residuals import SHIFTS, Residuals
from jaxboson.model.paths import key_of
from jaxboson.studies import paths
from jaxboson.studies.checkpoint import Checkpoint

RIVAL = 9.0
"""Another minimum fits about as well if its χ² is higher by less than this, which is three standard errors."""
_REFINED = 6
_REFINED_AROUND = 3
"""So many of a scan's valleys are descended: within the bounds, and around the start."""
_SCAN_POINTS = 200_000
"""That a scan of the default size may run in all."""
_SCAN_TOLERANCE = 1e-3
_SLOW = ("t1", "t2", "temperature", "static", "pink")
"""They make no fringes."""
_REACHES = (16, 64, 256)
"""Of the scans around the start, in radians of the fringes."""
_LARGEST_FACTOR = 4
"""Those take a strength no further from its start than this, since the work grows with it."""
_WORTH_A_SCAN = 0.02
"""Of the data's variance. A smaller pattern in the residuals is the model's fault, and not the valley's."""
_MOST_CHECKS = 3


class Found(NamedTuple):
    best: Minimum
    others: list[Minimum]
    predicted: list[np.ndarray]
    """For each curve, from a run at the best that meets the tolerance."""
    runs: list[dict[str, Any]]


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
        self.bounded = np.array([path in residuals.bounds for path in residuals.paths])
        self.slow = np.isin([key_of(path) for path in residuals.paths], _SLOW)

    def run(self) -> Found:
        residuals = self.residuals
        if saved := self.checkpoint.load():
            self.starts, self.sparse = np.array(saved["starts"]), saved["sparse"]
        elif self.bounded.any() and self.fit.starts != 1:
            self.starts, self.sparse = self._scan(self.bounded, residuals.limits, _REFINED)
        for model, own in zip(residuals.models, residuals.places, strict=True):
            model.plan(self.starts[:, own])

        with progress.job("fitting", None, "iterations", "fit fewer rows, or loosen tolerance") as self.job:
            best, *others = sorted(map(self._descend, self.starts), key=self.squares)
            best = self._out_of_a_wrong_valley(best)
            if len(residuals.curves) > 1 and any(curve.sigma is None for curve in residuals.curves):
                residuals.take_scatter(self.differences(best))  # which changes the curves' weights
                best = self._again(best)
            found = self._checked(best, others)
        residuals.take_scatter(self.differences(found.best))
        self._save(final=True)
        return found

    def differences(self, minimum: Minimum) -> np.ndarray:
        return self.residuals.assemble(minimum.x, minimum.tables)[0]

    def squares(self, minimum: Minimum) -> float:
        return float((self.differences(minimum) ** 2).sum())

    def _save(self, final: bool = False) -> None:
        self.checkpoint.save(lambda: {"starts": self.starts, "sparse": self.sparse}, final)

    def _descend(self, start: np.ndarray) -> Minimum:
        def note(squares: float) -> None:
            self.job.update(1, f"sum of squares {squares:.5g}")
            self._save()

        return Descent(self.residuals, start, self.fit.steps, note).run()

    def _parameters(self, minimum: Minimum) -> np.ndarray:
        return self.residuals.possible(minimum.x[: len(self.residuals.paths)])

    def _again(self, best: Minimum) -> Minimum:
        self.starts[0] = self._parameters(best)
        return self._descend(self.starts[0])

    def _checked(self, best: Minimum, others: list[Minimum]) -> Found:
        """A plan cannot see all that it lacks, such as levels for a stronger drive. A run at the minimum shows it."""
        residuals = self.residuals
        for checks in itertools.count(1):
            predicted, runs = residuals.run(self._parameters(best)[None])
            own = zip(residuals.curves, predicted, best.tables, strict=True)
            gaps = (abs(run[0] - table[:, 0]).max() / residuals.jobs[c.job].settings.tolerance for c, run, table in own)
            sizes = (max(abs(run).max(), 1) for run in predicted)  # the tolerance of an SNR is relative
            if checks == _MOST_CHECKS or all(gap <= 2 * size for gap, size in zip(gaps, sizes, strict=True)):
                break
            residuals.plan_for(self._parameters(best), always=True)
            best = self._again(best)
        return Found(best, others, predicted, runs)

    def _is_lost(self, minimum: Minimum) -> bool:
        found = misfits(self.residuals, minimum.x, self.differences(minimum))
        return any(one.explains_little or (one.has_a_pattern and one.unexplained > _WORTH_A_SCAN) for one in found)

    def _out_of_a_wrong_valley(self, best: Minimum) -> Minimum:
        """Parameters without bounds are scanned ever further from their start, until the data is explained."""
        residuals = self.residuals
        free = ~self.bounded & ~self.slow
        for reach in _REACHES if free.any() and self.fit.starts != 1 else ():
            if not self._is_lost(best):
                break
            try:
                starts, _ = self._scan(free | self.bounded, self._around_the_start(reach), _REFINED_AROUND)
                found = [best, *map(self._descend, starts)]
            except InputError:  # no model has such numbers
                break
            # Of a fringe and its aliases, the start says which is meant.
            least = min(map(self.squares, found))
            variance = least / (residuals.count - residuals.size)
            rivals = (minimum for minimum in found if self.squares(minimum) <= least + RIVAL * variance)
            best = min(
                rivals, key=lambda m: (abs(self._parameters(m) - residuals.start) / residuals.scales)[free].max()
            )
            self.starts[0] = self._parameters(best)
        return best

    def _around_the_start(self, reach: float) -> Float[np.ndarray, "parameters 2"]:
        residuals = self.residuals
        start = residuals.start[:, None]
        ranges = start + reach * residuals.scales[:, None] * [-1, 1]
        is_a_strength = ~np.isin([key_of(path) for path in residuals.paths], SHIFTS) & (residuals.start != 0)
        by_factor = np.sort(start * [1 / _LARGEST_FACTOR, _LARGEST_FACTOR])
        ranges = np.where(is_a_strength[:, None], ranges.clip(by_factor[:, :1], by_factor[:, 1:]), ranges)
        ranges = ranges.clip(residuals.limits[:, :1], residuals.limits[:, 1:])
        return np.where(self.bounded[:, None], residuals.limits, ranges)

    def _scan(
        self, varied: Bool[np.ndarray, " parameters"], ranges: Float[np.ndarray, "parameters 2"], most: int
    ) -> tuple[Float[np.ndarray, "starts parameters"], bool]:
        """The best few points that lie apart. Also whether the scan was sparse."""
        from scipy.stats import qmc  # slow to import

        residuals = self.residuals
        low, high = ranges[varied].T
        slow = self.slow[varied]
        across = np.where(slow, 3, np.maximum((high - low) / residuals.scales[varied], 4))
        affordable = max(_SCAN_POINTS // sum(model.points for model in residuals.models), 64)
        count = self.fit.starts or int(min(max(across.prod(), 32), affordable, 4096))
        uniform = qmc.Sobol(len(low), seed=self.settings.seed).random_base2(math.ceil(math.log2(count)))[:count]
        points = np.tile(residuals.start, (count, 1))
        points[1:, varied] = (low + (high - low) * uniform)[1:]
        squares = residuals.scaled(residuals.run(points, max(self.settings.tolerance, _SCAN_TOLERANCE))[0])[1]
        order = np.argsort(squares)[: max(np.isfinite(squares).sum(), 1)]
        # A point next to a better one lies in the same valley.
        place = (points[order][:, varied] - low) / (high - low) * ~slow
        apart = 1.5 / count ** (1 / max(sum(~slow), 1))
        valleys = (k for rank, k in enumerate(order) if (abs(place[:rank] - place[rank]).max(1) > apart).all())
        return residuals.possible(points[list(itertools.islice(valleys, most))]), bool(count < across.prod() / 8)
