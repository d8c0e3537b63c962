"""Grids that are predicted from the equation's time scales, before any run."""

import numpy as np
from jaxtyping import Bool, Int

from jaxboson.planning.request import MAX_STEPS, Unsolvable, require_steps
from jaxboson.planning.steps.crossings import with_crossings, with_short_parts
from jaxboson.planning.trial import GRIDS, Trial
from jaxboson.solver.equations.timescales import WORST_RK4, TimeScales
from jaxboson.solver.loss.treatment import Treatment
from jaxboson.solver.steps.grid import Grid

CHEAP_RUN = 2e7
"""So many operations are spent on steps that may prove too many, since a second run would cost about as much."""
_ROUGHEST = 0.03
_ROUGHEST_OVER_TOLERANCE = 3e3
"""The coarsest grid may err by the lesser of these at worst. That is far too much, but it still says something."""
_LIKELY = 0.5
"""Few runs err by more than this share of RK4's worst."""
_HOPS_IN_A_STEP = 4


def coarsest_counts(scales: TimeScales, tolerance: float, stepped: Bool[np.ndarray, "P pieces"]) -> np.ndarray:
    """The fewest steps that are worth taking in each of these pieces, for every point of a batch."""
    infinite = ~np.isfinite(scales.density).all(1)
    if infinite.any():
        raise Unsolvable("a pulse shape or a coefficient is NaN or infinite; check it over the whole pulse", infinite)
    return _counts(scales, min(_ROUGHEST, _ROUGHEST_OVER_TOLERANCE * tolerance), stepped)


def _counts(scales: TimeScales, worst_error: float, stepped: np.ndarray, most: float = np.inf) -> Int[np.ndarray, " n"]:
    """Those for which RK4 errs by this at worst, or else about `most` in all."""
    scales = scales._replace(length=scales.length * stepped)
    radians = float((scales.length * scales.density).sum(1).max())
    fineness = min((WORST_RK4 * radians / worst_error) ** 0.25, most / max(radians, 1e-300))
    counts = np.ceil(scales.steps(fineness)).clip(1, 2.0**40)
    return np.where(stepped, counts, 0).max(0).astype(int)


def coarsest_grid(trial: Trial) -> Grid:
    request = trial.request
    scales = trial.time_scales
    if request.question.timeless:
        pieces = scales.length.shape[1]
        return Grid(np.zeros(pieces, int), np.ones(pieces, bool), np.zeros(pieces, int))

    lasts = trial.lowered.timeline.lasts
    grid = with_crossings(trial, coarsest_counts(scales, request.tolerance, lasts))
    if grid.waits.any():  # the other pieces may then take more of the error
        grid = grid.with_counts(coarsest_counts(scales, request.tolerance, lasts & ~grid.waits))
    _require_room(grid, scales)

    # A grid that is merely stable fills the far states wrongly, since a step makes only so many hops.
    turned = (scales.length * scales.strength).max(0) * (grid.counts > 0)
    for_far_states = turned * max(2, _HOPS_IN_A_STEP / (turned.sum() or 1))
    grid = with_short_parts(trial, grid.with_counts(np.maximum(grid.counts, for_far_states)))
    return grid.even() if request.question.integrates else grid


def _require_room(grid: Grid, scales: TimeScales) -> None:
    """There must be room for a finer grid. Where there is not, the longest points are to blame."""
    if 2 * grid.steps > MAX_STEPS:
        by_point = (scales.steps() * ~grid.waits).sum(1)
        require_steps(2 * grid.steps, by_point >= min(by_point.max(), MAX_STEPS / 2))


def likely_grid(trial: Trial, treatment: Treatment, coarsest: Grid) -> Grid:
    """The grid whose half steps are likely to meet the tolerance, as far as that is cheap, or else a plan's."""
    request = trial.request
    stepped = coarsest.counts > 0
    if request.start and len(request.start.grid.counts) == len(stepped):
        counts = request.start.grid.counts * stepped / 2
    elif request.purpose.reused or not coarsest.steps:
        return coarsest
    else:
        affordable = CHEAP_RUN / GRIDS / trial.step_operations(treatment)
        counts = _counts(trial.time_scales, 2**4 * request.tolerance / _LIKELY, stepped[None], affordable)
        even = counts + counts % 2
        if request.points == 1 and even.sum() <= affordable:  # a small job's program pads each piece further anyway
            counts = even
    grid = coarsest.with_counts(np.maximum(coarsest.counts, counts))
    return grid.even() if request.question.integrates else grid
