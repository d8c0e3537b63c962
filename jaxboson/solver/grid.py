"""The time grid: pieces between edges, each with an even number of equal steps."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxboson.model.terms import Signals
from jaxboson.trees import pytree, static

BLOCK = 16
"""Nodes whose coefficients are computed together."""
MAX_STEPS = 10_000_000
_WIDTHS = (32, 128, 1024)


class Pieces(NamedTuple):
    """Piece p runs from `edges[p]` to `edges[p + 1]`.

    A signal is on in a piece by the rank of its edges, not by their value. Edges that coincide leave
    a piece of zero length, and the derivative by a pulse's duration is still right.
    """

    edges: Array
    ranks: tuple[Array, ...]
    marks: Array
    """For each marked time, the piece that it ends."""

    def until(self, piece: Array) -> "Pieces":
        """The same pieces, with all after this one shrunk to nothing."""
        return self._replace(edges=self.edges[jnp.minimum(jnp.arange(len(self.edges)), piece + 1)])


def cut(signals: Sequence[Signals], marks: Array, duration: Array) -> Pieces:
    """Cuts time at every signal's edge and every mark."""
    parts = [jnp.zeros(1), *(s.edges for s in signals), marks, duration[None]]
    times = jnp.concatenate([part.ravel() for part in parts])
    order = jnp.argsort(times, stable=True)
    ranks = jnp.split(jnp.argsort(order), list(itertools.accumulate(part.size for part in parts))[:-1])
    by_signal = tuple(rank.reshape(part.shape) for rank, part in zip(ranks[1:-2], parts[1:-2], strict=True))
    return Pieces(times[order], by_signal, ranks[-2] - 1).until(ranks[-1][0] - 1)


def segments(ranks: Array, piece: Array) -> tuple[Array, Array]:
    """For each of G signals, its segment in this piece, and whether it is on."""
    segment, last = (ranks <= piece).sum(1) - 1, ranks.shape[1] - 2
    return segment.clip(0, last), (segment >= 0) & (segment <= last)


def signal_values(signals: Sequence[Signals], pieces: Pieces, t: Array, piece: Array) -> Array:
    """Every signal at the time t, read from inside this piece."""
    values = [jnp.zeros(0, complex)]
    for signal, ranks in zip(signals, pieces.ranks, strict=True):
        segment, on = segments(ranks, piece)
        values.append(jnp.where(on, signal(t, segment), 0))
    return jnp.concatenate(values)


class Node(NamedTuple):
    """A point of the grid. A piece of n steps has n + 1, so an edge has one on each side."""

    number: Array
    live: Array
    moves: Array
    """Whether a step leads here. None leads to a piece's first node."""
    ends: Array
    """Whether it is the piece's last."""
    piece: Array
    t: Array
    h: Array
    """The step, which is negative on the way back."""
    weight: Array
    """Simpson's, for integrals along the way."""
    mark: Array
    """The marked time that it reaches, or −1."""


@pytree
class Grid:
    """Step counts are data, and the scans are padded to width² blocks: new counts compile nothing."""

    pieces: Pieces
    counts: Array
    width: int = static()
    report: bool = static(default=False)
    """Whether to call back with progress."""

    @property
    def size(self) -> Array:
        return (self.counts + 1).sum()

    @property
    def capacity(self) -> int:
        return self.width**2 * BLOCK

    def nodes(self, index: Array, backward: bool) -> Node:
        """The nodes at these places in the order of travel."""
        edges, _, marks = self.pieces
        place = (self.size - 1 - index if backward else index).clip(0, self.size - 1)
        ends = jnp.cumsum(self.counts + 1)
        piece = jnp.searchsorted(ends, place, side="right", method="compare_all")
        steps = self.counts[piece]
        j = place - ends[piece] + steps + 1
        h = (edges[piece + 1] - edges[piece]) / jnp.maximum(steps, 1)
        simpson = jnp.where((j == 0) | (j == steps), 1, 2 + 2 * (j % 2)) * (steps > 0)
        mark = jnp.full(len(ends), -1).at[marks].set(jnp.arange(len(marks)))[piece]
        first, last = (j == steps, j == 0) if backward else (j == 0, j == steps)
        t, signed = edges[piece] + j * h, -h if backward else h
        live = index < self.size
        return Node(index, live, ~first, last, piece, t, signed, simpson * h / 3, jnp.where(last, mark, -1))


def width_for(nodes: int) -> int:
    return next((width for width in _WIDTHS if width**2 * BLOCK >= nodes), _WIDTHS[-1])
