"""What a task asks of the solver. Every residual answers the same few questions."""

from typing import Any, NamedTuple

import numpy as np

from jaxboson.numerics import Array


class Sources(NamedTuple):
    """K Hermitian matrices made of the kets: Σ_j weight[:, k, j]·|left[k, j]⟩⟨right[k, j]| + h.c."""

    left: np.ndarray
    right: np.ndarray
    weight: Array


class Outputs(NamedTuple):
    """A task's answer, with a row for each point. The tolerance applies to `values`."""

    values: Array
    times: Array = None
    start: Array = None
    angles: Array = None
    slopes: Array = None
    operator: Any = None


class Scales(NamedTuple):
    """Numbers, or one for each point."""

    unit: Any = 1.0
    """What the tolerance is relative to."""
    bound: Any = 1.0
    """The most that a jump can change a value."""
    typical: Any = 1.0
    """What a jump typically does to one."""


class Probe:
    """Kets to evolve, and readings that are linear in their outer products.

    States come as [P, n, ...], for n times t of shape [P, n]. A reading is a pytree of arrays that lead with [P, n].
    """

    backward = False
    """Whether the kets start at the end and evolve by the adjoint equation."""
    marks: Array = np.zeros((1, 0), np.float32)
    """[P, M]: the times at which it is read. With none, it is read at the end."""
    listed = False
    """Whether the marks are the user's own numbers, which do not move with the duration."""
    kicks = False
    """Whether `kick` acts at the first mark."""
    steady = False
    """Whether it reads the steady state, and has no kets."""
    bundle = 0
    """Readings are sums over bundles of so many adjacent kets; 0 if one needs all the kets."""
    rank = 0
    """How many `bras` the readings depend on; 0 if they are not of that form."""
    matrices = 1
    """How many `sources` there are."""
    readings = 1
    """How many numbers one reading holds."""
    count: int
    """How many kets there are."""

    @property
    def series(self) -> bool:
        return self.marks.shape[1] > 0

    def facing(self, treatment: str, low_rank: bool) -> "Probe":
        """The probe to use with this treatment, where a task can be asked from either side."""
        return self

    def kets(self, columns: Array) -> Array:
        """[P, D, columns]"""
        raise NotImplementedError

    def read(self, kets: Array, t: Array, columns: Array) -> Any:
        """The reading of these columns' kets."""
        raise NotImplementedError

    def read_diagonals(self, kets: Array, diagonals: Array, t: Array) -> Any:
        """The reading of all the kets, with a [P, n, D, K] diagonal added to each source."""
        raise NotImplementedError

    def sources(self) -> Sources:
        raise NotImplementedError

    def read_matrices(self, matrices: Array, t: Array) -> Any:
        """The reading of the sources, evolved into [P, n, D, D, K]."""
        raise NotImplementedError

    def bras(self) -> Array:
        """[P, D, rank]"""
        raise NotImplementedError

    def read_overlaps(self, overlaps: Array, weights: Array, t: Array) -> Any:
        """Σ_m weights[:, m]·(the reading at one time of kets with these [P, m, rank, B] overlaps with the bras)."""
        raise NotImplementedError

    def kick(self, kets: Array) -> Array:
        """Of [P, D, bundles·bundle]."""
        raise NotImplementedError

    def kick_matrices(self, matrices: Array) -> Array:
        """Of [P, D, D, K]."""
        raise NotImplementedError

    def finish(self, reading: Any) -> Outputs:
        raise NotImplementedError

    def scales(self, values: Array) -> Scales:
        return Scales()
