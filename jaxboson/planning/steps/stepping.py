"""The error of the time steps, for one treatment on the basis that was kept."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxboson.planning.answer import Answer, Comparison
from jaxboson.planning.loop import ErrorSource
from jaxboson.planning.pilot import Pilot
from jaxboson.planning.request import require_steps
from jaxboson.planning.steps.refinement import CLOSEST, SAFETY, SAFETY_EXTRAPOLATED, Refinement, Scheme, Stepped
from jaxboson.solver.loss.treatment import Outlook, Treatment
from jaxboson.solver.steps.grid import Grid

_RESIDUAL_SHARE = 0.5
"""Of the least that the steps are allowed, for those of R where it has a grid of its own."""


@dataclasses.dataclass(eq=False)
class Stepping(ErrorSource):
    """It refines the grid of the treatment itself."""

    pilot: Pilot
    treatment: Treatment
    """It may be given a higher rank or more samples later, which leaves the steps' error as it is."""
    share: Callable[[], float]
    """What the basis and the treatment leave of the tolerance."""

    def error(self) -> float:
        stepped = self._chosen()
        rounding = self.pilot.round_off(stepped.grid, self.pilot.trial.request.backend.epsilon)
        return stepped.error + rounding + stepped.answer.uncertainty

    def allowed(self) -> float:
        return self.share()

    def misses(self) -> bool:
        return self._refinement.misses()

    def tighten(self) -> bool:
        return self._refinement.tighten()

    @property
    def grid(self) -> Grid:
        return self._chosen().grid

    def latest(self) -> Answer:
        """The treatment's own run, on the best grid so far."""
        return self.pilot.trial.run(self.treatment, self.grid)

    def answer(self) -> Answer:
        """Less the steps' estimated error, where that is a pure power of their length."""
        if not self._extrapolates:
            return self.latest()
        coarse, fine = (run.answer for run in self._refinement.runs[-2:])
        return fine.corrected(coarse, fine, 1 / (self._refinement.amplification - 1))

    def compared(self) -> Comparison:
        coarse, fine = (run.answer for run in self._refinement.runs[-2:])
        return Comparison(coarse, fine, SAFETY / (self._refinement.amplification - 1))

    @functools.cached_property
    def _on_sketch(self) -> bool:
        """Whether the error is measured on the sketch, where vectors are far fewer."""
        trial = self.pilot.trial
        return trial.sketch is not trial and not self.treatment.keeps_jumps

    @functools.cached_property
    def _extrapolates(self) -> bool:
        trial = self.pilot.trial
        pure_power = trial.sketch.lowered.timeline.smooth and self.treatment.order == 4
        return pure_power and not self._on_sketch and not trial.request.question.whole

    def _chosen(self) -> Stepped[Answer]:
        """A sketch's finest run is not the answer, so the grid before it is taken if that will do."""
        refinement = self._refinement
        if self._on_sketch and len(refinement.runs) > 1:
            coarser = refinement.runs[-2]._replace(error=refinement.error() * refinement.amplification)
            if coarser.error <= refinement.allowed():
                return coarser
        return refinement.finest

    @functools.cached_property
    def _refinement(self) -> Refinement[Answer]:
        pilot = self.pilot
        treatment = self.treatment
        trial = pilot.trial.sketch if self._on_sketch else pilot.trial
        safety = SAFETY_EXTRAPOLATED if self._extrapolates else SAFETY
        scheme = Scheme(treatment.order, trial.lowered.timeline.smooth, safety, treatment.suited)
        # This is on about the last grid, and steps far finer than that gain nothing.
        rounding = pilot.round_off(pilot.grid.refined(4), trial.request.backend.epsilon)
        of_subspace = 2 * pilot.answer.uncertainty if pilot.grid.subspace else 0  # a finer grid may show more

        def allowed() -> float:
            return max(self.share() - rounding - of_subspace, rounding / 4)

        if not treatment.doubles:
            grids = [treatment.suited(pilot.coarsest)]
        elif trial.has_run(treatment, pilot.grid):
            predicted = pilot.doubled and not trial.has_run(treatment, pilot.grid.refined(2))
            ratio = max(self._predicted_ratio(scheme, allowed()), CLOSEST) if predicted else 2
            grids = [pilot.grid, pilot.grid.refined(ratio)]
        else:
            half = pilot.grid.with_counts(pilot.grid.counts * self._predicted_ratio(scheme, allowed()) / 2)
            half = treatment.suited(half.with_counts(np.maximum(half.counts, pilot.coarsest.counts)))
            trial.run_with_half_steps(treatment, half)
            grids = [half, half.refined(2)]
        return Refinement(lambda grid: trial.run(self.treatment, grid), trial.step_gap, allowed, scheme, grids)

    def _predicted_ratio(self, scheme: Scheme, allowed: float) -> float:
        """Of the steps that are needed to the pilot's, from the gap between its two grids."""
        pilot = self.pilot.doubled or self.pilot
        sketch = pilot.trial.sketch
        coarse, fine = (sketch.run(pilot.treatment, pilot.grid.refined(ratio)) for ratio in (1, 2))
        error = scheme.safety * sketch.step_gap(coarse, fine) / (2**scheme.power - 1)
        ratio = 2 * scheme.ratio(error, allowed)
        return max(ratio, 2) if sketch.request.start else ratio


@dataclasses.dataclass(eq=False)
class SplitStepping(Stepping):
    """R is small and needs few digits. It is found once on a coarse grid, and only the kets' grid is refined."""

    coarse: Grid
    coarse_error: float

    def error(self) -> float:
        return self._kets.error() + self.coarse_error

    def misses(self) -> bool:
        return self._kets.misses()

    def tighten(self) -> bool:
        return self._kets.tighten()

    @property
    def grid(self) -> Grid:
        """One that would serve both."""
        return self.treatment.suited(self.coarse.with_counts(np.maximum(self._kets.grid.counts, self.coarse.counts)))

    def latest(self) -> Answer:
        return self.pilot.trial.run(self.treatment, self.coarse)

    def answer(self) -> Answer:
        trial = self.pilot.trial
        return self.latest().corrected(trial.run(trial.kets, self.coarse), self._kets.answer())

    def compared(self) -> Comparison:
        return self._kets.compared()

    @functools.cached_property
    def _kets(self) -> Stepping:
        return Stepping(self.pilot, self.pilot.trial.kets, lambda: self.share() - self.coarse_error)


def stepping_for(
    pilot: Pilot, treatment: Treatment, outlook: Outlook, least: float, share: Callable[[], float]
) -> Stepping:
    """The `share` of the tolerance that is left for the steps is never below the `least`."""
    grid = treatment.suited(pilot.coarsest)
    error = treatment.residual_step_error(outlook, grid)
    while error is not None:
        excess = error / (_RESIDUAL_SHARE * least)
        if not excess > 1:
            return SplitStepping(pilot, treatment, share, grid, error)
        grid = grid.refined(1.01 * excess**0.25)
        require_steps(grid.steps)
        error = treatment.residual_step_error(outlook, grid)
    return Stepping(pilot, treatment, share)
