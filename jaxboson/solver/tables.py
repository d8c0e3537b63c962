"""Index tables: a Hamiltonian's monomials on a basis. They hold no physical number, so they are built once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import dealt, pack
from jaxboson.solver.monomials import on_modes
from jaxboson.trees import remembered


class Constant(NamedTuple):
    """The constant part of H. Each `term` indexes `Terms.constant`, and each `unit` is a matrix element."""

    diagonal_term: np.ndarray
    diagonal_unit: np.ndarray
    source: np.ndarray
    term: np.ndarray
    unit: np.ndarray


class Mixing(NamedTuple):
    """The driven monomials with their adjoints: first the `slots` that are off the diagonal, then the rest."""

    monomials: tuple[Monomial, ...]
    slots: int
    drive: np.ndarray
    """For each of `Terms.drives`, the drive that it belongs to."""
    into: np.ndarray
    """[terms, monomials]"""
    adjoint: np.ndarray


class Driven(NamedTuple):
    source: np.ndarray
    unit: np.ndarray
    flux: np.ndarray


@remembered
def constant_table(monomials: tuple[Monomial, ...], basis: Basis) -> Constant:
    moves, (target, weight) = on_modes(monomials, basis.modes).step.any(1), basis.act(monomials)
    terms, columns = (index.astype(np.int32) for index in np.nonzero(weight * moves[:, None]))
    rows, units = target[terms, columns], weight[terms, columns]
    entry = pack(rows, basis.size)
    if len(entry) == moves.sum():  # a slot for each monomial takes no more, and may be a band
        entry = np.full_like(entry, -1)
        entry[moves.cumsum()[terms] - 1, rows] = np.arange(len(rows))
    return Constant(
        np.flatnonzero(~moves), weight[~moves], dealt(columns, entry, -1), dealt(terms, entry), dealt(units, entry)
    )


@remembered
def mixing(drives: tuple[tuple[Monomial, ...], ...]) -> Mixing:
    given = [monomial for drive in drives for monomial in drive]
    closed = sorted({*given, *map(mono.adjoint, given)}, key=lambda m: (not mono.shift(m), m))
    place = {monomial: k for k, monomial in enumerate(closed)}
    return Mixing(
        tuple(closed),
        sum(bool(mono.shift(m)) for m in closed),
        np.repeat(np.arange(len(drives)), np.array(list(map(len, drives)), int)),
        np.eye(len(closed))[[place[m] for m in given]],
        np.array([place[mono.adjoint(m)] for m in closed], int),
    )


@remembered
def driven_table(drives: tuple[tuple[Monomial, ...], ...], basis: Basis) -> Driven:
    monomials, slots = mixing(drives)[:2]
    source, unit = rows_of(monomials[:slots], basis)
    return Driven(np.where(unit != 0, source, -1), unit, basis.act(monomials[slots:])[1])


@remembered
def excitations(basis: Basis) -> np.ndarray:
    return basis.states.sum(1)


def rows_of(monomials: Sequence[Monomial], basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Two [monomials, D] arrays: the column and the matrix element in each row. They are what the adjoint does."""
    return basis.act(map(mono.adjoint, monomials))
