"""The Krylov space of (1 − γA)⁻¹, which finds the slow part of a stiff generator A first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float

from jaxboson.numerics import pad
from jaxboson.solver.host.factors import factorise

VECTORS_IN_A_ROUND = 8
_EXHAUSTED = 1e-13
"""A new vector that has no more than this outside the space shows that A never leaves it."""


class Approximation(NamedTuple):
    """Of some vectors, for a start of norm 1."""

    coordinates: Complex[np.ndarray, "vectors size"]
    moves: Float[np.ndarray, " vectors"]
    """How far the last round moved each one, which is the estimate of its error."""


class ShiftAndInvert:
    """One factorisation for any number of spaces. They may be kept orthogonal to an `excluded` unit vector."""

    def __init__(
        self, matrix: scipy.sparse.csc_array, gamma: complex, excluded: Complex[np.ndarray, " D"] | None = None
    ) -> None:
        self.matrix = matrix.tocsr()
        self.excluded = excluded
        self._factors = factorise(scipy.sparse.eye_array(matrix.shape[0], format="csc") - gamma * matrix)

    def __call__(self, vector: Complex[np.ndarray, " D"]) -> Complex[np.ndarray, " D"]:
        return self._factors.solve(vector)


class Arnoldi:
    """An orthonormal basis of the space of one vector, and A projected on it."""

    def __init__(self, inverse: ShiftAndInvert, start: Complex[np.ndarray, " D"], most: int) -> None:
        """It has room for so many vectors, which are a whole number of rounds."""
        self.inverse = inverse
        self.most = most
        self.norm = float(np.linalg.norm(start))
        self.size = 0
        self.exhausted = not self.norm
        self._vectors = np.empty((most + 1, len(start)), np.result_type(start, inverse.matrix.dtype))
        self._vectors[0] = start / (self.norm or 1)
        self._images = np.empty_like(self._vectors)
        self._projected = np.empty((most, most), self._vectors.dtype)

    @property
    def basis(self) -> Complex[np.ndarray, "size D"]:
        """The first vector is the start."""
        return self._vectors[: self.size]

    @property
    def projected(self) -> Complex[np.ndarray, "size size"]:
        """Galerkin's projection. That of the inverse would damp an oscillation that it has not resolved, unnoticed."""
        return self._projected[: self.size, : self.size]

    def rounds(self, solve: Callable[[np.ndarray], np.ndarray]) -> Iterator[Approximation]:
        """Grows, and after each few vectors gives solve(projected), which is a list of vectors."""
        before = None
        while self.size < self.most:
            self._grow()
            found = solve(self.projected)
            if self.exhausted:
                yield Approximation(found, np.zeros(len(found)))
                return
            if before is not None:
                yield Approximation(found, np.linalg.norm(found - pad(before, found.shape), axis=1))
            before = found

    def _grow(self) -> None:
        old = self.size
        while self.size < old + VECTORS_IN_A_ROUND and not self.exhausted:
            self._add_vector()
        new = slice(old, self.size)
        self._images[new] = (self.inverse.matrix @ self._vectors[new].T).T
        self._projected[new, : self.size] = self._vectors[new].conj() @ self._images[: self.size].T
        self._projected[:old, new] = (self._vectors[:old] @ self._images[new].T.conj()).conj()

    def _add_vector(self) -> None:
        vector = self.inverse(self._vectors[self.size])
        length = np.linalg.norm(vector)
        self.size += 1
        for _ in range(2):  # one pass of Gram and Schmidt leaves too much
            vector -= (self.basis @ vector.conj()).conj() @ self.basis
        if (excluded := self.inverse.excluded) is not None:
            vector -= excluded * np.vdot(excluded, vector)
        outside = np.linalg.norm(vector)
        self.exhausted = bool(outside <= _EXHAUSTED * length)
        self._vectors[self.size] = vector / (outside or 1)
