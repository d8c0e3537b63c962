"""The third stage for quantum-jump trajectories: draws them until their noise fits the tolerance."""

import math

import numpy as np

from jaxboson.errors import InputError
from jaxboson.planning import refinement, steps
from jaxboson.planning.steps import Solved
from jaxboson.planning.trial import Answer, Trial
from jaxboson.planning.truncation import Truncation
from jaxboson.solver.grid import Grid
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.solver.treatments.trajectories import DEVIATIONS, Trajectories

MAX_SAMPLES = 2**22
PILOT = Trajectories(samples=16)


def likely(found: Truncation) -> Trajectories:
    """With as many as it will probably take. Strata remove most of the first jump's variance, but not the second's."""
    losses = found.coarse.losses
    spread = (losses.effect * np.sqrt(losses.second.clip(0, 1))).max()
    return _at_least(found, min(max(_fewest(found), (spread / found.for_residual) ** 2), 2.0**60))


def draw(found: Truncation) -> Solved:
    trial = found.trial
    _require_samples(trial, _fewest(found))
    grid, fine, step = _grids(found)
    treatment, target = _at_least(found, min(_fewest(found), 4096)), max(found.left - step, found.for_residual)
    while (error := _noise(found, treatment, answer := trial.run(treatment, grid))) > target:
        # Earlier draws are not reused, so draw enough to be done. Among a few, strata beat the rule of 1/√N.
        drawn = treatment.samples
        wanted = 1.3 * drawn * (error / target) ** (1.5 if drawn < 1000 else 2)
        _require_samples(trial, wanted)
        treatment = _at_least(found, np.clip(wanted, 2 * drawn, 32 * drawn))
    if fine != grid:
        answer = answer.corrected(trial.run(NoJump(), grid), trial.run(NoJump(), fine))
    return Solved(treatment, fine, answer, step, error)


def distance(found: Truncation, treatment: Treatment) -> float:
    """What this treatment leaves out, by a few trajectories on the first grid."""
    sketch, grid, pilot = found.trial.sketch, found.coarse.grid.even(), _at_least(found, PILOT.samples)
    drawn = sketch.run(pilot, grid)
    return math.hypot(sketch.distance(sketch.run(treatment, grid), drawn).max(), _noise(found, pilot, drawn))


def _at_least(found: Truncation, samples: float) -> Trajectories:
    return Trajectories.of(samples, found.trial.request.settings.seed)


def _fewest(found: Truncation) -> float:
    return max(DEVIATIONS * found.coarse.losses.effect.max() / found.left, 32)


def _require_samples(trial: Trial, samples: float) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"the sampled residual needs about {samples:.0e} histories of {trial.basis.size:,} states, past the limit "
            f"of {MAX_SAMPLES:,}. Loosen tolerance, or lower levels or max_excitations until residual = 'full' fits"
        )


def _noise(found: Truncation, treatment: Trajectories, answer: Answer) -> float:
    return float(treatment.error(found.coarse.losses, found.trial.size(answer.solution.correction, answer)).max())


def _grids(found: Truncation) -> tuple[Grid, Grid, float]:
    """The steps for the samples, those for the trajectory with no jump, and the error of both.

    Unlikely trajectories weigh little, and so can do with a coarser grid. One may err three times as much.
    """
    request, first, share = found.trial.request, found.coarse, (found.left - found.for_residual) / 2
    vectors = NoJump(normalised=not first.weak)
    coarse, fine = steps.refine(found, found.trial.sketch, vectors, first.grid.even(), share, refinement.SAFETY)
    grid, finest, step = coarse.grid, fine.grid, 3 * first.losses.probability.max() * coarse.error
    if not first.weak or step + _splitting_error(found, grid) > share:
        # Trajectories with a jump may move faster than the one without, so the time scales have their say too.
        counts = refinement.first_counts(first.scales, request.settings.tolerance / 1000, grid.counts[None] > 0)
        grid, step = grid.with_counts(np.maximum(fine.grid.counts, counts)).even(), 0.0
        grid = finest = grid.refined(math.sqrt(max(_splitting_error(found, grid) / share, 1)))
    return (
        grid,
        finest,
        fine.error + step + _splitting_error(found, grid) + first.round_off(grid, request.backend.epsilon),
    )


def _splitting_error(found: Truncation, grid: Grid) -> float:
    """Jumps after the first fall on nodes, which has the trapezoid's error of h²/12."""
    scales, losses, duration = found.coarse.scales, found.coarse.losses, found.coarse.duration
    h = scales.length / grid.counts.clip(1)
    mean = (h * np.minimum(scales.strength * h, 1) / 12 * scales.length).sum(1) / duration
    return float((losses.effect * (1 + losses.second) * losses.second / duration * mean).max())
