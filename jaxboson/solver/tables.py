"""Index tables: a model's monomials on a basis. They hold no physical number, so they are built once."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.model.terms import Layout
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Offsets, pack


class Constant(NamedTuple):
    """The constant part of H. Each `term` indexes `Terms.constant`, and each `unit` is a matrix element."""

    diagonal_term: Any
    diagonal_unit: Any
    source: Any
    term: Any
    unit: Any


class Driven(NamedTuple):
    """The driven monomials with their adjoints: first those off the diagonal, a slot each, then the rest."""

    signal: Any
    """For each of `Terms.driven`, its signal."""
    monomial: Any
    """For each of `Terms.driven`, its monomial."""
    adjoint: Any
    source: Any
    unit: Any
    diagonal_unit: Any


class Jumps(NamedTuple):
    """Each channel is a sum over a few shifts of levels, and each shift holds a few monomials."""

    term: Any
    """[channels, shifts, monomials], into `Terms.jumps`."""
    unit: Any
    """[channels, shifts, monomials, D], by the state that it acts on."""
    shift: Any
    """[channels, shifts], into `target` and `source`."""
    target: Any
    source: Any
    pairs: Any
    """[pairs, members, 3]: the (channel, shift, shift) that move LρL† alike, padded with channel −1."""


class Tables(NamedTuple):
    constant: Constant
    driven: Driven
    jumps: Jumps


@functools.lru_cache(maxsize=8)
def tables(layout: Layout, basis: Basis) -> Tables:
    return Tables(constant_table(layout, basis), _driven(layout, basis), _jumps(layout, basis))


@functools.lru_cache(maxsize=4)
def sliced_tables(layout: Layout, basis: Basis) -> Tables:
    """The same tables with a slot for each monomial, at a fixed offset. The basis must be a product."""
    whole = tables(layout, basis)
    strides = {mode: math.prod(basis.levels[k + 1 :]) for k, mode in enumerate(basis.modes)}

    def offsets(monomials: Sequence[Monomial]) -> Offsets:
        return Offsets(
            -sum(strides[mode] * change for mode, change in mono.shift(m)) for m in monomials if mono.shift(m)
        )

    terms = [term for term, monomial in enumerate(layout.constant) if mono.shift(monomial)]
    units = weights([mono.adjoint(layout.constant[term]) for term in terms], basis)
    constant = whole.constant._replace(
        source=offsets(layout.constant), term=np.array(terms, np.int32)[:, None], unit=units
    )
    return whole._replace(constant=constant, driven=whole.driven._replace(source=offsets(driven_monomials(layout))))


def constant_table(layout: Layout, basis: Basis) -> Constant:
    diagonal = [i for i, m in enumerate(layout.constant) if not mono.shift(m)]
    entries = [(np.zeros(0, np.int32),) * 3 + (np.zeros(0),)]
    for term, monomial in enumerate(layout.constant):
        if mono.shift(monomial):
            target, weight = basis.act(monomial)
            kept = np.flatnonzero(weight).astype(np.int32)
            entries.append((target[kept], kept, np.full_like(kept, term), weight[kept]))
    rows, *columns = map(np.concatenate, zip(*entries, strict=True))
    units = weights([layout.constant[i] for i in diagonal], basis)
    return Constant(np.array(diagonal, np.int32), units, *pack(rows, basis.size, *columns))


def weights(monomials: Sequence[Monomial], basis: Basis) -> np.ndarray:
    """[monomials, D]: each one's matrix element, by the state that it acts on."""
    return np.array([basis.act(m)[1] for m in monomials]).reshape(-1, basis.size)


def driven_monomials(layout: Layout) -> list[Monomial]:
    closed = {m for _, given in layout.driven for m in (given, mono.adjoint(given))}
    return sorted(closed, key=lambda m: (not mono.shift(m), m))


def driven_indices(layout: Layout) -> Driven:
    """The part of the table that needs no basis."""
    place = {m: i for i, m in enumerate(driven_monomials(layout))}
    signal = np.array([signal for signal, _ in layout.driven], np.int32)
    monomial = np.array([place[m] for _, m in layout.driven], np.int32)
    return Driven(signal, monomial, np.array([place[mono.adjoint(m)] for m in place], np.int32), *[None] * 3)


def _driven(layout: Layout, basis: Basis) -> Driven:
    monomials = driven_monomials(layout)
    # Row i of a monomial is what its adjoint does to |i⟩.
    rows = [basis.act(mono.adjoint(m)) for m in monomials if mono.shift(m)]
    return driven_indices(layout)._replace(
        source=np.array([source.clip(0) for source, _ in rows], np.int32).reshape(-1, basis.size),
        unit=np.array([weight for _, weight in rows]).reshape(-1, basis.size),
        diagonal_unit=weights(monomials[len(rows) :], basis),
    )


def jump_groups(layout: Layout) -> list[dict[tuple, list[int]]]:
    """For each channel, its terms by their shift."""
    channels: list[dict[tuple, list[int]]] = [defaultdict(list) for _ in layout.labels]
    for term, (channel, monomial) in enumerate(layout.jumps):
        channels[channel][mono.shift(monomial)].append(term)
    return channels


def jump_pairs(layout: Layout) -> list[list[tuple[int, int, int]]]:
    pairs = defaultdict(list)
    for c, channel in enumerate(jump_groups(layout)):
        for (s, left), (t, right) in itertools.product(enumerate(channel), repeat=2):
            pairs[left, right].append((c, s, t))
    return list(pairs.values())


def _jumps(layout: Layout, basis: Basis) -> Jumps:
    channels, members = jump_groups(layout), jump_pairs(layout)
    shifts = sorted({(), *(shift for channel in channels for shift in channel)})
    widest = max([1, *map(len, channels)])
    deepest = max([1, *(len(terms) for channel in channels for terms in channel.values())])
    term = np.zeros((len(channels), widest, deepest), np.int32)
    unit, which = np.zeros((*term.shape, basis.size)), np.zeros(term.shape[:2], np.int32)
    for c, channel in enumerate(channels):
        for s, (shift, terms) in enumerate(channel.items()):
            which[c, s], term[c, s, : len(terms)] = shifts.index(shift), terms
            unit[c, s, : len(terms)] = [basis.act(layout.jumps[t][1])[1] for t in terms]
    pairs = np.full((len(members), max([1, *map(len, members)]), 3), (-1, 0, 0), np.int32)
    for p, group in enumerate(members):
        pairs[p, : len(group)] = group
    target = np.array([basis.shifted(dict(shift)) for shift in shifts])
    source = np.array([basis.shifted({mode: -change for mode, change in shift}) for shift in shifts])
    return Jumps(term, unit, which, target, source, pairs)
