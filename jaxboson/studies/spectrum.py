"""The spectrum of a steady state's fluctuations."""

import numpy as np
from jaxtyping import Complex, Float

from jaxboson import progress
from jaxboson.model.system import System
from jaxboson.numerics import numpy_rules
from jaxboson.planning import blas
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.request import Request
from jaxboson.planning.settings import Settings
from jaxboson.planning.trial import Trial
from jaxboson.solver.host.resolvent import resolvent
from jaxboson.solver.loss.steady import SteadyState
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.steady.stationary import Solver
from jaxboson.tasks.question import Problem
from jaxboson.tasks.steady import Steady

_AT_ONCE = 32
_SMALLEST_PEAK = 1e-5
"""Of the most that a value could be. A spectrum that stays below it has no digits to be relative to."""


@numpy_rules()
def steady_solver(model: System, observable: Complex[np.ndarray, "D D"], settings: Settings) -> tuple[Solver, Probe]:
    """On all the model's states, and what reads this observable there."""
    problem = Problem(model, Steady([observable]), None)
    trial = Trial(Request(problem, settings), Limits(problem, settings.tolerance, None).first)
    trial.require(SteadyState())
    lowered = trial.lowered
    return Solver(lowered.lossless, lowered.channels, lowered.basis, trial.request.backend), lowered.probe


@numpy_rules()
def laplace_transform(
    model: System,
    observable: Complex[np.ndarray, "D D"],
    source: Complex[np.ndarray, "D D"],
    omega: Float[np.ndarray, " S"],
    settings: Settings,
) -> tuple[Complex[np.ndarray, " S"], float]:
    """∫₀^∞ Tr[observable·exp(𝓛t)·source]·exp(−iωt) dt for a traceless source, and its relative error."""
    solver, probe = steady_solver(model, observable, settings)
    with blas.one_thread(), progress.job("spectrum", len(omega), "frequencies", "ask for fewer frequencies") as job:
        if not solver.direct:
            return _one_by_one(solver, probe, source, omega, job)
        parts = []
        for part in resolvent(solver.matrix(0), observable, source, omega, settings.tolerance):
            parts.append(part)
            job.update(len(part.which))

    which, values, errors, bounds = map(np.concatenate, zip(*parts, strict=True))
    peak = max(abs(values.real).max(), _SMALLEST_PEAK * bounds.max(), 1e-300)
    return values[np.argsort(which)], float(errors.max() / peak)


def _one_by_one(
    solver: Solver, probe: Probe, source: np.ndarray, omega: np.ndarray, job: progress.Job
) -> tuple[Complex[np.ndarray, " S"], float]:
    """For many modes, whose factors would be too large."""
    found = []
    for some in np.array_split(omega, -(-len(omega) // _AT_ONCE)):
        readings, missed = solver.resolvent(source, np.resize(-1j * some, _AT_ONCE), probe.matrix_reader(solver.place))
        values = probe.finish(probe.collect(readings[:, None])).values
        found.append((-values[: len(some), 0], missed[: len(some)]))
        job.update(len(some))
    values, missed = map(np.concatenate, zip(*found, strict=True))
    return values, float(missed.max())
