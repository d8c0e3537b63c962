"""Observables: from what the user gives to sparse tables on a basis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.arrays import Entries, fock_levels, is_array, is_qobj
from jaxboson.model.system import Model
from jaxboson.numerics import Array
from jaxboson.solver.readings.forms import SparseForm, sparse_form
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import code
from jaxboson.tasks.question import Needs
from jaxboson.trees import is_traced, remembered

Observable: TypeAlias = Polynomial | Entries


class Table(NamedTuple):
    """Observables as one form. A frame turns some of an observable's entries alike, and each such part is an output."""

    form: SparseForm
    sums: scipy.sparse.csr_array
    owners: scipy.sparse.csr_array
    """[observables, parts]"""
    change: Int[np.ndarray, "parts modes"]
    """The column's levels less the row's."""
    support: Int[np.ndarray, " S"]
    """The states that any of them touches: their rank is at most this many."""
    norm: float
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


def labelled(given: Any) -> tuple[tuple[str, Observable], ...]:
    """One observable, a list or a mapping, as pairs. Text is labelled as typed, and a matrix by its place."""
    if isinstance(given, str | Polynomial) or is_qobj(given) or getattr(given, "ndim", 0) == 2:
        given = [given]
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise InputError("observables must list at least one observable, such as 'n(q0)'")
    if not isinstance(given, Mapping):
        given = dict(
            o if isinstance(o, tuple) else (str(o if isinstance(o, str | Polynomial) else k), o)
            for k, o in enumerate(given)
        )
    return tuple((str(label), as_observable(observable, "observables")) for label, observable in given.items())


def check(observable: Observable, model: Model, key: str) -> None:
    if isinstance(observable, Entries):
        observable.check(model.levels, key)
        return
    checks.among(observable.modes, model.levels, key)
    # On a ladder, `n` becomes projectors on all its levels, kept or not.
    for mode, levels in projected_levels([vars(observable).get("written", observable)]).items():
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


def with_operators(needs: Needs, observables: Sequence[Observable]) -> Needs:
    """The needs of a state, and of these operators: ⟨a†⁶a⁶⟩ is 0 with six levels, so the seventh counts as reached."""
    monomials = [m for o in observables if isinstance(o, Polynomial) for m in o.terms]
    reads = most_levels(*({f.mode: max(f.k, f.l) + 1 for f in m} for m in monomials))
    norm = max(map(_lowest_element, observables))
    levels = most_levels(needs.levels, projected_levels(observables))
    has_matrices = any(isinstance(observable, Entries) for observable in observables)
    return needs._replace(levels=levels, reads=reads, norm=norm, coherences=has_matrices)


def _lowest_element(observable: Observable) -> float:
    """A matrix may have its largest element anywhere, so it gives that."""
    if isinstance(observable, Entries):
        return float(abs(observable.matrix.data).max(initial=0))
    ladders = ([f for f in monomial if not f.transition] for monomial in observable.terms if monomial)
    logs = [sum(math.lgamma(f.k + 1) + math.lgamma(f.l + 1) for f in factors) / 2 for factors in ladders]
    sizes = [abs(coefficient) for monomial, coefficient in observable.terms.items() if monomial]
    return float((np.exp(np.minimum(logs, 100)) * sizes).max(initial=0))


def most_levels(*needs: dict[str, int]) -> dict[str, int]:
    return dict(sorted(pair for need in needs for pair in need.items()))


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


def norm_of(matrix: scipy.sparse.csr_array) -> float:
    """A bound on it."""
    return np.sqrt(abs(matrix).sum(0).max() * abs(matrix).sum(1).max())


@remembered
def table(observables: tuple[Observable, ...], basis: Basis) -> Table:
    matrices = [matrix(observable, basis) for observable in observables]
    # Each starts with an entry of 0, so that none is empty.
    entries = scipy.sparse.vstack(matrices, format="coo")
    owner, row = np.divmod(entries.row, basis.size)
    first = np.arange(len(matrices))
    owner = np.append(first, owner)
    weight = np.append(0 * first, entries.data)
    row, column = (np.append(np.full_like(first, index[0] if len(index) else 0), index) for index in (row, entries.col))
    change = basis.states[column] - basis.states[row]
    _, example, part = np.unique(code(change) + owner.astype(np.uint64), return_index=True, return_inverse=True)
    support, places = np.unique([row, column], return_inverse=True)
    form, sums = sparse_form(part, places.ravel()[: len(row)], places.ravel()[len(row) :], weight, len(example))
    owners = scipy.sparse.csr_array((np.ones(len(example)), (owner[example], np.arange(len(example)))))
    return Table(form, sums, owners, change[example], support, max(map(norm_of, matrices)))


def unit_vectors(index: Array, size: int) -> Array:
    """[1, size, len(index)]"""
    return (index == np.arange(size)[:, None])[None] + 0j
