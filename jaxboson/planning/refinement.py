"""Grids: a first one from the time scales, and finer ones until two agree well enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxboson.planning.request import MAX_STEPS, Unsolvable, require_steps
from jaxboson.solver.grid import Grid
from jaxboson.solver.timescales import TimeScales
from jaxboson.solver.treatments.base import Treatment

SAFETY = 2.0
SAFETY_EXTRAPOLATED = 1.2
"""Lower, since the estimate is of the error that extrapolation then mostly removes."""
_RATIOS = 1.5, 8.0
"""Closer grids measure their gap badly, and a longer stride trusts a rough estimate too far."""
_FIRST = {4: 2.0, 2: 1.6}
"""The first ratio, by the order. Slices in the ratio of a whole number could both alias the same detuning."""


class Stepped(NamedTuple):
    grid: Grid
    answer: Any
    error: float


def first_counts(scales: TimeScales, tolerance: float, lasts: np.ndarray) -> np.ndarray:
    """The coarsest steps worth taking, for every point of a batch. Only the pieces that `lasts` marks get any.

    RK4's error is 1e-7 to 1e-5 of Σ (h·density)⁵. It may be far above the tolerance, but must still say something.
    """
    scales = scales._replace(length=scales.length * lasts)
    if (infinite := ~np.isfinite(scales.density).all(1)).any():
        raise Unsolvable("a pulse shape or a coefficient is NaN or infinite; check it over the whole pulse", infinite)
    fineness = float((scales.length * scales.density).sum(1).max() / min(3e3, 3e8 * tolerance)) ** 0.25
    return np.where(lasts, np.ceil(scales.steps(fineness)).clip(1, 2.0**40), 0).max(0).astype(int)


def require_room(grid: Grid, scales: TimeScales) -> None:
    """There must be room for a finer grid. Where there is not, the longest points are to blame."""
    own = (scales.steps() * ~grid.waits).sum(1)
    require_steps(2 * grid.steps, own >= min(own.max(), MAX_STEPS / 2))


def refine(
    run: Callable[[Grid], Any],
    gap: Callable[[Any, Any], float],
    grid: Grid,
    target: float,
    smooth: bool,
    safety: float = SAFETY,
    treatment: Treatment = Treatment(),  # noqa: B008
) -> tuple[Stepped, Stepped]:
    """Refines until the error meets the target or stops falling. Returns the last two grids, the finer second.

    Unless `smooth`, there may be a hidden kink. RK4 is of second order across one, and two grids can agree by chance.
    """
    coarse, order, ratio = Stepped(grid, run(grid), np.inf), treatment.order if smooth else 2, _FIRST[treatment.order]
    for attempt in range(8):
        grid = treatment.suited(coarse.grid.refined(ratio))
        answer = run(grid)
        error = safety * gap(coarse.answer, answer) / (ratio**order - 1)
        # A small error that hardly falls has met round-off.
        stalled = attempt > 0 and coarse.error / 1.2 < error < 1e-3 and (smooth or attempt > 3)
        if attempt > 0 and not smooth:
            error = max(error, coarse.error / ratio**4)
        last = coarse._replace(error=error * ratio**order), Stepped(grid, answer, error)
        # Aim below the target, so that one more grid is usually enough.
        ratio = min(max((error / (0.6 * target)) ** (1 / order), _RATIOS[0]), _RATIOS[1])
        if (error <= target and (smooth or attempt > 0)) or stalled or grid.steps * ratio > MAX_STEPS:
            break
        coarse = last[1]
    return last


def extrapolated(coarse: Stepped, fine: Stepped) -> Any:
    """The fine answer less its estimated error, which is Richardson's rule."""
    share = fine.error / (coarse.error - fine.error) if fine.error else 0.0
    return fine.answer.corrected(coarse.answer, fine.answer, share)
