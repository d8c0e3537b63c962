"""A Liouvillian's resolvent at many frequencies. Those of one window share a factorisation and its Krylov space."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Int

from jaxboson.solver.host.arnoldi import Arnoldi, ShiftAndInvert

_MOST_VECTORS = 64
"""A window that needs more is split, since two small spaces cost less than one that is twice as large."""
_ROUND_OFF = 1e-12
_NEAREST_POLE = 1e-3
"""The inverse's pole stays so many times the mean rate of decay from the imaginary axis, where eigenvalues may lie."""


class Solved(NamedTuple):
    """For some of the frequencies."""

    which: Int[np.ndarray, " some"]
    values: Complex[np.ndarray, " some"]
    errors: Float[np.ndarray, " some"]
    bounds: Float[np.ndarray, " some"]
    """The most that a value could be, for a solution of its size."""


def resolvent(
    liouvillian: scipy.sparse.csc_array,
    observable: Complex[np.ndarray, "D D"],
    source: Complex[np.ndarray, "D D"],
    omega: Float[np.ndarray, " S"],
    tolerance: float,
) -> Iterator[Solved]:
    """Tr[observable·(iω − 𝓛)⁻¹·source] for a traceless source, until each real part is within this relative error."""
    reading = observable.T.ravel()
    sensitivity = np.linalg.norm(reading) * np.linalg.norm(source)
    # Round-off would otherwise bring in the steady state, which has no resolvent at ω = 0.
    trace = np.eye(len(source)).ravel() / math.sqrt(len(source))
    nearest = _NEAREST_POLE * abs(liouvillian.diagonal().real).mean()

    windows = [np.argsort(omega)]
    while windows:
        window = windows.pop()
        lowest, highest = omega[window[[0, -1]]]
        pole = max((highest - lowest) / 8, nearest) + 0.5j * (lowest + highest)
        space = Arnoldi(ShiftAndInvert(liouvillian, 1 / pole, excluded=trace), source.ravel(), _MOST_VECTORS)
        for coordinates, moves in space.rounds(functools.partial(_coordinates, omega[window])):
            values = space.norm * coordinates @ (space.basis @ reading)
            errors = sensitivity * moves
            bounds = sensitivity * np.linalg.norm(coordinates, axis=1)
            settled = errors <= np.maximum(tolerance * abs(values.real), _ROUND_OFF * bounds)
            if settled.all():
                break

        settled |= lowest == highest  # no narrower window could do better, and its error is reported
        yield Solved(window[settled], values[settled], errors[settled], bounds[settled])
        windows += [half for half in np.array_split(window[~settled], 2) if len(half)]


def _coordinates(omega: Float[np.ndarray, " S"], projected: np.ndarray) -> Complex[np.ndarray, "S size"]:
    """(iω − projected)⁻¹ of the first vector. In Schur's form that is one back substitution for all frequencies."""
    from scipy.linalg import schur  # slow to import

    found = np.zeros((len(projected), len(omega)), complex)
    if not len(projected):
        return found.T
    triangle, vectors = schur(projected, "complex")
    for row in reversed(range(len(projected))):
        right = vectors[0, row].conj() + triangle[row, row + 1 :] @ found[row + 1 :]
        found[row] = right / (1j * omega - triangle[row, row])
    return (vectors @ found).T
