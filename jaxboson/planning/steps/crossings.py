"""Which pieces are crossed by an exponential and by which method, where that costs less than their steps."""

import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxboson.planning.request import MAX_STEPS
from jaxboson.planning.trial import GRIDS, Trial
from jaxboson.solver.device.layout import COMPILING, Backend
from jaxboson.solver.loss.full import Full, master_equation
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.loss.treatment import Treatment
from jaxboson.solver.steps.costs import step_operations
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.waits import catalogue
from jaxboson.solver.steps.waits.constant import is_constant
from jaxboson.solver.steps.waits.exponential import Waits

_MOST_ROWS = 20_000
"""Of a state that the methods for small ones are asked about."""
_SHARE = 0.1
"""Of the tolerance, for a method that is not exact. Its cost hardly depends on that."""
_BEST_ACCURACY = 1e-14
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

    waits = _described(trial, treatment, constant)
    each_step = GRIDS * waits.step_operations
    costs = catalogue.costs(waits, _accuracy(trial, waits))
    savings = {method: _savings(each_step * counts, np.where(constant, cost, np.inf)) for method, cost in costs.items()}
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
    return not lossy or request.settings.residual in ("auto", "full")


def _described(trial: Trial, treatment: Treatment, constant: Bool[np.ndarray, " pieces"]) -> Waits:
    request = trial.request
    lowered = trial.lowered
    mixed = treatment.exact
    probe = treatment.facing(lowered.probe)
    columns = probe.matrices if mixed else probe.count
    each_step = trial.step_operations(treatment)

    flat = None
    if trial.basis.size ** (2 if mixed else 1) <= _MOST_ROWS:
        flat = master_equation(lowered.asking(probe), flat=True).equation if mixed else lowered.lossless
        # Without drives, a matrix has few entries that can be filled.
        each_step = min(each_step, step_operations(flat, request.points * len(flat.charge) * columns))
    # Under a transformation a plan is followed in JAX's own precision.
    may_be_single = request.purpose.guarded and not jax.config.read("jax_enable_x64")
    return Waits(
        constant=constant,
        mixed=mixed,
        flat=flat,
        varying=bool(trial.terms.structure.varying),
        bounds=lambda: trial.bounds(constant),
        step_operations=each_step,
        points=request.points,
        columns=columns,
        radians=_radians(trial),
        reused=request.purpose.reused,
        epsilon=Backend(double=request.backend.double and not may_be_single).epsilon,
        most_error=3 * _SHARE * request.tolerance / _sensitivity(trial, value=1.0),
        most_steps=MAX_STEPS,
        affords=request.affords,
    )


def _accuracy(trial: Trial, waits: Waits) -> float:
    """Of the state, in norm. A polynomial's derivative is about two digits less accurate than its value."""
    accuracy = _SHARE * trial.request.tolerance / _sensitivity(trial, value=0.0)
    return max(accuracy / 100 if waits.reused else accuracy, _BEST_ACCURACY)


def _sensitivity(trial: Trial, value: float) -> float:
    """The most that a unit of error in the state does to values of this size. A relative error grows as they fade."""
    return max(float(np.max(trial.lowered.probe.scales(np.full((1, 1, 1), value)).bound)), 1)


def _savings(stepping: np.ndarray, crossing: np.ndarray) -> Float[np.ndarray, " pieces"]:
    """Unless every piece is crossed, the second copy of the state crosses the waits again."""
    copies = 1 if (crossing < stepping)[stepping > 0].all() else 2
    return (stepping - copies * crossing).clip(0)


def _constant_pieces(trial: Trial) -> Bool[np.ndarray, " pieces"]:
    """An exponential rounds its phase as a whole, so one that turns too far for the precision is left out."""
    request = trial.request
    constant = is_constant(trial.lowered.lossless, robustly=request.purpose.reused).all(0)
    return constant & (request.backend.epsilon * _radians(trial) < max(request.tolerance / 10, 1e-7))


def _radians(trial: Trial) -> Float[np.ndarray, " pieces"]:
    return (trial.time_scales.length * trial.time_scales.fastest).max(0)
