"""Which pieces are crossed exactly and not stepped, chosen by cost. A wait is a piece with a length and no steps."""

import math

import numpy as np

from jaxboson.planning.former.trial import FULL, NONE, Trial
from jaxboson.solver.former import leaps, matrices, stillness
from jaxboson.solver.former.march import narrowed
from jaxboson.solver.former.pace import Pace
from jaxboson.solver.former.residuals.full import initial_matrices

_GRIDS = 6
"""The grids of a run take about this many times the steps of its first, and make each exponential this often."""
_RUNS = 2.5
_ROUGHER = 10
"""A treatment short of `full` costs about this many times the vectors alone."""
_FEWEST_SECONDS = 4e-3
"""With less to save, choosing would take longer."""
_SECONDS_PER_PRODUCT, _SECONDS_PER_CALL, _SECONDS_PER_MATRIX = 4e-10, 1.5e-5, 1e-6
"""Of a complex multiply-add in a matrix product, of starting one, and of each matrix in its batch."""
_LEAP_SECONDS, _SETUP_SECONDS = 1e-5, 6e-4
_MOST_ROWS, _MOST_ENTRIES, _COPIES = 20_000, 2**24, 6
_ROUND_OFF_SHARE = 0.1


def with_waits(trial: Trial, pace: Pace, counts: np.ndarray) -> np.ndarray:
    """The counts, with 0 for each wait. Under loss, waits are for the whole matrix."""
    request, lowered, lossy = trial.request, trial.lowered, bool(trial.sizes.channels)
    route, points = FULL if lossy else NONE, request.points
    allowed = request.waits and not (lossy and request.settings.residual not in ("auto", "full"))
    if not allowed or trial.basis.size ** (1 + lossy) > _MOST_ROWS:
        return counts
    each = _GRIDS * (trial.seconds(route, np.array(1)) - trial.seconds(route, np.array(0)))
    if each * counts.sum() < _FEWEST_SECONDS or not trial.fits(route):
        return counts
    turned, epsilon = (
        (pace.length * pace.fastest)[request.alive].max(0),
        np.finfo(float if request.engine.double else np.float32).eps,
    )
    still = stillness.is_still(lowered.terms.structure, lowered.timeline, request.lasting).all(0) & (counts > 0)
    still &= epsilon * turned < max(_ROUND_OFF_SHARE * request.settings.tolerance, 1e-7)
    if each * counts[still].sum() < _FEWEST_SECONDS:
        return counts
    equation, probe = lowered.equation(counts, request.engine), lowered.facing(route)
    flow = matrices.whole(equation, probe.backward) if lossy else equation.lossless
    start = initial_matrices(probe) if lossy else probe.kets(np.arange(probe.count))
    flow = flow if probe.kicks or request.lasting else narrowed(flow, start, leaping=True)[0]
    classes = leaps.likeness(equation.lossless, lowered.timeline.lengths, lowered.timeline.edges[:, :-1], 0 * counts)[0]
    sharing = 1 if request.lasting else np.bincount(classes)[classes]

    def savings(blocks: int, size: int) -> np.ndarray:
        entries = points * blocks * size**2
        if entries > _MOST_ENTRIES or not request.affords(16 * _COPIES * entries):
            return 0.0 * counts
        product = _SECONDS_PER_CALL + points * blocks * _SECONDS_PER_MATRIX + entries * size * _SECONDS_PER_PRODUCT
        making = _SETUP_SECONDS + product * (2 * leaps.SERIES_PRODUCTS + np.log2(4 * turned + 1))
        using = _LEAP_SECONDS + entries * start.shape[-1] * 4 * _SECONDS_PER_PRODUCT
        return (still * (each * counts - _RUNS * (making / sharing + using))).clip(0)

    # Without drives the generator splits into blocks; one wait under a drive makes all of them whole.
    charge, driven = flow.charge, lowered.timeline.driven & bool(len(flow.generator.driven.source))
    assert charge is not None
    saved = max(savings(*leaps.blocks(charge).shape) * ~driven, savings(1, len(charge)), key=np.sum)
    rougher = (
        _GRIDS * _ROUGHER * trial.seconds(NONE, counts) if lossy and request.settings.residual == "auto" else math.inf
    )
    return np.where(saved > 0, 0, counts) if _FEWEST_SECONDS < saved.sum() > each * counts.sum() - rougher else counts
