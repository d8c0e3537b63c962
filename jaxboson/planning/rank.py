"""The rank and the slices at which `low-rank` meets the tolerance."""

import dataclasses
import math

import numpy as np

from jaxboson.numerics import Array
from jaxboson.planning.refinement import SAFETY
from jaxboson.planning.trial import Trial
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import usual_size
from jaxboson.solver.treatments.low_rank import STEPS_PER_SLICE, LowRank

_FINER = 1.6
"""Slices are compared in a ratio that is no whole number, so that both do not alias the same detuning."""


def first_guess(trial: Trial, grid: Grid, typical: Array) -> LowRank:
    """A column for each digit. In a slice, even the most damped state jumps about once."""
    rank = 1.5 + math.log10(max(np.max(typical) / trial.request.settings.tolerance, 10))
    loss = trial.lowered.channels.bounds().sum(1).max()
    slices = np.maximum(grid.counts / STEPS_PER_SLICE, loss * trial.time_scales.length.max(0))
    return LowRank(rank=usual_size(math.ceil(rank)), slices=tuple(np.ceil(slices).astype(int).clip(1).tolist()))


def thrown_away(trial: Trial, treatment: LowRank, grid: Grid) -> float:
    """What the cut to its rank does to the values."""
    answer = trial.run(treatment, treatment.suited(grid))
    return float(np.max(treatment.error(None, answer.solution.discarded * answer.scales.typical)))


def raise_rank(trial: Trial, treatment: LowRank, grid: Grid, target: float, most: float) -> tuple[LowRank, float]:
    """Until the cut meets the target, or would need more than so many operations to. Also the error of the cut."""
    error, fall = thrown_away(trial, treatment, grid), math.log(3)
    while error > target and treatment.rank < trial.basis.size * trial.lowered.probe.members:
        wanted = treatment.rank + math.ceil(math.log(error / target) / fall)
        higher = dataclasses.replace(treatment, rank=usual_size(min(wanted, 2 * treatment.rank)))
        needed = dataclasses.replace(treatment, rank=min(wanted, trial.basis.size * trial.lowered.probe.members))
        if trial.operations(needed, grid.steps) > most or not trial.fits(higher):
            break
        lower = thrown_away(trial, higher, grid)
        fall = max(math.log(error / max(lower, 1e-300)), 1e-3) / (higher.rank - treatment.rank)
        treatment, error = higher, lower
    return treatment, error


def shorten_slices(trial: Trial, treatment: LowRank, grid: Grid, target: float) -> tuple[LowRank, float]:
    """Until the splitting, which is of second order, meets the target. Also its error."""
    ratio, error = _FINER, math.inf
    for _ in range(6):
        finer = _with_slices(treatment, ratio)
        both = finer.suited(grid)
        gap = float(trial.distance(trial.run(treatment, both), trial.run(finer, both)).max())
        treatment, before, error = finer, error, SAFETY * gap / (ratio**2 - 1)
        if error <= target or before / 1.2 < error < 1e-5:  # a small error that hardly falls has met round-off
            break
        ratio = float(np.clip(math.sqrt(error / (0.6 * target)), _FINER, _FINER**3))
    return treatment, error


def with_headroom(treatment: LowRank, headroom: float) -> LowRank:
    """The weight that is thrown away falls about threefold with each column, so few more are needed."""
    return dataclasses.replace(_with_slices(treatment, headroom), rank=treatment.rank + round(2 * (headroom - 1)))


def _with_slices(treatment: LowRank, ratio: float) -> LowRank:
    return dataclasses.replace(treatment, slices=tuple(math.ceil(ratio * count) for count in treatment.slices))
