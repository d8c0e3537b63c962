"""Which pieces are crossed by a matrix exponential, because that takes fewer operations than their steps."""

import math

import numpy as np

from jaxboson.planning.trial import GRIDS, Trial
from jaxboson.solver import propagators
from jaxboson.solver.evolution import EVOLUTION_OPERATIONS, STEP_OPERATIONS, step_operations
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import COMPILING
from jaxboson.solver.treatments.full import Full, master_equation
from jaxboson.solver.treatments.no_jump import NoJump

_MOST_ROWS = 20_000


def with_waits(trial: Trial, counts: np.ndarray) -> Grid:
    """The grid of these steps, less those of the waits. Under loss, waits are for the whole matrix."""
    request, lowered, scales, stepped = trial.request, trial.lowered, trial.time_scales, Grid.stepped(counts)
    lossy, asked, fixed = bool(trial.sizes.channels), request.settings.residual, request.purpose != "run"
    treatment, probe = (Full(), lowered.probe.for_matrices()) if lossy else (NoJump(), lowered.probe.for_vectors())
    if (
        not request.waits
        or request.question.integrates
        or (lossy and asked not in ("auto", "full"))
        or trial.basis.size ** (1 + lossy) > _MOST_ROWS
    ):
        return stepped
    # Steps are taken on several grids, while an exponential is exact at once.
    each, least = GRIDS * (trial.operations(treatment, 1) - trial.operations(treatment, 0)), COMPILING / 8
    if each * counts.sum() < least or not trial.fits(treatment):
        return stepped
    equation, turned = lowered.lossless, (scales.length * scales.fastest).max(0)
    constant = propagators.is_constant(equation, robustly=fixed).all(0) & (counts > 0)
    constant &= request.backend.epsilon * turned < max(request.settings.tolerance / 10, 1e-7)
    if each * counts[constant].sum() < least:
        return stepped
    first = propagators.kinds(equation, 0 * counts, constant & (not fixed))[0]
    equation = master_equation(lowered.asking(probe), flat=True).equation if lossy else equation
    columns, driven = probe.matrices if lossy else probe.count, equation.driven

    # Without drives, a matrix has few entries that can be filled.
    each = min(each, GRIDS * step_operations(equation, request.points * len(equation.charge) * columns))

    def savings(driven: bool) -> np.ndarray:
        blocks, size = propagators.Blocks.of(equation.charge, driven).rows.shape
        entries = request.points * blocks * size**2
        if entries > 2**24 or not request.affords(100 * entries):
            return 0.0 * counts
        # A matrix product does three operations in the time that a sparse one takes for one.
        making = EVOLUTION_OPERATIONS + (STEP_OPERATIONS + entries * size / 3) * (5 + np.log2(4 * turned + 1))
        using = STEP_OPERATIONS + entries * columns
        return (constant * (each * counts - 2 * (making / np.bincount(first)[first] + using))).clip(0)

    # Without drives the generator splits into blocks; one wait under a drive makes all of them whole.
    saved = max(savings(False) * ~driven, savings(True), key=np.sum)
    # A treatment short of `full` costs about ten times the vectors alone.
    rougher = 10 * GRIDS * trial.operations(NoJump(), counts.sum()) if lossy and asked == "auto" else math.inf
    if not least < saved.sum() > each * counts.sum() - rougher:
        return stepped
    return Grid(counts * (saved == 0), saved > 0, bool(driven[saved > 0].any()))
