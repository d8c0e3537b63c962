"""The jumps L_c on a basis. Rates stay apart from operators: √rate has no derivative at 0."""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.model.terms import Terms, numbered
from jaxboson.numerics import Array, dot, squared, take
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.kernel import Sparse, dealt, pack
from jaxboson.solver.tables import rows_of
from jaxboson.trees import remembered

Operators = tuple[tuple[Monomial, ...], ...]


class Jumps:
    """The tables of all the jumps' monomials, which are called terms here. Each is built when first needed."""

    def __init__(self, operators: Operators, basis: Basis) -> None:
        self.basis, self.monomials = basis, [monomial for operator in operators for monomial in operator]
        self.channel = np.repeat(np.arange(len(operators)), np.array(list(map(len, operators)), int))
        self.terms = pack(self.channel, len(operators)).T
        """[C, S]: each channel's terms, padded with −1."""
        self.pairs = pairs(operators)
        self.target, self.element = rows_of(list(map(mono.adjoint, self.monomials)), basis)
        """[terms, D]: where each takes a state, and with what matrix element. These are the rows of L†."""

    @functools.cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return rows_of(self.monomials, self.basis)

    @functools.cached_property
    def squares(self) -> np.ndarray:
        """[D, terms]"""
        return np.ascontiguousarray(self.element.T**2)

    @functools.cached_property
    def products(self) -> list[tuple[np.ndarray, ...]]:
        """The terms s and t, columns and elements of each product s†·t in L†L: those on the diagonal, and the rest."""

        def table(diagonal: bool) -> tuple[np.ndarray, ...]:
            chosen = [
                pair for shifts, group in self.pairs.items() if (shifts[0] == shifts[1]) == diagonal for pair in group
            ]
            s, t = np.array(chosen, int).reshape(-1, 2).T
            if diagonal or not chosen:
                return s, t, self.target[:0], self.element[s] * self.element[t]
            source, unit = (part[t[:, None], self.target[s]] for part in self.rows)
            return s, t, np.where(unit * self.element[s] != 0, source, -1), unit * self.element[s]

        return [table(True), table(False)]

    @functools.cached_property
    def compressed(self) -> tuple[np.ndarray, ...]:
        """The rows [C, E] in which each L is not 0, and their [C, S, E] columns and elements."""
        source, unit = self.rows[0][self.terms], self.rows[1][self.terms] * (self.terms >= 0)[..., None]
        used = unit.any(1)
        rows = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(1).max(), 1)]
        return rows, *(np.take_along_axis(part, rows[:, None], 2) for part in (source.clip(0), unit))


@functools.lru_cache(maxsize=64)
def pairs(operators: Operators) -> dict[tuple, list[tuple[int, int]]]:
    """The pairs of one channel's terms, by their two shifts. A mode's resolved jumps all move ρ alike."""
    found = defaultdict(list)
    for operator in numbered(operators):
        for (s, left), (t, right) in itertools.product(operator, repeat=2):
            found[mono.shift(left), mono.shift(right)].append((s, t))
    return dict(found)


jump_tables = remembered(Jumps)


class Channels(NamedTuple):
    table: Jumps
    rates: Array
    """[P, C]"""
    coefficients: Array
    """[P, terms]"""

    def loss(self) -> tuple[Array, Sparse]:
        """Σ rate·L†L: its [P, D] diagonal, and the rest."""
        (s, t, _, diagonal), (u, v, source, unit) = self.table.products
        return dot(self._strength(t, s).real, diagonal), Sparse(source, self._strength(v, u)[..., None] * unit)

    def jumped(self, vectors: Array, which: slice = slice(None)) -> tuple[np.ndarray, Array]:
        """The [C, E] rows in which these L are not 0, and there each L times [P, n, D, B] vectors: [P, n, C, E, B]."""
        rows, source, unit = (part[which] for part in self.table.compressed)
        used = max(unit.any((0, 1)).sum(), 1)
        weight = take(self.coefficients, self.table.terms[which].clip(0))[..., None] * unit[..., :used]
        parts = [weight[:, None, :, s, :, None] * take(vectors, source[:, s, :used], 2) for s in range(unit.shape[1])]
        return rows[:, :used], sum(parts[1:], parts[0])

    def flows(self, vectors: Array, populations: Array) -> Array:
        """[P, n, C]: rate·‖Lψ‖², summed over the B vectors. Their [P, n, D] populations are often all that it takes."""
        if self.table.terms.shape != (len(self.table.channel), 1):
            return self.rates[:, None] * squared(self.jumped(vectors)[1]).sum((3, 4))
        return (self.rates * squared(self.coefficients))[:, None] * dot(populations, self.table.squares)

    def sandwich(self, adjoint: bool) -> tuple[np.ndarray, np.ndarray, Array, Array]:
        """Σ rate·LρL†, or L†ρL, as Σ_k (Σ_m left[k, m, i]·right[k, m, j])·ρ[rows[k, i], columns[k, j]].

        Returns rows, columns, left (which leads with P) and right.
        """
        source, unit = (self.table.target, self.table.element) if adjoint else self.table.rows
        groups = list(self.table.pairs.values())
        member = pack(np.repeat(np.arange(len(groups)), np.array(list(map(len, groups)), int)), len(groups)).T
        s, t = (dealt(side, member) for side in np.array([p for g in groups for p in g], int).reshape(-1, 2).T)
        strength = (self._strength(t, s) if adjoint else self._strength(s, t)) * (member >= 0)
        return source[s[:, :1].ravel()], source[t[:, :1].ravel()], strength[..., None] * unit[s], unit[t]

    def _strength(self, s: np.ndarray, t: np.ndarray) -> Array:
        """rate·c_s·c_t*"""
        return take(self.rates, self.table.channel[s]) * take(self.coefficients, s) * take(self.coefficients, t).conj()


def bind_channels(terms: Terms, basis: Basis) -> Channels:
    return Channels(jump_tables(terms.structure.jumps, basis), terms.rates, terms.jumps)
