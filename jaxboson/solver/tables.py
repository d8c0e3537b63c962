"""Index tables: a Hamiltonian's monomials on a basis. They hold no physical number, so they are built once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import dealt, pack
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
    diagonal = [k for k, monomial in enumerate(monomials) if not mono.shift(monomial)]
    entries = [(np.zeros(0, np.int32),) * 3 + (np.zeros(0),)]
    for term, monomial in enumerate(monomials):
        if mono.shift(monomial):
            target, weight = basis.act(monomial)
            kept = np.flatnonzero(weight).astype(np.int32)
            entries.append((target[kept], kept, np.full_like(kept, term), weight[kept]))
    rows, columns, terms, units = map(np.concatenate, zip(*entries, strict=True))
    entry, on_diagonal = pack(rows, basis.size), elements([monomials[k] for k in diagonal], basis)
    if len(entry) == len(entries) - 1:  # a slot for each monomial takes no more, and may be a band
        entry = np.full_like(entry, -1)
        entry[np.repeat(np.arange(len(entry)), [len(part[0]) for part in entries[1:]]), rows] = np.arange(len(rows))
    return Constant(
        np.array(diagonal, int), on_diagonal, dealt(columns, entry, -1), dealt(terms, entry), dealt(units, entry)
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
    return Driven(np.where(unit != 0, source, -1), unit, elements(monomials[slots:], basis))


@remembered
def excitations(basis: Basis) -> np.ndarray:
    return basis.states.sum(1)


def rows_of(monomials: Sequence[Monomial], basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Two [monomials, D] arrays: the column and the matrix element in each row. They are what the adjoint does."""
    rows = [basis.act(mono.adjoint(monomial)) for monomial in monomials]
    source = np.array([source for source, _ in rows], np.int32).reshape(-1, basis.size)
    return source, np.array([unit for _, unit in rows]).reshape(-1, basis.size)


def elements(monomials: Sequence[Monomial], basis: Basis) -> np.ndarray:
    """[monomials, D]: each one's matrix element, by the state that it acts on."""
    return np.array([basis.act(m)[1] for m in monomials]).reshape(-1, basis.size)
