"""From a report to a recipe, with room for numbers that may grow."""

import dataclasses
import math

import numpy as np

from jaxboson.numerics import Array
from jaxboson.planning.basis.weights import SHARE
from jaxboson.planning.plans.recipe import SLACK, Guard, Recipe
from jaxboson.planning.report import Report
from jaxboson.planning.request import require_steps
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.loss.treatment import Evidence
from jaxboson.solver.steady.stationary import UNDECIDED
from jaxboson.solver.steps.grid import Grid

_MOST_SPARE = 100
"""The edge of the basis may fill up by this factor at most, since an error far below the tolerance may be chance."""


def make_recipe(report: Report, headroom: float) -> Recipe:
    """For numbers that may grow until they need `headroom` times the steps."""
    trial = report.trial
    scales = trial.sketch.time_scales
    treatment = report.treatment.with_headroom(headroom)
    grid = trial.fitted(treatment.suited(_roomy_grid(report, headroom)), SLACK * headroom)
    require_steps(grid.steps)
    stride = float((scales.length * scales.density / report.grid.counts.clip(2) * ~grid.waits).max())

    loss = math.inf
    if trial.request.settings.residual == "auto" and not treatment.exact:
        loss = SLACK * headroom * float((trial.terms.rates.sum(1) * scales.length.sum(1)).max())
    return dataclasses.replace(
        Recipe.of(trial, treatment, grid, stride),
        single_error=report.selection.pilot.round_off(grid, Backend(double=False).epsilon),
        loss=loss,
        discarded=_most_discarded(report),
        uncertainty=trial.request.tolerance / np.max(report.answer.scales.bound) if grid.subspace else UNDECIDED,
        guard=_guard(report, headroom),
        rule=report.mean.rule if report.mean else None,
    )


def _roomy_grid(report: Report, headroom: float) -> Grid:
    request = report.trial.request
    scales = report.trial.sketch.time_scales
    # A drive that is off needs no steps, but its derivative does: an integral with the error (h·fastest)⁴/2880.
    radians_in_a_step = math.pi
    if request.purpose.guarded:
        radians_in_a_step = (2880 * max(10 * request.tolerance, 1e-6)) ** 0.25
    fewest = np.maximum(headroom * scales.steps(), scales.length * scales.fastest / radians_in_a_step).max(0)
    counts = np.maximum(headroom * report.grid.counts, fewest).clip(1)  # a piece of no length may open up
    return report.grid.with_counts(counts).even()


def _most_discarded(report: Report) -> float:
    """The weight whose loss would give the largest error that is still right, or infinity if it gives none."""
    losses = report.selection.pilot.losses
    whole = Evidence(discarded=float(np.max(report.answer.scales.typical)))
    per_weight = float(np.max(report.treatment.error(losses, whole) - report.treatment.error(losses, Evidence())))
    largest_error = max(report.trial.request.tolerance, 2 * report.error["residual"])
    return largest_error / per_weight if per_weight else math.inf


def _guard(report: Report, headroom: float) -> Guard | None:
    """The edge may fill up as far as the error, which grows with it, stays within the tolerance."""
    trial = report.trial
    selection = report.selection
    pilot = selection.pilot
    if selection.edge is None or not selection.edge.any():
        return None

    occupancy: Array = report.answer.solution.occupancy
    own_run = None
    if occupancy is None or report.treatment.facing(trial.lowered.probe).backward or trial.sketch is not trial:
        kets = NoJump(normalised=not pilot.losses.weak, forward=True)
        occupancy = trial.sketch.run(kets, pilot.grid).solution.occupancy
        stable = trial.sketch.time_scales.steps().max(0)
        grid = pilot.grid.with_counts((2 * headroom * stable).clip(1))
        own_run = trial.sketch.chunked(kets)[0], trial.fitted(grid, SLACK * headroom)

    tolerance = trial.request.tolerance
    spare = np.clip(tolerance / max(selection.own, 1e-300), 1 / SHARE, _MOST_SPARE)
    filled = (occupancy @ selection.edge / pilot.duration).max()
    return Guard(selection.edge.tobytes(), max(float(filled * spare), SHARE * tolerance), own_run)
