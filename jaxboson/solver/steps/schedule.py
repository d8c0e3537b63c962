"""The order of work on a grid, as the tables by which the device follows it.

The end of each step is a node. Nodes come in blocks of one length, and a run of blocks is a segment. A segment ends
wherever something other than a step has to be done.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxboson.numerics import Array
from jaxboson.solver.steps.grid import Grid


class Nodes(NamedTuple):
    """Times are fractions of the node's piece."""

    piece: Int[Array, "blocks n"]
    time: Float[Array, "blocks n"]
    step: Float[Array, "blocks n"]
    """The step that leads here. It is negative on the way back, and 0 for padding."""
    weight: Float[Array, "blocks n"]
    """For an integral along the way."""


class Segments(NamedTuple):
    """Each may end in the middle of a slice, or cross a piece by a propagator, before the state is read."""

    first: Int[Array, " segments"]
    """Its first block."""
    blocks: Int[Array, " segments"]
    piece: Int[Array, " segments"]
    """The one that it crosses or that the slice lies in, or −1."""
    share: Float[Array, " segments"]
    """How much of that piece this stands for."""
    passed: Float[Array, " segments"]
    """How much of it lies behind after a crossing."""
    row: Int[Array, " segments"]
    """Where its reading is kept. Those of the segments before a saved time are written over."""
    copy: Int[Array, " segments"]
    """Which copy of the state it advances."""
    start: Int[Array, " segments"]
    """Its first node."""
    end: Int[Array, " segments"]

    def between(self, first: int, last: int) -> "Segments":
        return Segments(*(column[first:last] for column in self))


class _Stops(NamedTuple):
    """Where the steps are interrupted, and for what."""

    edge: Int[np.ndarray, " stops"]
    """The edge of the timeline that is reached there, or next."""
    nodes: Int[np.ndarray, " stops"]
    """How many come before."""
    piece: Int[np.ndarray, " stops"]
    share: Float[np.ndarray, " stops"]
    passed: Float[np.ndarray, " stops"]


class Schedule:
    """The state is read at the edges `saved`, and at the last. Some pieces are `crossed`, in so many parts.

    With `quadrature` a piece has a node at each end, and the weights up to any edge are Simpson's rule, or the
    trapezoid rule if a count is odd. Otherwise a node weighs as much as its step. The steps of each piece may be
    grouped into so many equal `slices`, each of an even number. A crossed piece has a part for each slice, and the
    weights of the trapezoid rule at their ends.

    With step doubling, all pieces are gone through a second time, for the second copy and on half as many steps.
    """

    def __init__(
        self,
        grid: Grid,
        crossed: Int[np.ndarray, " pieces"],
        saved: Int[np.ndarray, " marks"],
        backward: bool,
        quadrature: bool,
        slices: Int[np.ndarray, " pieces"] | None = None,
    ) -> None:
        self.backward = backward
        self.quadrature = quadrature
        order = np.arange(len(crossed))[:: -1 if backward else 1]
        is_saved = np.zeros(len(order) + 1, bool)
        is_saved[saved] = is_saved[-1] = True
        self.saved = np.flatnonzero(is_saved)
        """The edges at which each copy is read, in the order of travel."""
        self.edges_per_copy = len(is_saved)

        # An empty piece leads from one copy's last edge to the next one's first.
        counts = np.append((grid.counts * (crossed == 0))[order], 0)
        by_copy = counts >> np.arange(grid.copies)[:, None]
        self.counts = by_copy.ravel()[:-1]
        self.pieces = np.concatenate([order, [0]] * grid.copies)[:-1]
        self.is_even = ~(by_copy % 2).any(1)
        """Whether all of each copy's counts are."""
        nodes = self.counts + quadrature * (self.counts > 0)
        self.edges = np.concatenate([[0], np.cumsum(nodes)])
        """How many nodes come before each edge."""

        is_read = np.concatenate([is_saved] * grid.copies)
        self.read = np.flatnonzero(is_read)
        parts = np.concatenate([[0], crossed[order]] * grid.copies)
        self.stops = self._ends_of_parts(parts, is_read)
        if slices is not None:
            ends = self.stops._replace(share=self.stops.share / np.where(self.stops.passed > 1 - 1e-9, 2, 1))
            self.stops = _in_order(self._middles(slices), self._starts(crossed), ends)
        self.lengths = self.stops.nodes - np.concatenate([[0], self.stops.nodes[:-1]])
        """The nodes from each stop to the next."""

    def _ends_of_parts(self, parts: Int[np.ndarray, " edges"], is_read: Bool[np.ndarray, " edges"]) -> _Stops:
        """Of the crossed pieces, which end at these edges. An edge that is only read has one stop too."""
        stops = np.maximum(parts, is_read)
        edge = np.repeat(np.arange(len(stops)), stops)
        number = 1 + np.arange(len(edge)) - (np.cumsum(stops) - stops)[edge]
        crosses = parts[edge] > 0
        share = crosses / stops[edge]
        return _Stops(edge, self.edges[edge], np.where(crosses, self.pieces[edge - 1], -1), share, number * share)

    def _middles(self, slices: np.ndarray) -> _Stops:
        slices = slices * (self.counts > 0)
        piece = np.repeat(np.arange(len(slices)), slices)
        number = np.arange(len(piece)) - (np.cumsum(slices) - slices)[piece]
        within = (2 * number + 1) * self.counts[piece] // (2 * slices[piece])
        return _Stops(piece + 1, self.edges[piece] + within, piece, 1 / slices[piece], np.zeros(len(piece)))

    def _starts(self, crossed: Int[np.ndarray, " pieces"]) -> _Stops:
        (piece,) = np.nonzero(crossed)
        return _Stops(piece + 1, self.edges[piece], piece, 1 / (2 * crossed[piece]), np.zeros(len(piece)))

    def segments(self, n: int, most: int) -> Segments:
        """In blocks of n nodes, with at most so many blocks in each."""
        stops = self.stops
        parts = np.maximum(-(-self.lengths // (n * most)), 1)
        stop = np.repeat(np.arange(len(parts)), parts)
        later_parts = np.cumsum(parts)[stop] - 1 - np.arange(len(stop))
        earlier_parts = parts[stop] - 1 - later_parts
        start = (stops.nodes - self.lengths)[stop] + earlier_parts * n * most
        end = np.minimum(start + n * most, stops.nodes[stop])
        blocks = -(-(end - start) // n)
        arrives = later_parts == 0
        return Segments(
            first=np.cumsum(blocks) - blocks,
            blocks=blocks,
            piece=np.where(arrives, stops.piece[stop], -1),
            share=stops.share[stop] * arrives,
            passed=stops.passed[stop],
            row=np.searchsorted(self.read, stops.edge)[stop],
            copy=stops.edge[stop] // self.edges_per_copy,
            start=start,
            end=end,
        )

    def nodes(self, segments: Segments, n: int) -> Nodes:
        blocks = segments.blocks
        earlier_blocks = np.cumsum(blocks) - blocks
        origin = np.repeat(segments.start - earlier_blocks * n, blocks)
        number = origin[:, None] + np.arange(len(origin) * n).reshape(-1, n)
        real = number < np.repeat(segments.end, blocks)[:, None]

        k = np.minimum(np.searchsorted(self.edges, number, side="right"), len(self.counts)) - 1
        count = np.maximum(self.counts[k], 1)
        j = (number - self.edges[k] + 1 - self.quadrature) * real  # counted from 0 at the piece's start
        weight = real * self._weights(j, count, k // self.edges_per_copy)

        time = j / count
        step = (j > 0) / count
        if self.backward:
            return Nodes(self.pieces[k], 1 - time, -step, weight)
        return Nodes(self.pieces[k], time, step, weight)

    def _weights(self, j: np.ndarray, count: np.ndarray, copy: np.ndarray) -> np.ndarray:
        """Of the j-th node of a piece with this count of steps."""
        if not self.quadrature:
            return 1 / count
        at_an_end = (j == 0) | (j == count)
        simpson = np.where(at_an_end, 1, 2 + 2 * (j % 2)) / 3
        trapezoid = np.where(at_an_end, 1 / 2, 1)
        return np.where(self.is_even[copy], simpson, trapezoid) / count


def _in_order(*parts: _Stops) -> _Stops:
    joined = _Stops(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(joined.edge, kind="stable")
    return _Stops(*(column[order] for column in joined))
