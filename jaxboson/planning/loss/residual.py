"""The error that the treatment of loss leaves. It takes the cheapest treatment that meets its share."""

import math

import numpy as np

from jaxboson.planning.answer import Answer
from jaxboson.planning.loop import ErrorSource, meet_tolerance
from jaxboson.planning.loss.candidates import candidates, cost
from jaxboson.planning.pilot import RESIDUAL_SHARE, Pilot
from jaxboson.planning.steps.stepping import Stepping, stepping_for
from jaxboson.planning.trial import Trial
from jaxboson.solver.loss.full import Full
from jaxboson.solver.loss.trajectories import Trajectories
from jaxboson.solver.loss.treatment import Evidence, Treatment
from jaxboson.solver.steps.grid import Grid

_STEP_MARGIN = 0.95
"""The steps take this much of what is left, so that rounding never puts the sum above the tolerance."""
_FOR_DERIVATIVES = 1 / 30
"""For a derivative by a rate, a treatment may miss only this share of what the jumps do."""
_WEAK_SECOND_JUMP = 0.1
_WORTH_A_COMPARISON = 3
"""A bound may prove small enough if jumps typically do no more than so many times the allowed error."""


class Residual(ErrorSource):
    stepping: Stepping
    _earlier: tuple[Treatment, float] | None
    """The setting before this one, with its error."""

    def __init__(self, pilot: Pilot, tolerance: float) -> None:
        """The tolerance is for the residual and the steps together."""
        self.pilot = pilot
        self.trial = pilot.trial
        self.tolerance = tolerance
        self.share = RESIDUAL_SHARE * tolerance
        self.outlook = pilot.outlook(self.share)
        self.untried = candidates(pilot, self.outlook)
        self.rejected: list[tuple[float, Stepping]] = []
        self._errors: dict[tuple[Treatment, int], float] = {}
        self._try_next()

    @property
    def treatment(self) -> Treatment:
        return self.stepping.treatment

    def error(self) -> float:
        treatment = self.treatment
        if treatment.exact or not self.trial.sizes.channels:
            return 0.0
        error = self._own_estimate(Evidence())
        hopeless = error > self.allowed() and self._rival_cost < math.inf
        run = None if hopeless or treatment.error_is_a_bound else self.stepping.latest()
        if (treatment, id(run)) not in self._errors:
            if run:
                error = self._own_estimate(evidence(self.trial, run))
            self._errors[treatment, id(run)] = self._sharpened(error)
        return self._errors[treatment, id(run)]

    def allowed(self) -> float:
        purpose = self.trial.request.purpose
        losses = self.pilot.losses
        effect = float(losses.effect.max())
        if purpose.guarded and self.treatment.keeps_jumps and self.treatment.differentiable and effect:
            return min(self.share, _FOR_DERIVATIVES * effect)
        if losses.second.max() < _WEAK_SECOND_JUMP:
            return max(self.share, purpose.roughness * effect)
        return self.share

    def tighten(self) -> bool:
        """A treatment's own settings are raised while that is cheaper than the next. If all miss, the best is kept."""
        if better := self._improved():
            self._earlier = self.treatment, self.error()
            self.stepping.treatment = better
            return True
        self.rejected.append((self.error(), self.stepping))
        if self.untried:
            self._try_next()
            return True
        best = min(self.rejected, key=lambda entry: entry[0])[1]
        changed = best is not self.stepping
        self.stepping = best
        return changed

    def _try_next(self) -> None:
        treatment = self.untried.pop(0)
        self.trial.require(treatment)
        least = self.tolerance - self.share
        self.stepping = stepping_for(self.pilot, treatment, self.outlook, least, self._left_for_steps)
        self._earlier = None

    def _left_for_steps(self) -> float:
        """The first grid is chosen before any run has shown the error, which is then taken as predicted."""
        measured = [error for (treatment, _), error in self._errors.items() if treatment == self.treatment]
        error = measured[-1] if measured else self._own_estimate(Evidence())
        return _STEP_MARGIN * (self.tolerance - min(error, self.share))

    @property
    def _rival_cost(self) -> float:
        return cost(self.pilot, self.untried[0]) if self.untried else math.inf

    def _own_estimate(self, found: Evidence) -> float:
        return float(np.max(self.treatment.error(self.pilot.losses, found)))

    def _improved(self) -> Treatment | None:
        treatment = self.treatment
        sufficient = treatment.sufficient(self.error(), self.allowed(), self._earlier)
        if sufficient == treatment or cost(self.pilot, sufficient) > self._rival_cost:
            return None
        better = treatment.towards(sufficient, self.trial.sizes, treatment.facing(self.trial.lowered.probe))
        return better if better != treatment and self.trial.fits(better) else None

    def _sharpened(self, error: float) -> float:
        """An estimate that misses is replaced by the distance from a better method, where nothing cheaper helps."""
        treatment = self.treatment
        if error <= self.share or treatment.sufficient(error, self.share, None) != treatment:
            return error
        few = Trajectories(seed=self.outlook.seed)
        grid = few.suited(self.pilot.coarsest)
        sampling = 2 * self.trial.sketch.operations(few, grid.steps)
        if not self.untried:
            affordable = max(sampling, cost(self.pilot, treatment)) + few.overhead / 2
            if self.trial.fits(Full()) and cost(self.pilot, Full()) < affordable:
                return self._distance_from_exact()
        else:
            promising = self.pilot.losses.effect.max() <= _WORTH_A_COMPARISON * self.share
            if not (treatment.error_is_a_bound and promising and max(sampling, few.overhead) < self._rival_cost):
                return error
        if not self.trial.sketch.fits(few):
            return error
        return min(error, self._distance_from_sampled(few, grid))

    def _distance_from_exact(self) -> float:
        left = _STEP_MARGIN * (self.tolerance - self.share)
        own = stepping_for(self.pilot, self.treatment, self.outlook, self.tolerance - self.share, lambda: left)
        exact = Stepping(self.pilot, Full(), lambda: left)
        meet_tolerance(own, exact)
        return float(self.trial.distance(own.answer(), exact.answer()).max()) + exact.error()

    def _distance_from_sampled(self, few: Treatment, grid: Grid) -> float:
        sketch = self.trial.sketch
        drawn = sketch.run(few, grid)
        noise = float(np.max(few.error(self.pilot.losses, evidence(sketch, drawn))))
        return math.hypot(sketch.distance(sketch.run(self.treatment, grid), drawn).max(), noise)


class Steps(ErrorSource):
    """The steps of whichever treatment the residual has come to."""

    def __init__(self, residual: Residual) -> None:
        self.residual = residual

    def error(self) -> float:
        return self.residual.stepping.error()

    def allowed(self) -> float:
        return self.residual.stepping.allowed()

    def misses(self) -> bool:
        return self.residual.stepping.misses()

    def tighten(self) -> bool:
        return self.residual.stepping.tighten()


def evidence(trial: Trial, answer: Answer) -> Evidence:
    solution = answer.solution
    correction = 0.0 if solution.correction is None else trial.size(solution.correction, answer)
    return Evidence(correction, solution.discarded * answer.scales.typical)
