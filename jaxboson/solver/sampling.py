"""Draws histories until three standard errors fit the tolerance."""

import math

import numpy as np

from jaxboson.errors import InputError
from jaxboson.solver import steps
from jaxboson.solver.devices import Share
from jaxboson.solver.job import Answer, Job
from jaxboson.solver.levels import WEAK_LOSS
from jaxboson.solver.route import CONDITIONAL, SURVEY, Route
from jaxboson.solver.trial import Solved, Trial

MAX_SAMPLES = 2**22
PILOT_SAMPLES = 16
PILOT = Route("sampled", inner=Share(1, PILOT_SAMPLES))


def route_for(trial: Trial) -> Route:
    return Route("sampled", inner=Share(1, 256 if _fewest(trial) > 256 else 32))


def likely_samples(trial: Trial) -> float:
    """Strata remove most of the first jump's variance, but not the second's."""
    spread = trial.worst(trial.effect * np.sqrt(trial.second_chance.clip(0, 1)))
    return max(_fewest(trial), (spread / trial.target) ** 2)


def draw(trial: Trial) -> Solved:
    job, route = trial.job, route_for(trial)
    job.require(trial.basis, route)
    _require_samples(trial, _fewest(trial))
    counts, exact_counts, step = _grids(trial)
    samples, target = min(int(_fewest(trial)), 4096), max(trial.allowance - step, trial.target)
    while True:
        answer = job.run(trial.basis, route, counts, samples)
        error, drawn = _noise(trial, job, answer), answer["samples"]
        if error <= target:
            break
        # Strata make the error fall faster than 1/√N at first. Earlier draws are not reused.
        wanted = 1.3 * drawn * (error / target) ** (1.5 if drawn < 1000 else 2)
        _require_samples(trial, wanted)
        samples = int(np.clip(wanted, 2 * drawn, 32 * drawn))
    if exact_counts is not counts:
        rough, exact = (job.run(trial.basis, SURVEY, grid)["values"] for grid in (counts, exact_counts))
        answer = answer | {"values": answer["values"] + exact - rough}
    return Solved(route, exact_counts, answer, step, error)


def pilot_error(trial: Trial, route: Route) -> float:
    """What this route leaves out, by a few histories on the first grid."""
    scout, counts = trial.job.scout, trial.cut.counts
    drawn = scout.run(trial.basis, PILOT, counts, PILOT_SAMPLES)
    gap = trial.worst(steps.distance(scout, scout.run(trial.basis, route, counts), drawn))
    return math.hypot(gap, _noise(trial, scout, drawn))


def _fewest(trial: Trial) -> float:
    return max(3 * trial.worst(trial.effect) / trial.allowance, 32)


def _require_samples(trial: Trial, samples: float) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"the sampled residual needs about {samples:.0e} histories of {trial.basis.size:,} states, past the limit "
            f"of {MAX_SAMPLES:,}. Loosen tolerance, or lower levels or max_excitations until residual = 'full' fits"
        )


def _noise(trial: Trial, job: Job, answer: Answer) -> float:
    """Three standard errors, and what an event too rare to have been drawn could add."""
    deviation = steps.size(job, np.sqrt(answer["variance"]), answer)
    return trial.worst(np.hypot(3 * deviation, 2 * trial.effect / answer["samples"]))


def _grids(trial: Trial) -> tuple[np.ndarray, np.ndarray, float]:
    """The steps for the samples, those for the history with no jump, and the error of both.

    Unlikely histories weigh little, and so can do with a coarser grid.
    """
    job, share, chance = trial.job, (trial.allowance - trial.target) / 2, trial.worst(trial.chance)
    weak = chance <= WEAK_LOSS
    coarse, fine = trial.refine(job.scout, SURVEY if weak else CONDITIONAL, share)
    rough = 3 * chance * coarse.error
    if weak and rough + _splitting_error(trial, coarse.counts) <= share:
        counts, exact_counts, step = coarse.counts, fine.counts, fine.error + rough
    else:
        # Histories with a jump may move faster than the one without, so the pace has its say too.
        counts = np.maximum(fine.counts, steps.first_counts(job, trial.cut.pace, job.settings.tolerance / 1000))
        counts = exact_counts = steps.scaled(counts, math.sqrt(max(_splitting_error(trial, counts) / share, 1)))
        step = fine.error
    return counts, exact_counts, step + _splitting_error(trial, counts) + trial.round_off(counts)


def _splitting_error(trial: Trial, counts: np.ndarray) -> float:
    """Jumps after the first fall on nodes, which is of second order in the step."""
    pace = trial.cut.pace
    h = pace.length / counts.clip(1)
    each = trial.cut.survey["rate"][:, None] * h * np.minimum(pace.strength * h, 1) / 12
    mean = (each * pace.length).sum(1) / trial.duration.clip(1e-30)
    return trial.worst(trial.effect * (1 + trial.second_chance) * mean)
