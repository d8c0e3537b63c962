"""Observables: from what the user gives to sparse tables on a basis."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.arrays import Entries, fock_levels, is_array
from jaxboson.model.system import Model
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Sparse, pack
from jaxboson.trees import is_traced

Observable: TypeAlias = Polynomial | Entries


class ObservableTable(NamedTuple):
    matrices: Sparse
    """One after another along a leading axis."""
    support: Any
    """The states that any of them touches: their rank is at most this many."""
    reduced: Sparse
    """The same matrices between those states alone."""
    norm: Any
    """A bound on the largest one's norm."""


def as_observable(given: Any, key: str) -> Observable:
    if is_traced(given):
        raise InputError(f"{key} must have concrete coefficients; scale the values afterwards instead")
    if isinstance(given, str):
        try:
            return parse(given)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if isinstance(given, Polynomial):
        checks.amplitudes(list(given.terms.values()), key)
    if isinstance(given, Polynomial | Entries):
        return given
    if not is_array(given):
        raise InputError(f"{key} must be text such as 'n(q0)', a Polynomial or a matrix, not {brief(given)}")
    entries = Entries(given, key)
    if entries.matrix.shape[0] != entries.matrix.shape[1]:
        raise InputError(f"{key} must be a square matrix; for a state's fidelity give its projector")
    return entries


def check(observable: Observable, model: Model, key: str) -> None:
    if isinstance(observable, Entries):
        observable.check(model.levels, key)
        return
    checks.among(observable.modes, model.levels, key)
    for mode, levels in projected_levels([observable]).items():
        if levels > (model.levels[mode] or levels):
            raise InputError(
                f"{key}: proj({mode}, {levels - 1}) is above the mode's {model.levels[mode]} levels; raise its levels"
            )


def projected_levels(observables: Sequence[Observable]) -> dict[str, int]:
    """The levels that each mode needs for its projectors to exist."""
    levels: dict[str, int] = {}
    for factor in (f for o in observables if isinstance(o, Polynomial) for m in o.terms for f in m if f.transition):
        levels[factor.mode] = max(levels.get(factor.mode, 0), factor.k + 1, factor.l + 1)
    return levels


def most_levels(*needs: dict[str, int]) -> dict[str, int]:
    return {mode: max(need.get(mode, 0) for need in needs) for need in needs for mode in need}


def reach(observable: Observable) -> int | None:
    """The most excitations that it or its adjoint adds, if that is known."""
    return None if isinstance(observable, Entries) else max((abs(mono.gain(m)) for m in observable.terms), default=0)


def matrix(observable: Observable, basis: Basis) -> scipy.sparse.csr_array:
    if isinstance(observable, Polynomial):
        return basis.matrix(observable)
    entries = observable.matrix
    row, column = (basis.find(fock_levels(index, basis.given)) for index in (entries.row, entries.col))
    kept = (row >= 0) & (column >= 0)
    return scipy.sparse.csr_array((entries.data[kept], (row[kept], column[kept])), shape=(basis.size,) * 2)


def table(matrices: Sequence[scipy.sparse.csr_array]) -> ObservableTable:
    touched = sum(abs(m).sum(0) + abs(m).sum(1) for m in matrices)
    support = np.flatnonzero(touched) if np.any(touched) else np.zeros(1, int)
    norm = max(np.sqrt(abs(m).sum(0).max() * abs(m).sum(1).max()) for m in matrices)
    return ObservableTable(_stacked(matrices), support, _stacked([m[support][:, support] for m in matrices]), norm)


def _stacked(matrices: Sequence[scipy.sparse.csr_array]) -> Sparse:
    packed = [pack(m.row, m.shape[0], m.col.astype(np.int32), m.data) for m in (m.tocoo() for m in matrices)]
    slots = max(1, *(len(source) for source, _ in packed))
    padded = ([np.pad(part, [(0, slots - len(part)), (0, 0)]) for part in parts] for parts in zip(*packed, strict=True))
    return Sparse(*map(np.array, padded))  # type: ignore[arg-type]


def trace(matrix: Sparse, rho: Array) -> Array:
    """Tr(matrix·ρ)."""
    return (matrix.weight * rho[matrix.source, jnp.arange(len(rho))]).sum()


def unit_vectors(index: Array, size: int) -> Array:
    """[size, len(index)]"""
    return (jnp.arange(size)[:, None] == index).astype(complex)
