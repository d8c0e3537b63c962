"""The step error: measured between two grids, and brought below a target."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxboson.solver.grid import MAX_STEPS
from jaxboson.solver.job import Answer, Job, NotFinite, require_steps
from jaxboson.solver.pace import Pace, first_fineness, needed, step_counts

SAFETY = 2.0
SAFETY_EXTRAPOLATED = 1.2
"""Lower, since the estimate is of the error that extrapolation then mostly removes."""
_WITNESS_SHARE = 0.1


class Stepped(NamedTuple):
    counts: np.ndarray
    answer: Any
    error: float


def first_counts(job: Job, pace: Pace, tolerance: float) -> np.ndarray:
    """The coarsest grid worth running. In a batch, a point that cannot be run is given up alone."""
    steps = needed(pace, 0.0).sum(1)
    if not np.isfinite(steps).any():
        raise NotFinite("a pulse shape or a coefficient is NaN or infinite; check it over the whole pulse")
    job.alive &= steps <= max(MAX_STEPS / 2, np.nanmin(steps))
    pace = Pace(*(column[job.alive] for column in pace))
    counts = step_counts(pace, first_fineness(pace, tolerance))
    require_steps(2 * counts)
    return counts


def refine(
    run: Callable[[np.ndarray], Any],
    gap: Callable[[Any, Any], float],
    counts: np.ndarray,
    target: float,
    order: int,
    safety: float = SAFETY,
) -> tuple[Stepped, Stepped]:
    """Refines until the error, which falls as the step to this order, meets the target or stops falling.

    Returns the last two grids, the finer second.
    """
    coarse, ratio = Stepped(counts, run(counts), np.inf), 2.0
    for attempt in range(8):
        counts = scaled(coarse.counts, ratio)
        answer = run(counts)
        error = safety * gap(coarse.answer, answer) / (ratio**order - 1)
        stalled = attempt > 0 and coarse.error / 1.2 < error < 1e-3
        last = coarse._replace(error=error * ratio**order), Stepped(counts, answer, error)
        ratio = float(np.clip((error / (0.6 * target)) ** (1 / order), 1.5, 8))
        if error <= target or stalled or counts.sum() * ratio > MAX_STEPS:
            break
        coarse = last[1]
    return last


def extrapolated(coarse: Stepped, fine: Stepped) -> Answer:
    """The fine answer less its estimated error, which is Richardson's rule."""
    share = fine.error / (coarse.error - fine.error) if fine.error else 0.0
    rough, values = coarse.answer["values"], fine.answer["values"]
    with np.errstate(invalid="ignore"):
        return fine.answer | {"values": np.where(np.isfinite(rough), values + share * (values - rough), values)}


def scaled(counts: np.ndarray, ratio: float) -> np.ndarray:
    return 2 * np.ceil(counts * ratio / 2).astype(int)


def distance(job: Job, one: Answer, other: Answer) -> np.ndarray:
    """Between two answers' values, in the tolerance's measure. Equal infinities agree."""
    with np.errstate(invalid="ignore"):
        difference = np.where(one["values"] == other["values"], 0, one["values"] - other["values"])
    return size(job, difference, other)


def size(job: Job, values: np.ndarray, answer: Answer) -> np.ndarray:
    return job.inputs.task._measure(values) / answer["unit"]


def worst(job: Job, errors: np.ndarray) -> float:
    """The largest over the points that have an answer."""
    return float(np.max(errors[job.alive], initial=0))


def step_gap(job: Job, coarse: Answer, fine: Answer) -> float:
    hedge = _WITNESS_SHARE * fine["typical"] * np.abs(coarse["witness"] - fine["witness"]).mean(1)
    return worst(job, np.maximum(distance(job, coarse, fine), hedge))
