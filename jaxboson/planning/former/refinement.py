"""The step error: a first grid from the pace, and finer ones until two agree well enough."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxboson.planning.former.request import MAX_STEPS, NotFinite, Request, require_steps
from jaxboson.solver.former.pace import Pace

SAFETY = 2.0
SAFETY_EXTRAPOLATED = 1.2
"""Lower, since the estimate is of the error that extrapolation then mostly removes."""
WORST_SHARE = 1e-5
"""RK4's error is between this and a hundredth of it, times the bound Σ (h·density)⁵ over the steps."""
_FIRST_BOUND, _FIRST_BOUND_PER_TOLERANCE = 3e3, 3e8
"""A first grid may be far above the tolerance, but not so far that it says nothing."""
_AIM = 0.6
"""Of the target, so that one more grid is usually enough."""
_RATIOS = 1.5, 8.0
"""Closer grids measure their gap badly, and a longer leap trusts a rough estimate too far."""
_TIGHT, _BOLD_RATIO = 2e-5, 2.5
"""A first grid typically errs by 2e-4, so below this target twice its steps often will not do."""
_MOST_GRIDS = 9
_LEAST_GAIN, _CONVERGING = 1.2, 1e-3
"""An error below the second that falls by less than the first has met round-off."""


class Stepped(NamedTuple):
    counts: np.ndarray
    answer: Any
    error: float


def needed(pace: Pace, fineness: float) -> np.ndarray:
    """Steps for each piece. Even the coarsest are stable, and turn by at most π so that nothing aliases."""
    return pace.length * np.maximum(np.maximum(pace.fastest / math.pi, pace.strength), pace.density * fineness)


def step_counts(pace: Pace, tolerance: float, lasts: np.ndarray) -> np.ndarray:
    """The coarsest grid worth running, for every point of a batch. A piece of no length gets no step."""
    bound = min(_FIRST_BOUND, _FIRST_BOUND_PER_TOLERANCE * tolerance)
    fineness = float((pace.length * pace.density).sum(1).max() / bound) ** 0.25
    return np.where(lasts, np.ceil(needed(pace, fineness)).clip(1, 2.0**40), 0).max(0).astype(int)


def first_counts(request: Request, pace: Pace, tolerance: float, stepped: Any = True) -> np.ndarray:
    """`step_counts` for the pieces that are stepped, where a point that cannot be run is given up alone."""
    lasts = request.timeline.lasts & stepped & (pace.length >= 0)  # type: ignore[union-attr]
    pace = pace._replace(length=pace.length * lasts)
    steps = needed(pace, 0.0).sum(1)
    if not np.isfinite(steps).any():
        raise NotFinite("a pulse shape or a coefficient is NaN or infinite; check it over the whole pulse")
    request.alive &= steps <= max(MAX_STEPS / 2, np.fmin.reduce(steps))
    counts = step_counts(Pace(*(column[request.alive] for column in pace)), tolerance, lasts[request.alive])
    require_steps(2 * counts)
    return np.maximum(counts, lasts.any(0))


def second_ratio(target: float, thrifty: bool) -> float:
    """A `thrifty` choice takes the fewest steps on average, and the other seldom needs a third grid."""
    if target < _TIGHT:
        return 2.0 if thrifty else _BOLD_RATIO
    return _RATIOS[0] if thrifty else 2.0


def refine(
    run: Callable[[np.ndarray], Any],
    gap: Callable[[Any, Any], float],
    counts: np.ndarray,
    target: float,
    smooth: bool,
    safety: float = SAFETY,
    ratio: float = 2.0,
) -> tuple[Stepped, Stepped]:
    """Refines until the error meets the target or stops falling. Returns the last two grids, the finer second.

    The second grid has `ratio` times the steps of the first.
    Unless `smooth`, there may be a hidden kink. RK4 is of second order across one, and two grids can agree by chance.
    """
    coarse, order = Stepped(counts, run(counts), np.inf), 4 if smooth else 2
    for attempt in range(_MOST_GRIDS - 1):
        counts = scaled(coarse.counts, ratio)
        answer = run(counts)
        error = safety * gap(coarse.answer, answer) / (ratio**order - 1)
        stalled = attempt > 0 and coarse.error / _LEAST_GAIN < error < _CONVERGING and (smooth or attempt > 3)
        if attempt > 0 and not smooth:
            error = max(error, coarse.error / ratio**4)
        last = coarse._replace(error=error * ratio**order), Stepped(counts, answer, error)
        ratio = min(max((error / (_AIM * target)) ** (1 / order), _RATIOS[0]), _RATIOS[1])
        if (error <= target and (smooth or attempt > 0)) or stalled or counts.sum() * ratio > MAX_STEPS:
            break
        coarse = last[1]
    return last


def extrapolated(coarse: Stepped, fine: Stepped) -> Any:
    """The fine answer less its estimated error, which is Richardson's rule."""
    return fine.answer.corrected(
        coarse.answer, fine.answer, fine.error / (coarse.error - fine.error) if fine.error else 0.0
    )


def scaled(counts: np.ndarray, ratio: float) -> np.ndarray:
    """Counts that are all even stay so."""
    more = np.ceil(counts * ratio).astype(int)
    return more if (counts % 2).any() else even(more)


def even(counts: np.ndarray) -> np.ndarray:
    """As Simpson's rule needs them."""
    return counts + counts % 2
