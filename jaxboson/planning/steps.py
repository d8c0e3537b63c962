"""The third stage of planning: steps for what the basis and the treatment leave of the tolerance."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxboson.planning import rank, refinement
from jaxboson.planning.refinement import Stepped
from jaxboson.planning.trial import Answer, Trial
from jaxboson.planning.truncation import Truncation
from jaxboson.solver.grid import Grid
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.first_order import FirstOrder
from jaxboson.solver.treatments.low_rank import LowRank
from jaxboson.solver.treatments.no_jump import NoJump


class Solved(NamedTuple):
    treatment: Treatment
    grid: Grid
    answer: Answer
    step: float
    residual: float


def converge(found: Truncation, treatment: Treatment, residual: float) -> Solved:
    """For a treatment that draws no samples, and whose residual error is known."""
    trial, grid, target = (
        found.trial,
        first_grid(found, treatment),
        0.95 * (found.left - min(residual, found.for_residual)),
    )
    trial.require(treatment)
    if not _apart(found, treatment):
        solved = Solved(treatment, *_stepped(found, treatment, grid, target), residual)
        return _with_final_cut(found, solved, treatment) if isinstance(treatment, LowRank) else solved
    rough = _residual_step_error(found, grid)
    fine, vectors, step = _stepped(found, NoJump(), found.coarse.grid, target - rough)
    answer = trial.run(treatment, grid).corrected(trial.run(NoJump(), grid), vectors)
    return Solved(
        treatment, grid.with_counts(np.maximum(fine.counts, grid.counts)).even(), answer, step + rough, residual
    )


def _with_final_cut(found: Truncation, solved: Solved, treatment: LowRank) -> Solved:
    """Shorter slices let more jumps follow each other, so the last grid throws away more weight than the first."""
    target = max(found.left - solved.step, solved.residual) if solved.residual <= found.for_residual else math.inf
    treatment, cut = rank.raise_rank(found.trial, treatment, solved.grid, target, math.inf)
    return solved._replace(treatment=treatment, answer=found.trial.run(treatment, solved.grid), residual=cut)


def first_grid(found: Truncation, treatment: Treatment) -> Grid:
    grid = treatment.suited(found.coarse.grid)
    if not _apart(found, treatment):
        return grid
    excess = 2 * _residual_step_error(found, grid) / (found.left - found.for_residual)
    return grid.refined(max(excess, 1) ** (1 / 4))


def _apart(found: Truncation, treatment: Treatment) -> bool:
    """Whether R is found once, and only the vectors on finer grids. R is small, so it needs few digits.

    A matrix's steps err otherwise than its vectors' do, so only R from vectors can be told apart.
    """
    trial = found.trial
    simple = trial.sketch is trial and trial.lowered.timeline.smooth and not trial.lowered.probe.for_vectors().backward
    return treatment == FirstOrder() and found.coarse.weak and simple


def _residual_step_error(found: Truncation, grid: Grid) -> float:
    """After a jump the state may be anywhere, so this takes RK4's error at its worst. The last term is Simpson's."""
    scales, h = found.coarse.scales, found.coarse.scales.length / grid.counts.clip(1)
    stepping = 1e-5 * grid.counts * (h * scales.density) ** 5
    quadrature = h / found.coarse.duration[:, None] * (h * scales.fastest) ** 3 / 90
    return float((found.coarse.losses.effect * (stepping + quadrature).sum(1)).max())


def _stepped(found: Truncation, treatment: Treatment, grid: Grid, target: float) -> Stepped:
    trial = found.trial
    measured = trial.sketch if treatment == NoJump() else trial
    extrapolate = measured is trial and trial.lowered.timeline.smooth and not trial.request.question.whole
    extrapolate = extrapolate and treatment.order == 4  # slices are too long for their error to be a pure power
    safety = refinement.SAFETY_EXTRAPOLATED if extrapolate else refinement.SAFETY
    coarse, fine = refine(found, measured, treatment, grid, target, safety)
    grid, _, error = coarse if measured is not trial and coarse.error <= target else fine
    answer = refinement.extrapolated(coarse, fine) if extrapolate else trial.run(treatment, grid)
    uncertainty = float(np.max(answer.solution.uncertainty * answer.scales.bound))
    return Stepped(grid, answer, error + found.coarse.round_off(grid, trial.request.backend.epsilon) + uncertainty)


def refine(
    found: Truncation, trial: Trial, treatment: Treatment, grid: Grid, target: float, safety: float
) -> tuple[Stepped, Stepped]:
    def gap(coarse: Answer, fine: Answer) -> float:
        # A state's error shows in a value at about a tenth, unless by chance it does not.
        states = abs(coarse.solution.projections - fine.solution.projections).mean(1)
        return float(np.maximum(trial.distance(coarse, fine), fine.scales.typical * states / 10).max())

    # This is on about the last grid, and steps far finer than that gain nothing.
    rounding = found.coarse.round_off(grid.refined(4), trial.request.backend.epsilon)
    run, smooth = functools.partial(trial.run, treatment), trial.lowered.timeline.smooth
    return refinement.refine(run, gap, grid, max(target - rounding, rounding / 4), smooth, safety, treatment)
