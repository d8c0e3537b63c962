"""The spectrum of a steady state's fluctuations, by one linear solve for each frequency."""

from typing import Any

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
from jaxboson.solver.loss.steady import SteadyState
from jaxboson.solver.steady.stationary import Solver
from jaxboson.tasks.question import Problem
from jaxboson.tasks.steady import Steady

_AT_ONCE = 32


@numpy_rules()
def laplace_transform(
    model: System,
    observable: Any,
    source: Complex[np.ndarray, "D D"],
    omega: Float[np.ndarray, " S"],
    settings: Settings,
) -> tuple[Complex[np.ndarray, " S"], float]:
    """∫₀^∞ Tr[observable·exp(𝓛t)·source]·exp(−iωt) dt for a traceless source, and its relative error."""
    problem = Problem(model, Steady([observable]), None)
    found = []
    trial = Trial(Request(problem, settings), Limits(problem, settings.tolerance, None).first)
    trial.require(SteadyState())
    lowered = trial.lowered
    solver = Solver(lowered.lossless, lowered.channels, lowered.basis, trial.request.backend)
    probe = lowered.probe
    with blas.one_thread(), progress.job("spectrum", len(omega), "frequencies", "ask for fewer frequencies") as job:
        for some in np.array_split(omega, -(-len(omega) // _AT_ONCE)):
            readings, missed = solver.resolvent(
                source, np.resize(-1j * some, _AT_ONCE), probe.matrix_reader(solver.place)
            )
            values = probe.finish(probe.collect(readings[:, None])).values
            found.append((-values[: len(some), 0], missed[: len(some)]))
            job.update(len(some))
    values, missed = map(np.concatenate, zip(*found, strict=True))
    return values, float(missed.max())
