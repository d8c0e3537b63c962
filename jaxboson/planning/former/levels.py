"""Truncation: the effect of cutting the basis, and levels picked to meet the tolerance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.model.equation import has_even_ladder
from jaxboson.planning.former.exposure import Exposure, exposure
from jaxboson.planning.former.refinement import SAFETY, first_counts, step_counts
from jaxboson.planning.former.request import Request
from jaxboson.planning.former.trial import CONDITIONAL, FULL, SURVEY, Answer, Trial
from jaxboson.planning.former.waits import with_waits
from jaxboson.planning.reach import Reach
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.outcome import Route
from jaxboson.solver.former.pace import Pace

SHARE = 0.25
"""Of the tolerance, for levels that the solver picks."""
WEAK_LOSS = 0.05
"""Up to this chance of a jump, the history without one speaks for the others."""
_AFFORDABLE_SECONDS = 60.0
_SCREEN_SECONDS = 0.05
THREAD_SECONDS = 3e-3
"""A shorter run does not repay a thread."""
_TINY = 2.5
_MAX_ROUNDS = 20
_STEPS_PER_RADIAN, _FEWEST_STEPS = 2, 4
_CROWDED = 1e-2
"""With this share of the time beyond the levels, two bases may agree only because both are far too small."""
_BLAME = 0.1
"""A mode shares the blame if it spends this fraction as long beyond its levels as the worst one does."""
_GROWTH = ((1e3, 0.7), (30, 0.35), (2, 0.2), (0, 0.1))
"""For an error above so many tolerances, the share by which the levels grow."""


class Effect(NamedTuple):
    error: float
    outside: np.ndarray
    """For each mode, the share of the time spent beyond its levels."""

    @property
    def blamed(self) -> np.ndarray:
        return self.outside >= _BLAME * self.outside.max()


class Cut(NamedTuple):
    """A basis, with what a first coarse run on it has shown."""

    trial: Trial
    pace: Pace
    counts: np.ndarray
    survey: Answer
    exposure: Exposure
    route: Route
    """On which the levels are judged."""
    whole: bool
    """Whether it is settled that the whole matrix is evolved."""
    effect: Callable[[], Effect]
    """Waits for the comparison with a wider basis, which runs meanwhile."""


def choose(trial: Trial, reach: Reach) -> tuple[Cut, float]:
    """The cut, from this trial up, and the part of its error that is the solver's own choice."""
    tolerance, own, screening = trial.request.settings.tolerance, 0.0, True
    for remaining in reversed(range(_MAX_ROUNDS if reach.free.any() else 0)):
        wider = reach.widened(trial.basis, everywhere=False, deep=screening)
        cut, screened = _measure(trial, wider, reach, screening and remaining > 1)
        own, outside = cut.effect()
        crowded = (outside * reach.free).max() > _CROWDED and own > 0
        share = next(share for above, share in _GROWTH if own >= above * tolerance or crowded)
        grown = Trial(trial.request, reach.grown(trial.basis, Effect(own, outside * reach.free).blamed, share))
        stuck = grown.basis == trial.basis or not (remaining and grown.fits(_least(trial.request)))
        if not stuck and (crowded or own > SHARE * tolerance):
            trial, screening = grown, True
        elif screened:
            screening = False
        elif wider == reach.widened(trial.basis, everywhere=True, deep=screening):
            return cut, own
        else:
            break
    return _measure(trial, reach.widened(trial.basis, everywhere=True), reach, False)[0], own


def _measure(trial: Trial, wider: Basis, reach: Reach, screening: bool) -> tuple[Cut, bool]:
    """Runs both bases on one coarse grid, whose own error then cancels.

    While `screening`, vectors stand in for a slow whole matrix. Also returns whether they did.
    """
    request, scout, wide = trial.request, trial.scout, Trial(trial.request, wider).scout
    compare = wider.size > trial.basis.size and wide.fits(_least(request))
    pace = (wide if compare else scout).pace
    counts = _first_grid(wide if compare else scout, pace)
    if compare and (reach.free.any() or wide.seconds(SURVEY, counts) < _SCREEN_SECONDS):
        counts = _faithful(counts, pace, request.alive)
    waiting = bool((counts == 0)[scout.lowered.timeline.lasts.any(0)].any())
    whole = bool(scout.sizes.channels) and (waiting or _is_tiny(wide if compare else scout, counts))
    whole = whole or request.question.timeless or reach.varying

    def start(route: Route) -> Callable[[], Answer]:
        worthwhile = wide.seconds(route, counts) > THREAD_SECONDS and request.affords(
            3 * request.points * wide.memory(route)
        )
        return request.beside(functools.partial(wide.run, route, counts), worthwhile)

    first = FULL._replace(survey=True) if whole and not scout.lowered.facing(FULL).backward else SURVEY
    beyond = start(first) if compare else None
    survey = scout.run(first, counts)
    met = exposure(scout, survey)
    if beyond is None:
        exact = wider.size == trial.basis.size and not (reach.turned(trial.basis).any() and reach.pumped)
        modes = reach.turned(trial.basis) | ((wider.size > trial.basis.size) & ~reach.whole)
        error = 0.0 if exact else _from_edge(trial, survey, met, modes)
        return Cut(
            trial,
            pace,
            counts,
            survey,
            met,
            FULL if whole else SURVEY,
            whole,
            lambda: Effect(error, np.zeros(len(modes))),
        ), False
    route = FULL if whole else _judge(wide, counts, met, reach)
    screened = screening and route == FULL and not whole and "none" in request.question.treatments
    screened = screened and wide.seconds(FULL, counts) > _SCREEN_SECONDS
    route = CONDITIONAL if screened else route
    forward = not wide.lowered.facing(route).backward
    judged = (
        beyond
        if route.treatment == first.treatment and not route.conditional
        else start(route._replace(survey=forward))
    )

    @functools.cache
    def effect() -> Effect:
        narrow = scout.run(route, counts)
        gap, occupancy = trial.distance(judged(), narrow), (judged if forward else beyond)().occupancy
        if route == SURVEY:
            gap = gap + survey.scales.typical * abs(met.chance - exposure(wide, beyond()).chance)
        outside = (occupancy / met.duration.clip(1e-30)[:, None])[request.alive].max(0) @ (
            wider.states >= trial.basis.levels
        )
        unseen = reach.heated & (route != FULL or not forward)
        return Effect(SAFETY * request.worst(gap), np.where(unseen, max(outside.max(), 1e-300), outside))

    return Cut(trial, pace, counts, survey, met, route, whole, effect), screened


def _least(request: Request) -> Route:
    return SURVEY if "none" in request.question.treatments else FULL


def _first_grid(trial: Trial, pace: Pace) -> np.ndarray:
    request, tolerance = trial.request, trial.request.settings.tolerance
    if request.question.timeless:
        return np.zeros(pace.length.shape[1], int)
    usable = np.isfinite(pace.density).all(1)
    if not usable.any():
        return first_counts(request, pace, tolerance)
    counts = step_counts(
        Pace(*(column[usable] for column in pace)),
        tolerance,
        (trial.lowered.timeline.lasts & (pace.length > 0))[usable],
    )
    return first_counts(request, pace, tolerance, with_waits(trial, pace, counts) > 0)


def _faithful(counts: np.ndarray, pace: Pace, alive: np.ndarray) -> np.ndarray:
    """A grid that is merely stable fills the top levels wrongly: a step makes four hops at most."""
    turned = (pace.length * pace.strength)[alive].max(0) * (counts > 0)
    return np.maximum(counts, np.ceil(turned * max(_STEPS_PER_RADIAN, _FEWEST_STEPS / (turned.sum() or 1))).astype(int))


def _is_tiny(trial: Trial, counts: np.ndarray) -> bool:
    """Whether the whole matrix costs little more than a survey of the loss, which it then makes needless."""
    wanted = trial.sizes.channels and trial.request.settings.residual in ("auto", "full")
    cheap = wanted and trial.seconds(FULL, counts) <= _TINY * trial.seconds(SURVEY, counts)
    return bool(cheap) and not trial.lowered.facing(FULL).backward and trial.fits(FULL)


def _judge(wide: Trial, counts: np.ndarray, met: Exposure, reach: Reach) -> Route:
    """The route on which to compare. A jump may bring an even ladder into resonance, however rare it is."""
    request = wide.request
    if "none" not in request.question.treatments:
        wide.require(FULL)
        return FULL
    strong = reach.heated.any() or request.worst(met.chance) > WEAK_LOSS
    risky = reach.pumped and request.worst(met.effect) > SHARE * request.settings.tolerance
    if not strong and not (risky and has_even_ladder(request.problem.model)):
        return SURVEY
    if request.affords(2 * wide.memory(FULL)) and wide.seconds(FULL, counts) < _AFFORDABLE_SECONDS / (
        1 if strong else 20
    ):
        return FULL
    return CONDITIONAL if strong else SURVEY


def edge_states(basis: Basis, modes: np.ndarray) -> np.ndarray:
    return ((basis.states + 1 >= basis.levels) & modes).any(1)


def _from_edge(trial: Trial, survey: Answer, met: Exposure, modes: np.ndarray) -> float:
    """With no larger basis to compare, a loose estimate: all the amplitude at the edge may be wrong."""
    edge = edge_states(trial.basis, modes) | (trial.basis.states.sum(1) == trial.basis.cap)
    population = survey.occupancy @ edge / met.duration.clip(1e-30)
    return trial.request.worst(SAFETY * survey.scales.typical * np.sqrt(population))
