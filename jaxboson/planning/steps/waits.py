"""Which pieces are crossed by a matrix exponential, because that takes fewer operations than their steps."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxboson.planning.trial import GRIDS, Trial
from jaxboson.solver.device.layout import COMPILING
from jaxboson.solver.loss.full import Full, master_equation
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.steps.costs import step_operations
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.waits.constant import is_constant
from jaxboson.solver.steps.waits.dense import Dense
from jaxboson.solver.steps.waits.exponential import Waits

_MOST_ROWS = 20_000
_LEAST_SAVING = COMPILING / 8
"""Waits need programs of their own."""
_ROUGHER_TREATMENT = 10
"""One short of `full` costs about so many times the vectors alone."""


def with_waits(trial: Trial, counts: Int[np.ndarray, " pieces"]) -> Grid:
    """The grid of these steps, less those of the waits. Under loss, waits are for the whole matrix."""
    request = trial.request
    stepped = Grid.stepped(counts)
    lossy = bool(trial.sizes.channels)
    treatment = Full() if lossy else NoJump()
    if not _may_wait(trial, lossy):
        return stepped
    # Steps are taken on several grids, while an exponential is exact at once.
    each_step = GRIDS * trial.step_operations(treatment)
    if each_step * counts.sum() < _LEAST_SAVING or not trial.fits(treatment):
        return stepped
    constant = _constant_pieces(trial) & (counts > 0)
    if each_step * counts[constant].sum() < _LEAST_SAVING:
        return stepped

    probe = treatment.facing(trial.lowered.probe)
    equation = trial.lowered.lossless
    columns = probe.count
    if lossy:
        equation = master_equation(trial.lowered.asking(probe), flat=True).equation
        columns = probe.matrices
    # Without drives, a matrix has few entries that can be filled.
    each_step = min(each_step, GRIDS * step_operations(equation, request.points * len(equation.charge) * columns))

    waits = Waits(constant, equation, request.points, columns, _radians(trial), request.purpose.reused, request.affords)
    savings = {
        method: np.where(constant, each_step * counts - 2 * method.operations(waits), 0).clip(0)
        for method in (Dense(driven=False), Dense(driven=True))
    }
    method = max(savings, key=lambda method: savings[method].sum())
    saved = savings[method]

    rougher = math.inf
    if lossy and request.settings.residual == "auto":
        rougher = _ROUGHER_TREATMENT * GRIDS * trial.operations(NoJump(), counts.sum())
    left = each_step * counts.sum() - saved.sum()
    if saved.sum() <= _LEAST_SAVING or left >= rougher:
        return stepped
    return Grid(counts * (saved == 0), saved > 0, method)


def _may_wait(trial: Trial, lossy: bool) -> bool:
    request = trial.request
    if not request.waits or request.question.integrates:
        return False
    if not lossy:
        return trial.basis.size <= _MOST_ROWS
    return trial.basis.size**2 <= _MOST_ROWS and request.settings.residual in ("auto", "full")


def _constant_pieces(trial: Trial) -> Bool[np.ndarray, " pieces"]:
    """An exponential rounds its phase as a whole, so one that turns too far for the precision is left out."""
    request = trial.request
    constant = is_constant(trial.lowered.lossless, robustly=request.purpose.reused).all(0)
    return constant & (request.backend.epsilon * _radians(trial) < max(request.tolerance / 10, 1e-7))


def _radians(trial: Trial) -> Float[np.ndarray, " pieces"]:
    return (trial.time_scales.length * trial.time_scales.fastest).max(0)
