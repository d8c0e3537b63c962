"""The jumps L_c on a basis. Rates stay apart from operators: √rate has no derivative at 0."""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Terms, numbered
from jaxboson.numerics import Array, dot, squared, take
from jaxboson.solver.device.kernel import Factored, Sparse, beside, dealt, pack
from jaxboson.solver.equations.tables import rows_of
from jaxboson.solver.equations.wide_jumps import Operators, WideJump, widths
from jaxboson.solver.states.basis import Basis
from jaxboson.trees import remembered

_MOST_FLAT_SLOTS = 200
"""For the wide jumps, in an equation for the vector of ρ's entries."""


class _Products(NamedTuple):
    """Products s†·t of two terms of one jump, which L†L is the sum of."""

    s: Int[np.ndarray, " products"]
    t: Int[np.ndarray, " products"]
    source: Int[np.ndarray, "products D"]
    unit: Float[np.ndarray, "products D"]


class Jumps:
    """The tables of all the jumps' monomials, which are called terms here. Each is built when first needed."""

    def __init__(self, operators: Operators, basis: Basis) -> None:
        self.basis = basis
        self.monomials = [monomial for operator in operators for monomial in operator]
        self.channel = np.repeat(np.arange(len(operators)), np.array(list(map(len, operators)), int))
        self.terms = pack(self.channel, len(operators)).T
        """[C, S]: each channel's terms, padded with −1."""
        self.pairs = pairs(operators)
        self.target, self.element = basis.act(self.monomials)
        """[terms, D]: where each takes a state, and with what matrix element. These are the rows of L†."""
        self.wide = {
            channel: WideJump(np.flatnonzero(self.channel == channel), self.target, self.element)
            for channel in widths(operators)
        }
        """By channel, the jumps that have no `pairs`."""
        self.flattens = flattens(operators, basis.size)

    @functools.cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return rows_of(self.monomials, self.basis)

    @functools.cached_property
    def diagonal_products(self) -> _Products:
        s, t = self._pairs(alike=True)
        return _Products(s, t, self.target[:0], self.element[s] * self.element[t])

    @functools.cached_property
    def other_products(self) -> _Products:
        s, t = self._pairs(alike=False)
        if not len(s):
            return _Products(s, t, self.target[:0], self.element[:0])
        source, of_t = (part[t[:, None], self.target[s]] for part in self.rows)
        unit = of_t * self.element[s]
        return _Products(s, t, np.where(unit != 0, source, -1), unit)

    def _pairs(self, alike: bool) -> Int[np.ndarray, "2 products"]:
        """Those whose two terms shift the levels alike, or the others."""
        groups = (group for (left, right), group in self.pairs.items() if (left == right) == alike)
        return np.array(list(itertools.chain(*groups)), int).reshape(-1, 2).T

    @functools.cached_property
    def compressed(self) -> tuple[np.ndarray, ...]:
        """The rows [C, E] in which each L is not 0, and their [C, S, E] columns and elements."""
        source = self.rows[0][self.terms]
        unit = self.rows[1][self.terms] * (self.terms >= 0)[..., None]
        used = unit.any(1)
        rows = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(1).max(), 1)]
        return rows, *(np.take_along_axis(part, rows[:, None], 2) for part in (source.clip(0), unit))


@functools.lru_cache(maxsize=64)
def pairs(operators: Operators) -> dict[tuple, list[tuple[int, int]]]:
    """The pairs of one channel's terms, by their two shifts. A mode's resolved jumps all move ρ alike."""
    found = defaultdict(list)
    for channel, operator in enumerate(numbered(operators)):
        if channel in widths(operators):
            continue
        for (s, left), (t, right) in itertools.product(operator, repeat=2):
            found[mono.shift(left), mono.shift(right)].append((s, t))
    return dict(found)


def flattens(operators: Operators, size: int) -> bool:
    """Whether the master equation may be written out as one sparse matrix, which has the square of a jump's entries."""
    return sum(min(width, size) ** 2 for width in widths(operators).values()) <= _MOST_FLAT_SLOTS


jump_tables = remembered(Jumps)


class Channels(NamedTuple):
    table: Jumps
    rates: Float[Array, "P C"]
    coefficients: Inexact[Array, "P terms"]

    def loss(self) -> tuple[Array, Sparse]:
        """Σ rate·L†L: its [P, D] diagonal, and the rest."""
        on = self.table.diagonal_products
        off = self.table.other_products
        diagonal = dot(self._strength(on.t, on.s).real, on.unit)
        rest = Sparse(off.source, self._strength(off.t, off.s)[..., None] * off.unit)
        for channel, jump in self.table.wide.items():
            source, weight = jump.square(self.coefficients)
            weight = self.rates[:, channel, None, None] * weight
            on_diagonal = source == np.arange(source.shape[1])
            diagonal = diagonal + (weight.real * on_diagonal).sum(1)
            rest = beside(rest, Sparse(np.where(on_diagonal, -1, source), weight * ~on_diagonal))
        return diagonal, rest

    def wide_norms(self) -> dict[int, Float[Array, " P"]]:
        """A bound on the norm of each wide L, by Gershgorin's theorem. The sum over its terms would be far larger."""
        squares = {channel: jump.square(self.coefficients) for channel, jump in self.table.wide.items()}
        return {channel: abs(square.weight).sum(1).max(1) ** 0.5 for channel, square in squares.items()}

    def factored(self, adjoint: bool) -> Factored | None:
        """The wide jumps, or their adjoints."""
        wide = self.table.wide
        if not wide:
            return None
        matrices = [(jump.adjoint if adjoint else jump.matrix)(self.coefficients) for jump in wide.values()]
        return Factored.of(matrices, take(self.rates, np.array(list(wide))))

    def loss_matrix(self) -> Sparse:
        diagonal, rest = self.loss()
        return beside(Sparse(np.arange(diagonal.shape[1])[None], diagonal[:, None]), rest)

    def strengths(self) -> Float[Array, "P terms"]:
        """Each rate·L†L is at most the sum of its terms' squared elements times these. For one term it is equal."""
        channel = self.table.channel
        return take(self.rates, channel) * squared(self.coefficients) * np.bincount(channel)[channel]

    def bounds(self) -> Float[Array, "P C D"]:
        """That bound on each channel."""
        terms = self.table.terms
        strengths = take(self.strengths(), terms.clip(0)) * (terms >= 0)
        return (strengths[..., None] * self.table.element[terms] ** 2).sum(2)

    def compressed(self) -> tuple[Int[np.ndarray, "C E"], Sparse]:
        """The rows in which each L is not 0, and all L in those rows, one below the other."""
        rows, source, unit = self.table.compressed
        weight = take(self.coefficients, self.table.terms.T.clip(0))[..., None] * unit.swapaxes(0, 1)
        return rows, Sparse(source.swapaxes(0, 1).reshape(unit.shape[1], -1), weight.reshape(*weight.shape[:2], -1))

    def stacked(self) -> Sparse:
        """All L, one below the other."""
        terms = self.table.terms.T
        source, unit = (part[terms] for part in self.table.rows)
        weight = (take(self.coefficients, terms.clip(0)) * (terms >= 0))[..., None] * unit
        return Sparse(source.reshape(len(terms), -1), weight.reshape(*weight.shape[:2], -1))

    def by_shift(self) -> tuple[Int[np.ndarray, "shifts D"], Inexact[Array, "P shifts C D"]]:
        """The columns and the entries of all L, in a slot for each shift of the levels. A sum of L needs no others."""
        shifts = list(map(mono.shift, self.table.monomials))
        first = list({shift: term for term, shift in enumerate(shifts)}.values())
        source, unit = self.table.rows
        has_shift = np.array([[shift == shifts[term] for shift in shifts] for term in first])
        belongs = has_shift[:, None] & (self.table.channel == np.arange(self.rates.shape[1])[:, None])
        entries = dot(1.0 * belongs.reshape(1, -1, len(shifts)), self.coefficients[..., None] * unit)
        return source[first], entries.reshape(len(entries), *belongs.shape[:2], -1)

    def none(self) -> "Channels":
        return Channels(jump_tables((), self.table.basis), self.rates[:, :0], self.coefficients[:, :0])

    def split(self, varying: tuple[tuple[int, int], ...]) -> tuple["Channels", tuple[tuple["Channels", int], ...]]:
        """Those of constant rate, and each of these channels with the drive that multiplies its rate."""
        number = np.arange(self.rates.shape[1])
        parts = tuple((self._replace(rates=self.rates * (number == channel)), drive) for channel, drive in varying)
        return self._replace(rates=self.rates * ~np.isin(number, [channel for channel, _ in varying])), parts

    def sandwich(self, adjoint: bool) -> tuple[np.ndarray, np.ndarray, Array, Array]:
        """Σ rate·LρL†, or L†ρL, as Σ_k (Σ_m left[k, m, i]·right[k, m, j])·ρ[rows[k, i], columns[k, j]].

        Returns rows, columns, left (which leads with P) and right. It leaves out the wide jumps.
        """
        source, unit = (self.table.target, self.table.element) if adjoint else self.table.rows
        groups = list(self.table.pairs.values())
        group_of_pair = np.repeat(np.arange(len(groups)), np.array(list(map(len, groups)), int))
        member = pack(group_of_pair, len(groups)).T
        every_pair = np.array(list(itertools.chain(*groups)), int).reshape(-1, 2)
        s = dealt(every_pair[:, 0], member)
        t = dealt(every_pair[:, 1], member)
        strength = (self._strength(t, s) if adjoint else self._strength(s, t)) * (member >= 0)
        # All pairs of a group move ρ alike, so its first gives the rows and the columns.
        return source[s[:, :1].ravel()], source[t[:, :1].ravel()], strength[..., None] * unit[s], unit[t]

    def _strength(self, s: np.ndarray, t: np.ndarray) -> Array:
        """rate·c_s·c_t*"""
        return take(self.rates, self.table.channel[s]) * take(self.coefficients, s) * take(self.coefficients, t).conj()


def bind_channels(terms: Terms, basis: Basis) -> Channels:
    return Channels(jump_tables(terms.structure.jumps, basis), terms.rates, terms.jumps)
