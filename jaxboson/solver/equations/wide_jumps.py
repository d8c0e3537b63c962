"""Jumps with entries on many diagonals. Term by term they would cost the square of that, so each is one matrix."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Inexact, Int

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.numerics import Array, combine, take
from jaxboson.solver.device.kernel import Sparse, dealt, pack

Operators = tuple[tuple[Monomial, ...], ...]


@functools.lru_cache(maxsize=64)
def widths(operators: Operators) -> dict[int, int]:
    """The number of diagonals of each jump that is wide.

    Applied as L and then L† it costs twice that. Pairs of terms can be shared among jumps, and so may still cost less.
    """
    shifts = {channel: set(map(mono.shift, operator)) for channel, operator in enumerate(operators)}
    several = {channel: own for channel, own in shifts.items() if len(own) > 2}
    in_all = len(set().union(*several.values()))
    found = {channel: len(own) for channel, own in several.items()}
    return found if 2 * sum(found.values()) < in_all**2 else {}


class Assembly(NamedTuple):
    """A sparse matrix, whose entries are weighted sums of some numbers."""

    source: Int[np.ndarray, "slots D"]
    sums: scipy.sparse.csr_array

    @classmethod
    def of(
        cls, row: np.ndarray, column: np.ndarray, number: np.ndarray, weight: np.ndarray, shape: tuple
    ) -> "Assembly":
        """From a list of what adds to each entry. The shape is that of the rows and the numbers."""
        rows, numbers = shape
        places, entry = np.unique(row.astype(np.int64) * rows + column, return_inverse=True)
        packed = pack(places // rows, rows)
        position = np.argsort(packed, axis=None)[packed.size - len(places) :]
        sums = scipy.sparse.csr_array((weight, (position[entry], number)), shape=(packed.size, numbers))
        return cls(dealt(places % rows, packed, -1), sums)

    def __call__(self, numbers: Inexact[Array, "P numbers"]) -> Sparse:
        return Sparse(self.source, combine(self.sums, numbers).reshape(len(numbers), *self.source.shape))


class WideJump:
    """The tables of one."""

    def __init__(self, terms: np.ndarray, target: Int[np.ndarray, "terms D"], element: np.ndarray) -> None:
        """These terms among all are its own."""
        own, column = np.nonzero(element[terms])
        term = terms[own]
        row = target[term, column]
        shape = target.shape[::-1]
        self.matrix = Assembly.of(row, column, term, element[term, column], shape)
        self.transposed = Assembly.of(column, row, term, element[term, column], shape)

    def adjoint(self, coefficients: Inexact[Array, "P terms"]) -> Sparse:
        return self.transposed(coefficients.conj())

    def square(self, coefficients: Inexact[Array, "P terms"]) -> Sparse:
        """L†L. Each row of L adds the products of its own entries."""
        weight = self.matrix(coefficients).weight
        left, right, assembly = self._products
        flat = weight.reshape(len(weight), self.matrix.source.size)
        return assembly(take(flat, left).conj() * take(flat, right))

    @functools.cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray, Assembly]:
        source = self.matrix.source
        size = source.shape[1]
        filled = source >= 0
        s, t, row = np.nonzero(filled[:, None] & filled)
        count = len(row)
        assembly = Assembly.of(source[s, row], source[t, row], np.arange(count), np.ones(count), (size, count))
        return s * size + row, t * size + row, assembly
