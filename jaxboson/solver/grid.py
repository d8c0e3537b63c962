"""The time grid, and the tables by which the device follows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxboson.numerics import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal steps within each piece of a timeline. The counts are static, while the pieces' edges may be traced."""

    counts: Int[np.ndarray, " pieces"]
    waits: Bool[np.ndarray, " pieces"]
    """The pieces that are crossed by a matrix exponential, and have no steps."""
    driven: bool = False
    """Whether a pulse changes the number of excitations in any wait."""

    @classmethod
    def stepped(cls, counts: np.ndarray) -> "Grid":
        return cls(counts, np.zeros(len(counts), bool))

    @property
    def steps(self) -> int:
        return int(self.counts.sum())

    def with_counts(self, counts: Array) -> "Grid":
        """With at least so many steps in each piece but the waits."""
        return Grid(np.ceil(counts).astype(int) * ~self.waits, self.waits, self.driven)

    def even(self) -> "Grid":
        """As Simpson's rule needs it."""
        return self.with_counts(self.counts + self.counts % 2)

    def refined(self, ratio: float) -> "Grid":
        """Counts that are all even stay so."""
        finer = self.with_counts(self.counts * ratio)
        return finer if (self.counts % 2).any() else finer.even()

    def __hash__(self) -> int:
        return hash((self.counts.tobytes(), self.waits.tobytes()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and all(map(np.array_equal, vars(self).values(), vars(other).values()))


class Nodes(NamedTuple):
    """Points of the grid, in blocks that are one `lax.scan` each. Times are fractions of the node's piece."""

    piece: Int[Array, "blocks n"]
    time: Float[Array, "blocks n"]
    step: Float[Array, "blocks n"]
    """The step that leads here. It is negative on the way back, and 0 for padding."""
    weight: Float[Array, "blocks n"]
    """For an integral along the way."""


class Segments(NamedTuple):
    """Runs of blocks. Each may end in the middle of a slice, or cross a piece by a propagator, before it is read."""

    first: Int[Array, " segments"]
    blocks: Int[Array, " segments"]
    piece: Int[Array, " segments"]
    """The one that it crosses or that the slice lies in, or −1."""
    share: Float[Array, " segments"]
    """How much of that piece this stands for."""
    row: Int[Array, " segments"]
    """Where its reading is kept. Those of the segments before a saved time are written over."""


class Schedule:
    """The order of work on a grid. The state is read at the edges `saved`, and at the last.

    With `quadrature` a piece has a node at each end, and the weights up to any edge are Simpson's rule, or the
    trapezoid rule if a count is odd. Otherwise a node weighs as much as its step. The steps of each piece may be
    grouped into so many equal `slices`, each of an even number.
    """

    def __init__(
        self,
        counts: np.ndarray,
        crossed: np.ndarray,
        saved: np.ndarray,
        backward: bool,
        quadrature: bool,
        slices: np.ndarray | None = None,
    ) -> None:
        self.pieces = np.arange(len(counts))[:: -1 if backward else 1]
        self.counts, self.backward, self.quadrature = (counts * ~crossed)[self.pieces], backward, quadrature
        self.edges = np.append(0, np.cumsum(self.counts + quadrature * (self.counts > 0)))
        """How many nodes come before each edge, in the order of travel."""
        self.saved = np.union1d(saved, [len(counts)]).astype(int)
        crossing = np.append(-1, np.where(crossed[self.pieces], self.pieces, -1))
        edge = np.union1d(self.saved, np.flatnonzero(crossing >= 0))
        stops: tuple[np.ndarray, ...] = edge, self.edges[edge], crossing[edge], 1.0 * (crossing[edge] >= 0)
        if slices is not None:
            both = [np.concatenate(pair) for pair in zip(self._middles(slices), stops, strict=True)]
            stops = tuple(column[np.argsort(both[0], kind="stable")] for column in both)
        self.next_edge, self.stops, self.piece, self.share = stops
        """Where the steps are interrupted: after how many nodes, and for what."""

    def _middles(self, slices: np.ndarray) -> tuple[np.ndarray, ...]:
        slices = slices * (self.counts > 0)
        k = np.repeat(np.arange(len(slices)), slices)
        number = np.arange(len(k)) - (np.cumsum(slices) - slices)[k]
        return k + 1, self.edges[k] + (2 * number + 1) * self.counts[k] // (2 * slices[k]), k, 1 / slices[k]

    @property
    def lengths(self) -> Int[np.ndarray, " stops"]:
        """The nodes from each stop to the next."""
        return np.diff(self.stops, prepend=0)

    def segments(
        self, n: int, most: int
    ) -> tuple[Segments, Int[np.ndarray, " segments"], Int[np.ndarray, " segments"]]:
        """In blocks of n nodes, with at most so many blocks in each. Also each one's first node, and its end."""
        parts = np.maximum(-(-self.lengths // (n * most)), 1)
        stop = np.repeat(np.arange(len(parts)), parts)
        later = np.cumsum(parts)[stop] - 1 - np.arange(len(stop))
        start = (self.stops - self.lengths)[stop] + (parts[stop] - 1 - later) * n * most
        end = np.minimum(start + n * most, self.stops[stop])
        blocks, row = -(-(end - start) // n), np.searchsorted(self.saved, self.next_edge)[stop]
        piece, share = np.where(later == 0, self.piece[stop], -1), self.share[stop] * (later == 0)
        return Segments(np.cumsum(blocks) - blocks, blocks, piece, share, row), start, end

    def nodes(self, start: np.ndarray, end: np.ndarray, blocks: np.ndarray, n: int) -> Nodes:
        """Those of the segments with these first nodes, ends and numbers of blocks."""
        first = np.repeat(start - (np.cumsum(blocks) - blocks) * n, blocks)[:, None]
        number = first + np.arange(len(first) * n).reshape(-1, n)
        real = number < np.repeat(end, blocks)[:, None]
        k = np.minimum(np.searchsorted(self.edges, number, side="right"), len(self.counts)) - 1
        count = np.maximum(self.counts[k], 1)
        j = (number - self.edges[k] + (not self.quadrature)) * real
        weight = real / count
        if self.quadrature:
            inner, outer = (1, 1 / 2) if (self.counts % 2).any() else ((2 + 2 * (j % 2)) / 3, 1 / 3)
            weight = weight * np.where((j == 0) | (j == count), outer, inner)
        time, step = j / count, (j > 0) / count
        return Nodes(self.pieces[k], *((1 - time, -step) if self.backward else (time, step)), weight)
