"""The time grid: equal steps within each piece. The counts are static, and the edges may be traced."""

from typing import Any, NamedTuple

import numpy as np

from jaxboson.numerics import Array, join, namespace, take
from jaxboson.solver.former.timeline import Timeline


class Nodes(NamedTuple):
    """n points of the grid. The first two are [n], and the rest [P, n]."""

    number: Array
    piece: Array
    t: Array
    h: Array
    """The step that leads here, which is negative on the way back. It is 0 at the start and past the end."""
    weight: Array
    """For integrals along the way: Simpson's where all counts are even, and otherwise the trapezoid's."""

    def part(self, first: int, last: int) -> "Nodes":
        return self if last - first == len(self.number) else Nodes(*(column[..., first:last] for column in self))


class Grid:
    """A piece with a length and no count is a wait, which has one node, as has any other piece that is `leaping`.

    A plan marks a wait under a drive with −1. With `sided`, an edge has a node on each side, so that the weights
    up to any edge are a whole integral.
    """

    def __init__(
        self, timeline: Timeline, counts: np.ndarray, backward: bool = False, sided: bool = False, leaping: Any = False
    ) -> None:
        lengths, self.waits = timeline.lengths, counts <= 0
        if namespace(lengths) is np:
            counts, self.waits = counts * (lengths != 0).any(0), self.waits & timeline.lasts.any(0)
        self.timeline, self.given, self.sign, self.sided = timeline, counts, -1 if backward else 1, sided
        leaping = self.waits | leaping
        counts = np.where(leaping, 1, counts.clip(0))
        pieces = np.flatnonzero(counts) if counts.any() else np.zeros(1, int)
        self.pieces = pieces[:: self.sign]
        self.counts, self.leaping = counts[self.pieces], leaping[self.pieces]
        if sided:  # the start has an outer side too
            self.pieces, self.counts = np.append(self.pieces[0], self.pieces), np.append(0, self.counts)
        self.ends = np.cumsum(self.counts + (sided | (np.arange(len(self.counts)) == 0)))
        self.size = int(self.ends[-1])
        self.span = 0, self.size
        self.origin = take(timeline.edges, self.pieces + backward)
        self.h = take(lengths, self.pieces) * ((self.counts > 0) / np.maximum(self.counts, 1))
        self.following = join([self.h[:, 1:] * (not sided), np.zeros((1, 1))])
        self.simpson = not (counts % 2).any()
        self.at_edge = np.append(0, self.ends[sided:] - 1)[np.searchsorted(pieces, np.arange(len(counts) + 1))]
        """On the way forward, the node at each edge."""

    def with_leaps(self, leaping: np.ndarray) -> "Grid":
        return self if leaping is self.waits else Grid(self.timeline, self.given, self.sign < 0, self.sided, leaping)

    def blocks(self, most_steps: int, most_leaps: int) -> list[tuple[int, int, int]]:
        """All nodes in order, as runs of steps and then of leaps: the first node, and how many of each."""
        found, (first, last) = [], self.span
        leaps = [*(self.ends[self.sided :][self.leaping] - 1).tolist(), last][::-1]
        while first < last:
            stepped, leapt = min(leaps[-1] - first, most_steps), 0
            while leapt < most_leaps and len(leaps) > 1 and leaps[-1] == first + stepped + leapt:
                leaps.pop()
                leapt += 1
            found.append((first, stepped, leapt))
            first += stepped + leapt
        return found

    def nodes(self, number: Array) -> Nodes:
        xp, live = namespace(number), number < self.size
        place = xp.minimum(number, self.size - 1)
        k = xp.searchsorted(self.ends, place, side="right")
        count = take(self.counts, k, 0)
        j, h = count + 1 + place - take(self.ends, k, 0), take(self.h, k)
        inner, outer = ((2 + 2 * (j % 2)) / 3, 1 / 3) if self.simpson else (1.0, 1 / 2)
        weight = xp.where((j == 0) | (j == count), outer, inner) * h + outer * (j == count) * take(self.following, k)
        t = take(self.origin, k) + self.sign * j * h
        return Nodes(number, take(self.pieces, k, 0), t, self.sign * (live & (j > 0)) * h, live * weight)
