"""Index tables: a Hamiltonian's monomials on a basis. They hold no physical number, so they are built once."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.bands import is_band
from jaxboson.algebra.monomial import Monomial
from jaxboson.model.terms import numbered
from jaxboson.solver.device.kernel import dealt, pack
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import on_modes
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
    moves = on_modes(monomials, basis.modes).step.any(1)
    target, weight = basis.act(monomials)
    terms, columns = (index.astype(np.int32) for index in np.nonzero(weight * moves[:, None]))
    rows = target[terms, columns]
    units = weight[terms, columns]
    entry = pack(rows, basis.size)
    if len(entry) == moves.sum():  # a slot for each monomial takes no more, and may be a band
        entry = np.full_like(entry, -1)
        entry[moves.cumsum()[terms] - 1, rows] = np.arange(len(rows))
    return Constant(
        diagonal_term=np.flatnonzero(~moves),
        diagonal_unit=weight[~moves],
        source=dealt(columns, entry, -1),
        term=dealt(terms, entry),
        unit=dealt(units, entry),
    )


class _Operator(NamedTuple):
    """The key of a driven operator. Equal monomials of different drives are one operator, but groups never are."""

    monomial: Monomial
    group: int


def without_levels(monomial: Monomial) -> Hashable:
    """What all transitions have in common that shift the levels alike. They act on different states; bands may not."""
    if is_band(monomial):
        return monomial
    return tuple((factor.mode, factor.k - factor.l) if factor.transition else factor for factor in monomial)


@remembered
def mixing(drives: tuple[tuple[Monomial, ...], ...]) -> Mixing:
    count = sum(map(len, drives))
    alike = defaultdict(list)
    for k, drive in enumerate(numbered(drives)):
        for term, monomial in drive:
            alike[k, without_levels(monomial) if mono.shift(monomial) else term].append((term, monomial))

    members_of: dict[_Operator, tuple[tuple[int, Monomial], ...]] = {}
    adjoint_of: dict[_Operator, _Operator] = {}
    first_terms = {}
    for members in alike.values():
        mirrored = [(term + count, mono.adjoint(monomial)) for term, monomial in members]
        own, other = (_Operator(side[0][1], side[0][0] if len(side) > 1 else -1) for side in (members, mirrored))
        adjoint_of |= {own: other, other: own}
        first_terms[members[0][0]] = own
        if len(members) > 1:
            members_of |= {own: tuple(members), other: tuple(mirrored)}

    operators = sorted(adjoint_of, key=lambda operator: (not mono.shift(operator.monomial), operator))
    place = {operator: k for k, operator in enumerate(operators)}
    into = np.zeros((count, len(operators)))
    for term, operator in first_terms.items():
        into[term, place[operator]] = 1
    return Mixing(
        monomials=tuple(operator.monomial for operator in operators),
        slots=sum(bool(mono.shift(operator.monomial)) for operator in operators),
        drive=np.repeat(np.arange(len(drives)), np.array(list(map(len, drives)), int)),
        into=into,
        adjoint=np.array([place[adjoint_of[operator]] for operator in operators], int),
        groups={place[operator]: members for operator, members in members_of.items()},
    )


@remembered
def driven_table(drives: tuple[tuple[Monomial, ...], ...], basis: Basis) -> Driven:
    monomials, slots, *_, groups = mixing(drives)
    source, unit = rows_of(monomials[:slots], basis)
    term = np.full((slots, basis.size), -1)
    if members := [(slot, *member) for slot, group in groups.items() for member in group]:
        slot, coefficient, grouped = zip(*members, strict=True)
        sources, units = rows_of(grouped, basis)
        member, row = np.nonzero(units)
        place = np.array(slot)[member], row
        source[place] = sources[member, row]
        unit[place] = units[member, row]
        term[place] = np.array(coefficient)[member]
    (kept,) = np.nonzero(unit.any(1) | ~np.isin(np.arange(slots), list(groups)))
    return Driven(
        source=np.where(unit != 0, source, -1)[kept],
        unit=unit[kept],
        flux=basis.act(monomials[slots:])[1],
        term=term[kept] if groups else None,
        kept=np.append(kept, np.arange(slots, len(monomials))),
    )


@remembered
def excitations(basis: Basis) -> np.ndarray:
    return basis.states.sum(1)


def rows_of(monomials: Sequence[Monomial], basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Two [monomials, D] arrays: the column and the matrix element in each row. They are what the adjoint does."""
    return basis.act(map(mono.adjoint, monomials))
