"""The rank at which `low-rank` meets the tolerance."""

import dataclasses
import math

import numpy as np

from jaxboson.numerics import Array
from jaxboson.planning.trial import Trial
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import usual_size
from jaxboson.solver.treatments.low_rank import STEPS_PER_SLICE, LowRank


def first_guess(trial: Trial, grid: Grid, typical: Array) -> LowRank:
    """A column for each digit. In a slice, even the most damped state jumps about once."""
    rank = 1.5 + math.log10(max(np.max(typical) / trial.request.settings.tolerance, 10))
    loss = trial.lowered.channels.bounds().sum(1).max()
    slices = np.maximum(grid.counts / STEPS_PER_SLICE, loss * trial.time_scales.length.max(0))
    steps = 2 * np.ceil(grid.counts / np.ceil(slices).clip(1) / 2).astype(int).clip(1)
    return LowRank(rank=usual_size(math.ceil(rank)), steps=tuple(steps.tolist()))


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


def with_headroom(treatment: LowRank, headroom: float) -> LowRank:
    """The weight that is thrown away falls about threefold with each column, so few more are needed."""
    return dataclasses.replace(treatment, rank=treatment.rank + round(2 * math.log2(headroom)))
