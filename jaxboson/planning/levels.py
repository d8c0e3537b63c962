"""The first stage of planning: a basis that meets the tolerance, and the error of cutting it there."""

from typing import NamedTuple

import numpy as np

from jaxboson.planning.coarse import Coarse, coarse_run, first_grid, losses
from jaxboson.planning.reach import Reach
from jaxboson.planning.refinement import SAFETY
from jaxboson.planning.request import AFFORDABLE, Request
from jaxboson.planning.trial import Trial
from jaxboson.solver.basis import Basis
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import COMPILING
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.full import Full
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.solver.treatments.steady import SteadyState

SHARE = 0.25
"""Of the tolerance, for levels that the solver picks."""
_GROWTH = ((1e3, 0.7), (30, 0.35), (2, 0.2), (0, 0.1))
"""For an error above so many tolerances, the share by which the levels grow."""


class Truncation(NamedTuple):
    trial: Trial
    coarse: Coarse
    exact: Treatment | None
    """The treatment that keeps all of R, where it is settled that this is used."""
    judge: Treatment
    """By which the basis was compared with a wider one."""
    error: float
    outside: np.ndarray
    """For each mode, the share of the time spent beyond its levels."""
    own: float = 0.0
    """The part of the error that is the solver's own choice."""

    @property
    def blamed(self) -> np.ndarray:
        return self.outside >= self.outside.max() / 10

    @property
    def left(self) -> float:
        """Of the tolerance, for the steps and the residual together."""
        tolerance = self.trial.request.settings.tolerance
        return tolerance - min(self.own, SHARE * tolerance)

    @property
    def for_residual(self) -> float:
        return 0.7 * self.left


def choose_basis(trial: Trial, reach: Reach) -> Truncation:
    """From this trial up."""
    tolerance, own, screening = trial.request.settings.tolerance, 0.0, True
    for remaining in reversed(range(20 if reach.free.any() else 0)):
        wider = reach.widened(trial.basis, everywhere=False, deep=screening)
        found, screened = _compare(trial, wider, reach, screening and remaining > 1)
        own, free = found.error, found._replace(outside=found.outside * reach.free)
        # With this much beyond the levels, two bases may agree only because both are far too small.
        crowded = free.outside.max() > 1e-2 and own > 0
        share = next(share for above, share in _GROWTH if own >= above * tolerance or crowded)
        grown = trial.on(reach.grown(trial.basis, free.blamed, share))
        stuck = grown.basis == trial.basis or not (remaining and grown.fits(cheapest(trial.request)))
        if not stuck and (crowded or own > SHARE * tolerance):
            trial, screening = grown, True
        elif screened:
            screening = False
        elif wider == reach.widened(trial.basis, everywhere=True, deep=screening):
            return found._replace(own=own)
        else:
            break
    return _compare(trial, reach.widened(trial.basis, everywhere=True), reach, False)[0]._replace(own=own)


def cheapest(request: Request) -> Treatment:
    """The least that the task can be run with."""
    return SteadyState() if request.question.timeless else NoJump() if "none" in request.question.treatments else Full()


def _compare(trial: Trial, wider: Basis, reach: Reach, screening: bool) -> tuple[Truncation, bool]:
    """Runs both bases on one coarse grid, whose own error then cancels.

    While `screening`, vectors stand in for a slow whole matrix. Also returns whether they did.
    """
    narrow, wide = trial.sketch, trial.on(wider).sketch
    larger = wide if wider.size > trial.basis.size and wide.fits(cheapest(trial.request)) else narrow
    grid = first_grid(larger)
    if larger is wide and (reach.free.any() or wide.operations(NoJump(), grid.steps) < COMPILING / 5):
        # A grid that is merely stable fills the top levels wrongly: a step makes four hops at most.
        turned = (wide.time_scales.length * wide.time_scales.strength).max(0) * (grid.counts > 0)
        grid = grid.with_counts(np.maximum(grid.counts, turned * max(2, 4 / (turned.sum() or 1))))
    exact = _exact(larger, grid, reach)
    first = exact if exact and not exact.facing(narrow.lowered.probe).backward else NoJump()
    coarse = coarse_run(narrow, first, grid, larger.time_scales)
    if larger is narrow:
        return Truncation(trial, coarse, exact, first, _from_edge(trial, wider, coarse, reach), 0.0 * reach.free), False
    judge = exact or _judge(wide, coarse, reach)
    screened = screening and not exact and judge == Full() and wide.operations(judge, grid.steps) > COMPILING / 5
    judge = NoJump(normalised=True) if screened else judge
    # Strong loss will take the whole matrix, or trajectories that are no faster.
    whole = not coarse.weak and trial.request.settings.residual in ("auto", "full") and narrow.fits(Full())
    near = narrow.run(judge, grid, exact or (Full() if whole else None))
    gap, forward = (
        trial.distance(wide.run(judge, grid), near),
        not judge.facing(wide.lowered.probe).backward,
    )
    beyond = wide.run(judge if forward else first, grid)
    if judge == NoJump():
        gap = (
            gap
            + abs(coarse.losses.probability - losses(wide, beyond, coarse.duration).probability) * beyond.scales.typical
        )
    outside = (beyond.solution.occupancy / coarse.duration[:, None]).max(0) @ (wider.states >= trial.basis.levels)
    unseen = reach.heated & (not isinstance(judge, Full) or not forward)
    outside = np.where(unseen, max(outside.max(), 1e-300), outside)
    return Truncation(trial, coarse, exact, judge, SAFETY * float(gap.max()), outside), screened


def _exact(trial: Trial, grid: Grid, reach: Reach) -> Treatment | None:
    """It is settled where nothing else applies, and where it costs little more than a first look at the loss."""
    request, least = trial.request, cheapest(trial.request)
    if isinstance(least, Full):
        return least
    if reach.varying or (trial.sizes.channels and grid.waits.any()):
        return Full()
    wanted = trial.sizes.channels and request.settings.residual in ("auto", "full")
    tiny = wanted and trial.operations(Full(), grid.steps) <= 2.5 * trial.operations(least, grid.steps)
    return Full() if tiny and not trial.lowered.probe.for_matrices().backward and trial.fits(Full()) else None


def _judge(wide: Trial, coarse: Coarse, reach: Reach) -> Treatment:
    """A jump may bring an even ladder into resonance, however rare it is."""
    request, strong = wide.request, reach.heated.any() or not coarse.weak
    risky = reach.pumped and coarse.losses.effect.max() > SHARE * request.settings.tolerance
    if not strong and not risky:
        return NoJump()
    affordable = AFFORDABLE / (1 if strong else 20)
    if request.affords(2 * wide.memory(Full())) and wide.operations(Full(), coarse.grid.steps) < affordable:
        return Full()
    return NoJump(normalised=bool(strong))


def edge_states(basis: Basis, modes: np.ndarray) -> np.ndarray:
    return ((basis.states + 1 >= basis.levels) & modes).any(1)


def _from_edge(trial: Trial, wider: Basis, coarse: Coarse, reach: Reach) -> float:
    """With no larger basis to compare, a loose estimate: all the amplitude at the edge may be wrong."""
    basis, turned = trial.basis, reach.turned(trial.basis)
    if wider.size == basis.size and not (turned.any() and reach.pumped):
        return 0.0
    edge = edge_states(basis, turned | ((wider.size > basis.size) & ~reach.whole)) | (basis.states.sum(1) == basis.cap)
    population = coarse.answer.solution.occupancy @ edge / coarse.duration
    return float((SAFETY * coarse.answer.scales.typical * np.sqrt(population)).max())
