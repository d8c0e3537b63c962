"""What every treatment of the residual starts from: a survey of the loss, and steps refined to a target."""

import functools
from typing import NamedTuple

import numpy as np

from jaxboson.solver import steps
from jaxboson.solver.job import Answer, Job
from jaxboson.solver.levels import Cut
from jaxboson.solver.route import SURVEY, Route
from jaxboson.solver.steps import Stepped

_RESIDUAL_SHARE = 0.7


class Solved(NamedTuple):
    route: Route
    counts: np.ndarray
    answer: Answer
    step: float
    residual: float


class Trial:
    """`allowance` is what the step and the residual may use of the tolerance, and `target` the residual alone."""

    def __init__(self, job: Job, cut: Cut, allowance: float) -> None:
        self.job, self.cut, self.basis = job, cut, cut.basis
        self.allowance, self.target = allowance, _RESIDUAL_SHARE * allowance
        self.duration = cut.pace.length.sum(1)
        self.chance, self.second_chance = cut.survey["chance"], cut.survey["rate"] * self.duration
        self.effect = cut.survey["typical"] * self.chance
        """What the jumps typically do to a value."""
        self.smooth = all(signals.smooth for signals in job.scout.lowered(cut.basis)[0].terms.signals)

    def worst(self, errors: np.ndarray) -> float:
        return steps.worst(self.job, errors)

    def fits(self, route: Route) -> bool:
        return self.job.fits(self.basis, route)

    def solve(self, route: Route, residual: float) -> Solved:
        """Runs a deterministic route, whose residual error is known, with the steps that the rest allows."""
        job = self.job
        job.require(self.basis, route)
        target = 0.95 * (self.allowance - min(residual, self.target))
        scout = job.scout if route == SURVEY else job
        extrapolate = scout is job and self.smooth and not getattr(job.inputs.task, "factored", False)
        coarse, fine = self.refine(scout, route, target, steps.SAFETY_EXTRAPOLATED if extrapolate else steps.SAFETY)
        grid = coarse if scout is not job and coarse.error <= target else fine
        answer = steps.extrapolated(coarse, fine) if extrapolate else job.run(self.basis, route, grid.counts)
        return Solved(route, grid.counts, answer, grid.error + self.round_off(grid.counts), residual)

    def refine(self, job: Job, route: Route, target: float, safety: float = steps.SAFETY) -> tuple[Stepped, Stepped]:
        rounding = self.round_off(4 * self.cut.counts)
        run, gap = functools.partial(job.run, self.basis, route), functools.partial(steps.step_gap, job)
        # A user's function may hide a kink, across which RK4 is only of second order.
        order = 4 if self.smooth else 2
        return steps.refine(run, gap, self.cut.counts, max(target - rounding, rounding / 4), order, safety)

    def round_off(self, counts: np.ndarray) -> float:
        """From rounding the energies, which grows with the phase turned, and from each step's arithmetic."""
        epsilon, survey = float(np.finfo(float if self.job.double else np.float32).eps), self.cut.survey
        arithmetic = 2 * np.sqrt(counts.sum() + 1) + counts.sum() / 50
        return self.worst(epsilon * survey["typical"] * (survey["phase"] / 2 + arithmetic))
