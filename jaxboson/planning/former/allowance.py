"""What the levels leave of the tolerance, and a route's steps refined to fit in it."""

import functools
from typing import NamedTuple

import numpy as np

from jaxboson.planning.former import refinement
from jaxboson.planning.former.levels import THREAD_SECONDS, WEAK_LOSS, Cut
from jaxboson.planning.former.refinement import Stepped
from jaxboson.planning.former.trial import NONE, Answer, Trial
from jaxboson.solver.former.outcome import Route

_RESIDUAL_SHARE = 0.7
_MARGIN = 0.95
_DEAR_SECONDS = 0.15
_ROUGH_SHARE = 0.5
"""Of what is certainly left for the steps: R's part."""
_VECTOR_RUNS = 5
"""The grids of the vectors alone take about this many times their first."""
_WITNESS_SHARE = 0.1
"""A state's error shows in a value at about this fraction, unless by chance it does not."""
_BIASED_STEPS = 50
"""Round-off mostly adds up as a random walk, but by one unit in about this many steps it drifts."""


class Solved(NamedTuple):
    counts: np.ndarray
    answer: Answer
    step: float
    residual: float


class Allowance(NamedTuple):
    cut: Cut
    total: float
    """For the step and the residual together."""

    @property
    def residual(self) -> float:
        return _RESIDUAL_SHARE * self.total

    def counts(self, route: Route) -> np.ndarray:
        """The route's first grid."""
        integrates = route.low_rank or route.treatment in ("diagonal", "sampled")
        return refinement.even(self.cut.counts) if integrates else self.cut.counts

    def solve(self, route: Route, residual: float) -> Solved:
        """Runs a deterministic route, whose residual error is known, with the steps that the rest allows."""
        target = _MARGIN * (self.total - min(residual, self.residual))
        self.cut.trial.require(route)
        if not self.splits(route):
            return Solved(*self._stepped(route, self.counts(route), target), residual)
        # R is small, so it needs few digits and a coarse grid. The fine grids are for the vectors alone.
        trial, rough = self.cut.trial, self._rough(route)
        counts, vectors, step = self._stepped(NONE, self.cut.counts, target - self._residual_step_error(rough))
        answer = trial.run(route, rough).corrected(trial.run(NONE, rough), vectors)
        counts = refinement.even(np.maximum(counts, rough))
        return Solved(counts, answer, step + self._residual_step_error(rough), residual)

    def splits(self, route: Route) -> bool:
        """Whether the route's R and its vectors are better stepped on grids of their own."""
        trial, counts = self.cut.trial, self.cut.counts
        # A matrix's steps err otherwise than its vectors' do, so only R from vectors can be told apart.
        if not route.low_rank or trial.request.worst(self.cut.exposure.chance) > WEAK_LOSS:
            return False
        if trial.scout is not trial or not trial.lowered.timeline.smooth or trial.lowered.facing(NONE).backward:
            return False
        # One grid for both takes a coarse run and one of at least twice the steps.
        apart = trial.seconds(route, self._rough(route)) + _VECTOR_RUNS * trial.seconds(NONE, counts)
        return apart < 3 * trial.seconds(route, counts)

    def first_answer(self, route: Route) -> Answer:
        """On the grid where `solve` first runs the route itself."""
        trial = self.cut.trial
        if self.splits(route):
            return trial.run(route, self._rough(route))
        self.start(trial, route, self.counts(route))
        return trial.run(route, self.counts(route))

    def _rough(self, route: Route) -> np.ndarray:
        excess = self._residual_step_error(self.counts(route)) / (_ROUGH_SHARE * (self.total - self.residual))
        return refinement.scaled(self.counts(route), max(excess, 1) ** (1 / 4))

    def _residual_step_error(self, counts: np.ndarray) -> float:
        """After a jump the state may be anywhere, so this takes the pace at its worst. The last term is Simpson's."""
        pace, met = self.cut.pace, self.cut.exposure
        h = pace.length / counts.clip(1)
        stepping = counts * (h * pace.density) ** 5 * refinement.WORST_SHARE
        quadrature = h / met.duration.clip(1e-30)[:, None] * (h * pace.fastest) ** 3 / 90
        return self.cut.trial.request.worst(met.effect * (stepping + quadrature).sum(1))

    def _stepped(self, route: Route, counts: np.ndarray, target: float) -> Stepped:
        trial = self.cut.trial
        scout = trial.scout if route == NONE else trial
        extrapolate = scout is trial and trial.lowered.timeline.smooth and not trial.request.question.whole
        safety = refinement.SAFETY_EXTRAPOLATED if extrapolate else refinement.SAFETY
        coarse, fine = self.refine(scout, route, counts, target, safety)
        grid = coarse if scout is not trial and coarse.error <= target else fine
        answer = refinement.extrapolated(coarse, fine) if extrapolate else trial.run(route, grid.counts)
        return Stepped(
            grid.counts,
            answer,
            grid.error + self.round_off(grid.counts) + trial.request.worst(answer.doubt * answer.scales.bound),
        )

    def refine(
        self, trial: Trial, route: Route, counts: np.ndarray, target: float, safety: float
    ) -> tuple[Stepped, Stepped]:
        def gap(coarse: Answer, fine: Answer) -> float:
            hedge = _WITNESS_SHARE * fine.scales.typical * abs(coarse.witness - fine.witness).mean(1)
            return trial.request.worst(np.maximum(trial.distance(coarse, fine), hedge))

        rounding = self.round_off(4 * counts)  # on about the last grid; steps far finer than that gain nothing
        target = max(target - rounding, rounding / 4)
        ratio, run = self.start(trial, route, counts), functools.partial(trial.run, route)
        return refinement.refine(run, gap, counts, target, trial.lowered.timeline.smooth, safety, ratio)

    def start(self, trial: Trial, route: Route, counts: np.ndarray) -> float:
        """Runs the first two grids, side by side if that pays. Returns the ratio of their steps."""
        request, seconds = trial.request, trial.seconds(route, counts)
        ratio = refinement.second_ratio(self.total, thrifty=seconds > _DEAR_SECONDS)
        worthwhile = seconds > THREAD_SECONDS and request.affords(3 * request.points * trial.memory(route))
        if worthwhile and not trial.has_run(route, counts):
            coarse = request.beside(functools.partial(trial.run, route, counts), worthwhile)
            trial.run(route, refinement.scaled(counts, ratio))
            coarse()
        return ratio

    def round_off(self, counts: np.ndarray, double: bool | None = None) -> float:
        """From rounding the energies, which grows with the phase turned, and from each step's arithmetic."""
        request = self.cut.trial.request
        epsilon = float(np.finfo(float if (request.engine.double if double is None else double) else np.float32).eps)
        arithmetic = 2 * np.sqrt(counts.sum() + 1) + counts.sum() / _BIASED_STEPS
        waited = (self.cut.pace.length * self.cut.pace.fastest * (counts <= 0)).sum(1)
        return request.worst(
            epsilon * self.cut.survey.scales.typical * (self.cut.exposure.phase / 2 + arithmetic + waited)
        )
