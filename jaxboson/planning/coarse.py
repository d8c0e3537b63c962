"""What one run on a coarse grid shows: how much loss it meets, and how far its phase turns."""

import math
from typing import NamedTuple

import numpy as np

from jaxboson.planning import refinement
from jaxboson.planning.trial import Answer, Trial
from jaxboson.planning.waits import with_waits
from jaxboson.solver.grid import Grid
from jaxboson.solver.tables import constant_table
from jaxboson.solver.timescales import TimeScales
from jaxboson.solver.treatments.base import Losses, Treatment

WEAK_LOSS = 0.05
"""Up to this probability of a jump, the trajectory without one speaks for the others."""


class Coarse(NamedTuple):
    """The arrays have an entry for every point."""

    treatment: Treatment
    grid: Grid
    scales: TimeScales
    answer: Answer
    losses: Losses
    phase: np.ndarray
    """The radians that the state turns by."""

    @property
    def duration(self) -> np.ndarray:
        return self.scales.length.sum(1).clip(1e-30)

    @property
    def weak(self) -> bool:
        return self.losses.probability.max() <= WEAK_LOSS

    def round_off(self, grid: Grid, epsilon: float) -> float:
        """From rounding the energies, which grows with the phase turned, and from each step's arithmetic.

        That mostly adds up as a random walk, but it drifts by one unit in about 50 steps.
        """
        arithmetic = 2 * np.sqrt(grid.steps + 1) + grid.steps / 50
        waited = (self.scales.length * self.scales.fastest * grid.waits).sum(1)
        return float((epsilon * self.answer.scales.typical * (self.phase / 2 + arithmetic + waited)).max())


def first_grid(trial: Trial) -> Grid:
    request, scales = trial.request, trial.time_scales
    if request.question.timeless:
        return Grid(np.zeros(scales.length.shape[1], int), np.ones(scales.length.shape[1], bool), driven=True)
    lasts, tolerance = trial.lowered.timeline.lasts, request.settings.tolerance
    grid = with_waits(trial, refinement.first_counts(scales, tolerance, lasts))
    if grid.waits.any():  # the other pieces may then take more of the error
        grid = grid.with_counts(refinement.first_counts(scales, tolerance, lasts & ~grid.waits))
    refinement.require_room(grid, scales)
    # A grid that is merely stable fills the far states wrongly: a step makes four hops at most.
    turned = (scales.length * scales.strength).max(0) * (grid.counts > 0)
    grid = grid.with_counts(np.maximum(grid.counts, turned * max(2, 4 / (turned.sum() or 1))))
    return grid.even() if request.question.integrates else grid


def coarse_run(trial: Trial, treatment: Treatment, grid: Grid) -> Coarse:
    answer, terms, scales = trial.run(treatment, grid, trial.request.asked), trial.terms, trial.time_scales
    duration = scales.length.sum(1)
    occupancy, table = answer.solution.occupancy, constant_table(terms.structure.constant, trial.basis)
    energies = terms.constant[:, table.diagonal_term].real @ table.diagonal_unit
    phase = 2 * math.pi * np.sqrt(duration * (energies**2 * occupancy).sum(1))
    if trial.request.question.timeless:  # nothing turns, and the linear solve reports its own round-off
        scales, phase = scales._replace(fastest=0 * scales.fastest), 0 * phase
    return Coarse(treatment, grid, scales, answer, losses(trial, answer, duration), phase)


def losses(trial: Trial, answer: Answer, duration: np.ndarray) -> Losses:
    """From the time that is spent in each state. A second jump starts from there too, or from where the first lands."""
    channels, occupancy, probability = trial.lowered.channels, answer.solution.occupancy, 0 * duration
    second, jumps = probability, channels.table
    if trial.sizes.channels:
        strengths = channels.strengths()
        loss = strengths @ jumps.element**2
        terms = zip(strengths.T, jumps.target, jumps.element, strict=True)
        landed = sum(strength * ((loss[:, target] * occupancy) @ element**2) for strength, target, element in terms)
        probability = (loss * occupancy).sum(1) + probability
        second = np.maximum((loss**2 * occupancy).sum(1), landed) / probability.clip(1e-30) * duration
        probability = probability.clip(max=1)  # a run that follows the jumps has counted them all
    return Losses(probability, second, answer.scales.typical * probability, answer.scales.bound * probability)
