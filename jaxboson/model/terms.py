"""A master equation as the solver reads it: monomials, which are structure, and their coefficients."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.numerics import Array, stack
from jaxboson.trees import Number

Sum: TypeAlias = dict[Monomial, Number]
"""An operator whose coefficients may differ from point to point."""


class Channel(NamedTuple):
    """The jump √rate · operator. Rates stay apart from operators: √rate has no derivative at 0."""

    label: str
    rate: Number
    operator: Sum
    drive: int | None = None
    """If the rate varies in time, the drive whose value and its conjugate add up to that factor."""


class Structure(NamedTuple):
    """A model without its numbers: all that the solver's index tables depend on."""

    constant: tuple[Monomial, ...]
    drives: tuple[tuple[Monomial, ...], ...]
    jumps: tuple[tuple[Monomial, ...], ...]
    labels: tuple[str, ...]
    varying: tuple[tuple[int, int], ...]
    """The channels whose rates vary, each with its drive."""


class Terms(NamedTuple):
    """H/2π = constant + Σ_k (c_k(t)·drive_k + h.c.), and the jumps, in a frame that turns every mode at `frame` GHz.

    Each array is [P, count]; the monomials of all drives, and of all jumps, stand in one row.
    """

    structure: Structure
    frame: Array
    constant: Array
    drives: Array
    rates: Array
    jumps: Array


def gather_terms(constant: Sum, drives: Sequence[Sum], channels: Sequence[Channel], frame: Number) -> Terms:
    jumps = [channel.operator for channel in channels]
    arrays = [stack([c for operator in group for c in operator.values()]) for group in ([constant], drives, jumps)]
    labels = tuple(channel.label for channel in channels)
    varying = tuple((k, channel.drive) for k, channel in enumerate(channels) if channel.drive is not None)
    structure = Structure(tuple(constant), tuple(map(tuple, drives)), tuple(map(tuple, jumps)), labels, varying)
    return Terms(structure, stack([frame]), arrays[0], arrays[1], stack([c.rate for c in channels]), arrays[2])


def numbered(operators: Sequence[Sequence[Monomial]]) -> list[list[tuple[int, Monomial]]]:
    """Each operator's monomials, with their places in the row of coefficients."""
    places = itertools.count()
    return [[(next(places), monomial) for monomial in operator] for operator in operators]


def adjoint(operator: Sum) -> Sum:
    return {mono.adjoint(monomial): coefficient.conjugate() for monomial, coefficient in operator.items()}


def times(number: Number, operator: Sum) -> Sum:
    return {monomial: number * coefficient for monomial, coefficient in operator.items()}


def total(parts: Iterable[Sum]) -> Sum:
    found: Sum = {}
    for monomial, coefficient in (term for part in parts for term in part.items()):
        found[monomial] = found[monomial] + coefficient if monomial in found else coefficient
    return found
