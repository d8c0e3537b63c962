"""The steps' error, from the gap between runs on two grids, by Richardson's rule."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from jaxboson.planning.loop import ErrorSource
from jaxboson.planning.request import MAX_STEPS
from jaxboson.solver.steps.grid import Grid

T = TypeVar("T")

SAFETY = 2.0
SAFETY_EXTRAPOLATED = 1.2
"""Lower, since the estimate is of the error that extrapolation then mostly removes."""
CLOSEST = 1.5
"""The least ratio of two grids' steps. Closer ones measure their gap badly."""
_FURTHEST = 8.0
"""A longer stride would trust a rough estimate too far."""
_SECOND_GRID = 1.6
"""Over the first. Slices in the ratio of a whole number could both alias the same detuning."""
_AIM = 0.6
"""Of the allowed error, so that one more grid is usually enough."""
_MOST_GRIDS = 9
_ROUND_OFF = 1e-3
"""An error below this that hardly falls has met round-off."""


class Stepped(NamedTuple, Generic[T]):
    grid: Grid
    answer: T
    error: float


class Scheme(NamedTuple):
    """How a run's error depends on its steps."""

    order: int = 4
    smooth: bool = True
    """If not, there may be a hidden kink. RK4 is of second order across one, and two grids can agree by chance."""
    safety: float = SAFETY
    suited: Callable[[Grid], Grid] = lambda grid: grid

    @property
    def power(self) -> int:
        return self.order if self.smooth else 2

    def ratio(self, error: float, allowed: float) -> float:
        """Of the steps that would bring this error well within the allowed one."""
        return min((error / (_AIM * allowed)) ** (1 / self.power), _FURTHEST)


class Refinement(ErrorSource, Generic[T]):
    """Runs on these first grids, and then on ever finer ones. `run` remembers its answers."""

    def __init__(
        self,
        run: Callable[[Grid], T],
        gap: Callable[[T, T], float],
        allowed: Callable[[], float],
        scheme: Scheme,
        grids: Sequence[Grid],
    ) -> None:
        self._run = run
        self._gap = gap
        self._allowed = allowed
        self.scheme = scheme
        self.runs: list[Stepped[T]] = []
        for grid in grids:
            self._add(grid)

    @property
    def finest(self) -> Stepped[T]:
        return self.runs[-1]

    @property
    def amplification(self) -> float:
        """The error on the grid before the finest, over that on the finest."""
        return _ratio(self.runs[-2].grid, self.finest.grid) ** self.scheme.power

    def error(self) -> float:
        return self.finest.error

    def allowed(self) -> float:
        return self._allowed()

    def misses(self) -> bool:
        needs_a_third = not self.scheme.smooth and len(self.runs) < 3
        return len(self.runs) < 2 or needs_a_third or super().misses()

    def tighten(self) -> bool:
        if len(self.runs) == 1:
            ratio = _SECOND_GRID
        else:
            ratio = max(self.scheme.ratio(self.error(), self.allowed()), CLOSEST)
            if self._has_stalled() or len(self.runs) == _MOST_GRIDS or self.finest.grid.steps * ratio > MAX_STEPS:
                return False
        self._add(self.scheme.suited(self.finest.grid.refined(ratio)))
        return True

    def _add(self, grid: Grid) -> None:
        answer = self._run(grid)
        error = math.inf
        if self.runs:
            before = self.finest._replace(answer=self._run(self.finest.grid))  # another setting may have changed
            self.runs[-1] = before
            ratio = _ratio(before.grid, grid)
            error = self.scheme.safety * self._gap(before.answer, answer) / (ratio**self.scheme.power - 1)
            if not self.scheme.smooth and len(self.runs) > 1:  # no error falls faster than RK4's
                error = max(error, before.error / ratio**4)
        self.runs.append(Stepped(grid, answer, error))

    def _has_stalled(self) -> bool:
        if len(self.runs) < (3 if self.scheme.smooth else 6):
            return False
        return self.runs[-2].error / 1.2 < self.error() < _ROUND_OFF


def _ratio(coarse: Grid, fine: Grid) -> float:
    """The least in any piece. With no steps, both runs are the same, and any ratio will do."""
    stepped = coarse.counts > 0
    if not stepped.any():
        return 2.0
    return float((fine.counts[stepped] / coarse.counts[stepped]).min())
