"""A mode given by its energies and its charge matrix, such as a fluxonium."""

from typing import Any

import numpy as np

from jaxboson.algebra.ladders import respelt
from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.model.terms import Sum
from jaxboson.numerics import Array, stack
from jaxboson.trees import Number, is_traced

MAX_LEVELS = 100
_ROUNDING = 1e-10
"""Of the largest element. Below it one is forbidden by symmetry, and only rounding has left it."""
_TYPED = 1e-5


def checked(energies: Any, charge: Any, at: str) -> tuple[Number, tuple[tuple[complex, ...], ...]]:
    if energies is None or charge is None:
        raise InputError(
            f"{at}.{'energies' if energies is None else 'charge'} is missing; give energies and charge together"
        )
    energies = stack(energies)[0] if is_traced(energies) and isinstance(energies, list | tuple) else energies
    energies = checks.frequency(energies, f"{at}.energies")
    if np.ndim(energies) == 0 or not 2 <= (count := np.shape(energies)[-1]) <= MAX_LEVELS:
        raise InputError(f"{at}.energies must list from 2 to {MAX_LEVELS} energies")
    if not is_traced(energies) and ((np.diff(energies) < 0).any() or (np.diff(energies)[..., 0] == 0).any()):
        raise InputError(f"{at}.energies must rise from the lowest; sort them, and the charge matrix with them")
    if is_traced(charge):
        raise InputError(f"{at}.charge must be concrete numbers; only the energies can be differentiated")
    matrix = checks.amplitudes(charge.full() if hasattr(charge, "full") else charge, f"{at}.charge")
    if matrix.shape != (count, count):
        raise InputError(f"{at}.charge has the shape {matrix.shape}, but {count} energies need {(count, count)}")
    if abs(matrix - matrix.conj().T).max() > _TYPED * abs(matrix).max():
        raise InputError(f"{at}.charge is not Hermitian; check the signs of its imaginary parts")
    if abs(matrix[0, 1]) <= _ROUNDING * abs(matrix).max():
        raise InputError(f"{at}.charge is 0 between levels 0 and 1, and drives and t1 are measured by that element")
    return energies, tuple(map(tuple, matrix.tolist()))


def lowering(name: str, charge: tuple[tuple[complex, ...], ...], levels: int) -> Sum:
    """The mode's `a`: the strict upper triangle of the charge, over |charge₀₁|."""
    upper = np.triu(_relative(charge)[:levels, :levels], 1)
    elements = {(k, l): complex(upper[k, l]) for k, l in np.argwhere(upper).tolist()}
    return {(Factor(name, k, l, True),): z if z.imag else z.real for (k, l), z in elements.items()}


def diagonal(name: str, charge: tuple[tuple[complex, ...], ...]) -> Sum:
    """That of the charge, in the same unit."""
    elements = _relative(charge).diagonal()
    return {(Factor(name, k, k, True),): float(elements[k].real) for k in np.flatnonzero(elements).tolist()}


def _relative(charge: tuple[tuple[complex, ...], ...]) -> np.ndarray:
    matrix = np.array(charge)
    is_allowed = abs(matrix) > _ROUNDING * abs(matrix).max()
    return np.where(is_allowed, matrix / abs(matrix[0, 1]), 0)


def above_ground(energies: Number) -> Array:
    """[P, levels]"""
    rows = stack([energies], rank=1)[:, 0]
    return rows - rows[:, :1]


def on_ladder(operator: Polynomial, ladders: tuple[tuple[Any, ...], ...]) -> Polynomial:
    """`respelt` for these arguments of `lowering`. The operator keeps the answer, since equal ones differ here."""
    operator = vars(operator).get("written", operator)  # a circuit's ladder may have grown since
    known = vars(operator).setdefault("on_ladders", {})
    if ladders not in known:
        own = {given[0]: Polynomial(lowering(*given)) for given in ladders if np.isfinite(given[1][0][1])}
        try:
            known[ladders] = respelt(operator, own, {name: len(charge) for name, charge, _ in ladders})
        except KeyError as mode:
            raise InputError(
                f"an observable holds the charge of the circuit {mode}, whose own numbers are swept or differentiated; "
                "write it with n, proj, sx, sy and sz"
            ) from None
        vars(known[ladders]).update(on_ladders={ladders: known[ladders]}, written=operator)
    return known[ladders]
