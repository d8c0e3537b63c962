"""Any linear equation dy/dt = Σ f_k(t)·G_k·y, by the solver's own steps. It need keep no norm and no trace."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Complex, Float

from jaxboson import progress
from jaxboson.model.envelopes.functions import Coefficient
from jaxboson.model.envelopes.outline import function_envelope
from jaxboson.model.envelopes.signals import Signal
from jaxboson.numerics import numpy_rules
from jaxboson.planning.loop import meet_tolerance
from jaxboson.planning.request import Unsolvable, backend_for, require_steps
from jaxboson.planning.settings import Settings
from jaxboson.planning.steps.prediction import coarsest_counts
from jaxboson.planning.steps.refinement import Refinement, Scheme
from jaxboson.solver.device.kernel import Sparse, beside, dealt, pack
from jaxboson.solver.equations.cutting import cut
from jaxboson.solver.equations.equation import Equation, Generator
from jaxboson.solver.equations.timeline import Timeline
from jaxboson.solver.equations.timescales import TimeScales
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.steps.evolution import Evolution
from jaxboson.solver.steps.grid import Grid


class LinearEquation(NamedTuple):
    constant: scipy.sparse.csr_array
    varying: Sequence[tuple[scipy.sparse.csr_array, Coefficient]]


@numpy_rules()
def evolve(
    equation: LinearEquation, start: Complex[np.ndarray, "D K"], times: Float[np.ndarray, " times"], tolerance: float
) -> tuple[Complex[np.ndarray, "times D K"], float]:
    """The columns at these times from 0, and their error over their norm at the same time, since that may fade."""
    duration = times.max(keepdims=True)[None]
    envelopes = (function_envelope(Partial(f), duration, None) for _, f in equation.varying)
    signals = [Signal(k, envelope, np.zeros((1, 1)), np.ones((1, 1)), None) for k, envelope in enumerate(envelopes)]
    timeline = cut(signals, times[None], duration, early=False)
    lowered = _lowered(equation, timeline)
    backend = backend_for(Settings(tolerance))
    size, columns = start.shape
    every = Rows(np.arange(size), np.arange(columns))

    @functools.cache
    def run(grid: Grid) -> np.ndarray:
        require_steps(grid.steps)
        with progress.job(f"{size:,} entries", grid.steps, "steps", "loosen tolerance"):
            evolution = Evolution(lowered, grid, backend, (1, size, columns), readers=(every,), marks=timeline.marks)
            found = evolution(start[None] + 0j)[0].readings[0][0]
        if not np.isfinite(found).all():
            raise Unsolvable("the evolution gives NaN or infinity; check the coefficients, and the sign of any loss")
        return found

    def gap(coarse: np.ndarray, fine: np.ndarray) -> float:
        return float((np.linalg.norm(coarse - fine, axis=1) / np.linalg.norm(fine, axis=1).clip(1e-150)).max())

    first = Grid.stepped(coarsest_counts(_time_scales(equation, timeline), tolerance, timeline.lasts))
    steps = Refinement(run, gap, lambda: tolerance, Scheme(smooth=timeline.smooth), [first])
    meet_tolerance(steps)
    is_resolved = all(outline.resolved for outline in timeline.outlines if outline)
    return steps.finest.answer, steps.error() if is_resolved else math.inf


def _off_diagonal(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return matrix - scipy.sparse.diags_array(matrix.diagonal())


def _in_slots(matrix: scipy.sparse.csr_array) -> Sparse:
    """Times i, as the stepper multiplies it by −i."""
    entries = matrix.tocoo()
    entry = pack(entries.row, matrix.shape[0])
    return Sparse(dealt(entries.col, entry, -1), dealt(1j * entries.data, entry)[None])


def _lowered(equation: LinearEquation, timeline: Timeline) -> Equation:
    size = equation.constant.shape[0]
    driven = [_in_slots(matrix) for matrix, _ in equation.varying]
    generator = Generator(
        diagonal=1j * equation.constant.diagonal()[None] / (2 * math.pi),
        flux=np.zeros((0, size)),
        fixed=_in_slots(_off_diagonal(equation.constant)),
        driven=beside(_in_slots(scipy.sparse.csr_array((size, size))), *driven),
    )
    owner = np.repeat(np.arange(len(driven)), np.array([len(part.source) for part in driven], int))
    drives = (owner[:, None, None] == timeline.drives) * np.array([[1], [1j]])
    tones = len(timeline.drives)
    no_fluxes = np.zeros((1, 0, 2, tones))
    return Equation(generator, drives[None], no_fluxes, timeline, np.zeros(size, int), np.full(tones, np.nan))


def _time_scales(equation: LinearEquation, timeline: Timeline) -> TimeScales:
    stepped = [_off_diagonal(equation.constant), *(matrix for matrix, _ in equation.varying)]
    norms = np.array([abs(matrix).sum(1).max() for matrix in stepped])
    rows, columns = sum(map(abs, stepped[1:]), abs(stepped[0])).nonzero()
    diagonal = equation.constant.diagonal()
    tones = timeline.tones
    strength = norms[0] + tones.peak @ norms[1 + timeline.drives]
    envelope = 4 * math.pi * tones.bandwidth.max(2, initial=0)
    fastest = abs(diagonal[rows] - diagonal[columns]).max(initial=0) + envelope + strength
    return TimeScales(timeline.lengths, fastest, strength, (strength * fastest**4) ** 0.2)
