"""A steady state's small populations, right relative to their size, by iterative refinement.

A linear solve errs by about as much in every entry. The residual 𝓛ρ is right entry by entry, so solving for it removes
that error, and leaves one that is smaller by as much again.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex

from jaxboson.errors import InputError
from jaxboson.model.system import System
from jaxboson.numerics import numpy_rules
from jaxboson.planning.settings import Settings
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.steady.stationary import SEVERAL
from jaxboson.studies.spectrum import steady_solver

_SMALL = 1e-7
"""A linear solve leaves a population below this with few digits."""
_LEVELS = 4
"""The photon statistics of a weak field are those of so many levels."""
_MOST_ROUNDS = 4
_ROUNDING = 100 * np.finfo(float).eps

Solve = Callable[[Complex[np.ndarray, "D D"]], Complex[np.ndarray, "D D"]]
"""From a traceless matrix to the traceless one that 𝓛 takes to it."""


def has_a_faint_mode(rho: Complex[np.ndarray, "D D"], levels: list[int]) -> bool:
    populations = abs(rho.diagonal()).reshape(levels)
    by_mode = (np.moveaxis(populations, k, 0).reshape(count, -1).sum(1) for k, count in enumerate(levels))
    return any(np.sort(own)[-_LEVELS:].min() < _SMALL for own in by_mode)


def refined(liouvillian: scipy.sparse.csr_array, rho: Complex[np.ndarray, "D D"], solve: Solve) -> np.ndarray:
    """The Liouvillian acts on stacked columns, as QuTiP's do."""
    fullest = abs(rho.diagonal()).argmax()
    for _ in range(_MOST_ROUNDS):
        stacked = rho.T.ravel()
        residual = liouvillian @ stacked
        # The rounding of the large entries' equations would swamp the small ones again.
        residual[abs(residual) <= _ROUNDING * (abs(liouvillian) @ abs(stacked))] = 0
        if not residual.any():
            break
        residual = residual.reshape(rho.shape).T
        residual[fullest, fullest] -= residual.trace()
        rho = rho - solve(residual)
    return rho / rho.trace()


def correction(model: System, liouvillian: scipy.sparse.csr_array, rho: np.ndarray, tolerance: float) -> Solve:
    """By sparse factors, or where those would be too large by GMRES."""
    solver, _ = steady_solver(model, np.eye(len(rho)), Settings(tolerance))
    if solver.direct:
        return by_factors(liouvillian, int(rho.diagonal().real.argmax()))

    @numpy_rules()
    def by_gmres(residual: np.ndarray) -> np.ndarray:
        return solver.resolvent(residual, np.zeros(1), Rows(solver.place.ravel(), np.arange(1)))[0].reshape(rho.shape)

    return by_gmres


def by_factors(liouvillian: scipy.sparse.csr_array, fullest: int, trace: float = 0.0) -> Solve:
    """The condition on the trace takes the place of the fullest state's equation, where its rounding does no harm."""
    size = math.isqrt(liouvillian.shape[0])
    row = fullest * (size + 1)
    scale = abs(liouvillian).max()
    of_trace = np.full(size, scale), (np.full(size, row), np.arange(size) * (size + 1))
    others = scipy.sparse.diags_array(1.0 * (np.arange(size**2) != row))
    matrix = others @ liouvillian + scipy.sparse.csr_array(of_trace, liouvillian.shape)
    try:
        factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix, dtype=complex))
    except RuntimeError:
        raise InputError(SEVERAL) from None

    def solve(right: np.ndarray) -> np.ndarray:
        stacked = right.T.flatten() + 0j
        stacked[row] = scale * trace
        return factors.solve(stacked).reshape(size, size).T

    return solve
