"""Time, cut into pieces at every pulse edge and saved time, and the pulses that are on in each piece."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.model.signals import Signal, in_segment, series
from jaxboson.numerics import Array, cis, frozen, join, namespace, pick, running_max, search, take

_SLIVER = 1e-15


class Cue(NamedTuple):
    """For each piece, the last few of a signal's pulses to have started. Arrays are [P, pieces, few]."""

    signal: Signal
    pulse: Array
    segment: Array
    on: Array
    crowd: Array
    """How many must be looked at, to miss none that is on."""

    def entry(self, table: Array) -> Array:
        """A [P, G, 1 or segments] table's entry for each pulse that is on, and 0 for the rest."""
        place = self.pulse * table.shape[2] * (table.shape[1] > 1) + self.segment * (table.shape[2] > 1)
        return namespace(self.on, table).where(self.on, pick(table.reshape(len(table), -1), place), 0)


class Timeline(NamedTuple):
    """Piece k runs from `edges[:, k]` to `edges[:, k + 1]`.

    A pulse is on in a piece by the rank of its edges, not by their value. Edges that coincide leave
    a piece of zero length, and the derivative by a pulse's duration is still right.
    """

    edges: Array
    cues: tuple[Cue, ...]
    marks: Array
    """[P, M]: the edge that each saved time is."""
    sliver: Array
    """[P, 1]: a piece this short is left by rounding."""

    @property
    def lengths(self) -> Array:
        return self.edges[:, 1:] - self.edges[:, :-1]

    @property
    def duration(self) -> Array:
        return self.edges[:, -1:]

    @property
    def lasts(self) -> Array:
        """[P, pieces]: whether each is more than a sliver that rounding has left."""
        return self.lengths > self.sliver

    @property
    def driven(self) -> Array:
        """[pieces]: whether any pulse is on, at any point."""
        return functools.reduce(
            operator.or_, (cue.on.any((0, 2)) for cue in self.cues), np.zeros(self.lengths.shape[1], bool)
        )

    @property
    def smooth(self) -> bool:
        """Whether every kink is known to be at an edge, as it is not with a user's function."""
        return all(cue.signal.envelope.outline is None for cue in self.cues)

    def between(self, first: Array, last: Array) -> "Timeline":
        """The same pieces, with all outside these [P, 1] edges shrunk to nothing."""
        xp = namespace(first, last)
        kept = xp.minimum(xp.maximum(np.arange(self.edges.shape[1])[None], first), last)
        return self._replace(edges=pick(self.edges, kept))


def cut(signals: Sequence[Signal], marks: Array, duration: Array, early: bool, crowds: Sequence[int] = ()) -> Timeline:
    """With `early`, a mark at the final time comes before the pulses' ends there, so its derivative sees them on.

    Traced times need a plan's `crowds`.
    """
    edges = [signal.edges for signal in signals]
    parts = [np.zeros((1, 1)), *(e.reshape(len(e), -1) for e in edges), marks, duration]
    times = keys = join(parts)
    xp = namespace(times)
    if early:
        keys = join([*parts[:-2], xp.minimum(marks, duration * (1 - 4 * np.finfo(times.dtype).eps)), duration])
    order = xp.argsort(frozen(keys), axis=1, stable=True)
    ranks, ends = xp.argsort(order, axis=1), list(itertools.accumulate(part.shape[1] for part in parts))
    *of_signals, of_marks, last = (ranks[:, low:high] for low, high in itertools.pairwise(ends))
    pieces, known = np.arange(times.shape[1] - 1)[None], dict(enumerate(crowds))
    cues = tuple(
        _cue(signal, rank.reshape(len(rank), *shape.shape[1:]), pieces, known.get(k))
        for k, (signal, rank, shape) in enumerate(zip(signals, of_signals, edges, strict=True))
    )
    return Timeline(pick(times, order), cues, of_marks, _SLIVER * frozen(duration)).between(0, last)


def _cue(signal: Signal, ranks: Array, pieces: np.ndarray, few: int | None) -> Cue:
    xp, (points, count, edges), limit = namespace(ranks), ranks.shape, pieces.shape[1] + 1
    pulse, started, crowd = np.zeros((1, limit - 1, 1), int), np.True_, 1
    if count > 1:
        order = xp.argsort(ranks[:, :, 0], axis=1)
        begun = search(pick(ranks[:, :, 0], order), pieces, limit)
        crowd = (begun - search(running_max(pick(ranks[:, :, -1], order)), pieces, limit)).max()
        place = begun[..., None] - 1 - np.arange(int(crowd) if xp is np else few or count)
        pulse, started = pick(order, xp.maximum(place, 0)), place >= 0
    keys = (ranks + limit * np.arange(count)[:, None]).reshape(points, -1)
    segment = search(keys, pulse * limit + pieces[..., None], count * limit) - pulse * edges - 1
    on = started & (segment >= 0) & (segment < edges - 1)
    return Cue(signal, pulse, xp.minimum(xp.maximum(segment, 0), edges - 2), on, crowd)


def drive_values(cues: Sequence[Cue], drives: int, t: Array, piece: Array) -> Array:
    """[P, n, T, drives]: what multiplies each drive at the [P, n, T] times, read from inside these n pieces."""
    values: list[Array] = [np.zeros((1, *t.shape[1:], 1))] * drives
    for cue in cues:
        on = take(cue.on, piece)[:, :, None]
        if namespace(on) is not np or on.any():
            value = _value(
                cue.signal, t[..., None], take(cue.pulse, piece)[:, :, None], take(cue.segment, piece)[:, :, None]
            )
            value = namespace(on, value).where(on, value, 0).sum(3, keepdims=True)
            values[cue.signal.drive] = values[cue.signal.drive] + value
    return join(values, 3) if drives else np.zeros((1, *t.shape[1:], 0))


def _value(signal: Signal, t: Array, pulse: Array, segment: Array) -> Array:
    centre, rate, weights = (in_segment(table, pulse, segment) for table in signal.envelope[3:6])
    tau = t - pick(signal.start, pulse)
    value = series((weights[..., k] for k in range(weights.shape[-1])), (tau - centre) * rate)
    value = (
        pick(signal.amplitude, pulse)
        * value
        * (signal.envelope.function(tau, segment) if signal.envelope.function else 1)
    )
    return value if signal.carrier is None else value * cis(-pick(signal.carrier, pulse) * t)


def numbers(signal: Signal) -> list[Array]:
    return [signal.start, signal.amplitude, *signal.envelope[:6], *[signal.carrier] * (signal.carrier is not None)]
