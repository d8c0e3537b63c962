"""Index tables: a Hamiltonian's monomials on a basis. They hold no physical number, so they are built once."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.model.terms import numbered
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
    """The driven operators with their adjoints: first the `slots` that are off the diagonal, then the rest.

    Each is a monomial, or a group of one drive's transitions that shift the levels alike, and so can share a slot.
    """

    monomials: tuple[Monomial, ...]
    """Of a group, the first."""
    slots: int
    drive: np.ndarray
    """For each of `Terms.drives`, the drive that it belongs to."""
    into: np.ndarray
    """[terms, operators]. Of a group's terms, only the first has an entry."""
    adjoint: np.ndarray
    groups: dict[int, tuple[tuple[int, Monomial], ...]]
    """By slot, each member's coefficient and monomial. Coefficients are numbered on through their conjugates."""


class Driven(NamedTuple):
    source: np.ndarray
    unit: np.ndarray
    flux: np.ndarray
    term: np.ndarray | None
    """Where there are groups, the coefficient of each entry, or −1 for the number 1."""
    kept: np.ndarray
    """The operators that remain, since a group may have no entry in this basis."""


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
    alike, count = defaultdict(list), sum(map(len, drives))
    for k, drive in enumerate(numbered(drives)):
        for term, monomial in drive:
            kind = tuple((f.mode, f.k - f.l) if f.transition else f for f in monomial)
            alike[k, kind if mono.shift(monomial) else term].append((term, monomial))

    def key(members: list[tuple[int, Monomial]], mirrored: bool) -> tuple[Monomial, int]:
        term, first = members[0]
        return mono.adjoint(first) if mirrored else first, term + count * mirrored if len(members) > 1 else -1

    mirrors = {key(members, side): key(members, not side) for members in alike.values() for side in (False, True)}
    closed = sorted(mirrors, key=lambda entry: (not mono.shift(entry[0]), entry))
    place, into, groups = {entry: k for k, entry in enumerate(closed)}, np.zeros((count, len(closed))), {}
    for members in alike.values():
        into[members[0][0], place[key(members, False)]] = 1
        if len(members) > 1:
            groups[place[key(members, False)]] = tuple(members)
            groups[place[key(members, True)]] = tuple((term + count, mono.adjoint(m)) for term, m in members)
    return Mixing(
        tuple(monomial for monomial, _ in closed),
        sum(bool(mono.shift(monomial)) for monomial, _ in closed),
        np.repeat(np.arange(len(drives)), np.array(list(map(len, drives)), int)),
        into,
        np.array([place[mirrors[entry]] for entry in closed], int),
        groups,
    )


@remembered
def driven_table(drives: tuple[tuple[Monomial, ...], ...], basis: Basis) -> Driven:
    monomials, slots, *_, groups = mixing(drives)
    (source, unit), term = rows_of(monomials[:slots], basis), np.full((slots, basis.size), -1)
    if members := [(slot, *member) for slot, group in groups.items() for member in group]:
        slot, coefficient, grouped = zip(*members, strict=True)
        sources, units = rows_of(grouped, basis)
        member, row = np.nonzero(units)
        place = np.array(slot)[member], row
        source[place], unit[place], term[place] = (
            sources[member, row],
            units[member, row],
            np.array(coefficient)[member],
        )
    (kept,) = np.nonzero(unit.any(1) | ~np.isin(np.arange(slots), list(groups)))
    return Driven(
        np.where(unit != 0, source, -1)[kept],
        unit[kept],
        basis.act(monomials[slots:])[1],
        term[kept] if groups else None,
        np.append(kept, np.arange(slots, len(monomials))),
    )


@remembered
def excitations(basis: Basis) -> np.ndarray:
    return basis.states.sum(1)


def rows_of(monomials: Sequence[Monomial], basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Two [monomials, D] arrays: the column and the matrix element in each row. They are what the adjoint does."""
    return basis.act(map(mono.adjoint, monomials))
