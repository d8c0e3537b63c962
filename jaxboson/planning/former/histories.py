"""Draws quantum-jump histories until three standard errors fit the tolerance."""

import math

import numpy as np

from jaxboson.errors import InputError
from jaxboson.planning.former import refinement
from jaxboson.planning.former.allowance import Allowance, Solved
from jaxboson.planning.former.levels import WEAK_LOSS
from jaxboson.planning.former.trial import CONDITIONAL, NONE, Answer, Trial
from jaxboson.solver.former.outcome import Route

MAX_SAMPLES = 2**22
PILOT = Route("sampled", chunk=16)
_DEVIATIONS = 3
_FEWEST, _FIRST_MOST, _CHUNKS = 32, 4096, (32, 256, 2048)
_OVERDRAW = 1.3
"""So that the next draw is usually the last. Earlier draws are not reused."""
_STRATIFIED = 1000
"""Up to so many samples, strata make the error fall faster than 1/√N."""
_LEAPS = 2, 32
_RARE = 2
"""An event that would come this many times in a draw may still have been missed."""
_WANDER = 3
"""A history with a jump may have this many times the step error of the one without."""
_FINER = 1000
"""Under strong loss the grid is at least the first for a tolerance this many times tighter."""


def route_for(allowed: Allowance, samples: float = 0) -> Route:
    samples = samples or _fewest(allowed)
    return Route("sampled", chunk=max(chunk for chunk in _CHUNKS if chunk == _CHUNKS[0] or chunk < samples))


def likely_samples(allowed: Allowance) -> float:
    """Strata remove most of the first jump's variance, but not the second's."""
    met = allowed.cut.exposure
    spread = allowed.cut.trial.request.worst(met.effect * np.sqrt(met.second_chance.clip(0, 1)))
    return max(_fewest(allowed), (spread / allowed.residual) ** 2)


def draw(allowed: Allowance) -> Solved:
    trial = allowed.cut.trial
    trial.require(route_for(allowed))
    _require_samples(trial, _fewest(allowed))
    counts, exact_counts, step = _grids(allowed)
    samples, target = min(int(_fewest(allowed)), _FIRST_MOST), max(allowed.total - step, allowed.residual)
    while True:
        answer = trial.run(route_for(allowed, samples), counts, samples)
        error, drawn = _noise(allowed, trial, answer), answer.route.chunk * answer.route.rounds
        if error <= target:
            break
        wanted = _OVERDRAW * drawn * (error / target) ** (1.5 if drawn < _STRATIFIED else 2)
        _require_samples(trial, wanted)
        samples = int(np.clip(wanted, _LEAPS[0] * drawn, _LEAPS[1] * drawn))
    if exact_counts is not counts:
        answer = answer.corrected(trial.run(NONE, counts), trial.run(NONE, exact_counts))
    return Solved(exact_counts, answer, step, error)


def pilot_error(allowed: Allowance, route: Route) -> float:
    """What this route leaves out, by a few histories on the first grid."""
    scout, counts = allowed.cut.trial.scout, allowed.counts(PILOT)
    drawn = scout.run(PILOT, counts, PILOT.chunk)
    return math.hypot(
        scout.request.worst(scout.distance(scout.run(route, counts), drawn)), _noise(allowed, scout, drawn)
    )


def _fewest(allowed: Allowance) -> float:
    return max(_DEVIATIONS * allowed.cut.trial.request.worst(allowed.cut.exposure.effect) / allowed.total, _FEWEST)


def _require_samples(trial: Trial, samples: float) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"the sampled residual needs about {samples:.0e} histories of {trial.basis.size:,} states, past the limit "
            f"of {MAX_SAMPLES:,}. Loosen tolerance, or lower levels or max_excitations until residual = 'full' fits"
        )


def _noise(allowed: Allowance, trial: Trial, answer: Answer) -> float:
    """Three standard errors, and what an event too rare to have been drawn could add."""
    rare = _RARE * allowed.cut.exposure.effect / (answer.route.chunk * answer.route.rounds)
    return trial.request.worst(np.hypot(_DEVIATIONS * trial.size(np.sqrt(answer.variance), answer), rare))


def _grids(allowed: Allowance) -> tuple[np.ndarray, np.ndarray, float]:
    """The steps for the samples, those for the history with no jump, and the error of both.

    Unlikely histories weigh little, and so can do with a coarser grid.
    """
    cut, request = allowed.cut, allowed.cut.trial.request
    share, chance = (allowed.total - allowed.residual) / 2, request.worst(cut.exposure.chance)
    route = NONE if chance <= WEAK_LOSS else CONDITIONAL
    coarse, fine = allowed.refine(cut.trial.scout, route, allowed.counts(PILOT), share, refinement.SAFETY)
    rough = _WANDER * chance * coarse.error
    if route == NONE and rough + _splitting_error(allowed, coarse.counts) <= share:
        counts, exact_counts, step = coarse.counts, fine.counts, fine.error + rough
    else:
        # Histories with a jump may move faster than the one without, so the pace has its say too.
        paced = refinement.even(refinement.first_counts(request, cut.pace, request.settings.tolerance / _FINER))
        counts = np.maximum(fine.counts, paced)
        counts = exact_counts = refinement.scaled(counts, math.sqrt(max(_splitting_error(allowed, counts) / share, 1)))
        step = fine.error
    return counts, exact_counts, step + _splitting_error(allowed, counts) + allowed.round_off(counts)


def _splitting_error(allowed: Allowance, counts: np.ndarray) -> float:
    """Jumps after the first fall on nodes, which has the trapezoid's error of h²/12."""
    pace, met = allowed.cut.pace, allowed.cut.exposure
    h = pace.length / counts.clip(1)
    each = met.rate[:, None] * h * np.minimum(pace.strength * h, 1) / 12
    mean = (each * pace.length).sum(1) / met.duration.clip(1e-30)
    return allowed.cut.trial.request.worst(met.effect * (1 + met.second_chance) * mean)
