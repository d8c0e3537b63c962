"""Time, cut into pieces at every pulse edge and saved time, with a table of the pulses that are on in each piece."""

import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxboson.model.signals import Outline, Signal, in_segment, series
from jaxboson.numerics import Array, cis, frozen, join, namespace, pad, pick, running_max, search, take

_ROUNDING = 1e-15
"""A piece no longer than this share of the duration has been left by rounding."""


class Tones(NamedTuple):
    """A tone is a place for one pulse at a time, so a drive has as many tones as it has pulses that overlap.

    At the time τ into a piece, its value is series(weights, x + rate·τ)·exp(−2πi·carrier·τ). Off, all is 0.
    """

    weights: Complex[Array, "P pieces tones terms"]
    x: Float[Array, "P pieces tones"]
    rate: Float[Array, "P pieces tones"]
    carrier: Float[Array, "P pieces tones"]
    on: Bool[Array, "P pieces tones"]
    peak: Float[Array, "P pieces tones"]
    bandwidth: Float[Array, "P pieces tones"]


def tone(
    weights: Iterable[Array], x: Array, rate: Array, carrier: Array, tau: Array, cis: Callable[[Array], Array] = cis
) -> Array:
    """The formula of `Tones`, for the host and the device alike."""
    turning = namespace(carrier) is not np or carrier.any()
    return series(weights, x + rate * tau, cis) * (cis(-carrier * tau) if turning else 1 + 0 * tau)


class Timeline(NamedTuple):
    """Piece k runs from `edges[:, k]` to `edges[:, k + 1]`.

    A pulse is on in a piece by the rank of its edges, not by their value. Edges that coincide leave
    a piece of zero length, and the derivative by a pulse's duration is still right.
    """

    edges: Float[Array, "P pieces+1"]
    marks: Int[Array, "P marks"]
    """The edge that each saved time is."""
    tones: Tones
    signals: tuple[Signal, ...]
    """The one that each tone plays."""
    segments: Int[Array, "P pieces tones"]
    overlaps: tuple[Array, ...]
    """For each signal, the most pulses that are on at once."""
    shortest: Float[Array, "P 1"]

    @property
    def lengths(self) -> Float[Array, "P pieces"]:
        return self.edges[:, 1:] - self.edges[:, :-1]

    @property
    def duration(self) -> Float[Array, "P 1"]:
        return self.edges[:, -1:]

    @property
    def lasts(self) -> Bool[Array, "P pieces"]:
        """Whether each piece is more than what rounding has left."""
        return self.lengths > self.shortest

    @property
    def drives(self) -> Int[np.ndarray, " tones"]:
        """The drive that each tone multiplies."""
        return np.array([signal.drive for signal in self.signals], int)

    @property
    def smooth(self) -> bool:
        """Whether every kink is known to be at an edge, as it is not with a user's function."""
        return not any(signal.envelope.outline for signal in self.signals)

    @property
    def tabulated(self) -> bool:
        """Whether the tones' tables are all that there is, with no function to multiply them."""
        return not any(signal.envelope.function or signal.follows for signal in self.signals)

    @property
    def distinct(self) -> tuple[Signal, ...]:
        """The signals, each once."""
        return tuple({id(signal): signal for signal in self.signals}.values())

    @property
    def outlines(self) -> tuple[Outline | None, ...]:
        return tuple(signal.envelope.outline for signal in self.distinct)

    def between(self, first: Array, last: Array) -> "Timeline":
        """The same pieces, with all outside these [P, 1] edges shrunk to nothing."""
        xp = namespace(first, last)
        kept = xp.minimum(xp.maximum(np.arange(self.edges.shape[1])[None], first), last)
        return self._replace(edges=pick(self.edges, kept))

    def functions(self, piece: np.ndarray, fraction: np.ndarray) -> Complex[Array, "P n times tones"]:
        """What functions multiply the tones by, at these [n, times] fractions of n pieces."""
        if self.tabulated:
            return np.ones((1, *fraction.shape, len(self.signals)))
        sources, found = Sources(self, piece, fraction), []
        for k, signal in enumerate(self.signals):
            factors = [sources.own(k), *(following.function(sources) for following in signal.follows)]
            found.append(functools.reduce(operator.mul, factors)[..., None])
        return join(found, 3)

    def values(self, fractions: np.ndarray) -> Complex[Array, "P pieces times tones"]:
        """The tones at these fractions of every piece."""
        pieces = np.arange(self.edges.shape[1] - 1)
        values = self.tables_at(pieces, fractions[None], slice(None))
        return values if self.tabulated else values * self.functions(pieces, np.tile(fractions, (len(pieces), 1)))

    def tables_at(self, piece: np.ndarray, fraction: np.ndarray, tones: slice) -> Complex[Array, "P n times tones"]:
        weights, x, rate, carrier = (take(table[:, :, tones], piece)[:, :, None] for table in self.tones[:4])
        tau = take(self.lengths, piece)[..., None, None] * fraction[None, ..., None]
        return tone((weights[..., k] for k in range(weights.shape[-1])), x, rate, carrier, tau)


class Sources:
    """What drives do at [n, times] fractions of n pieces, for the signals that follow them. All is [P, n, times]."""

    def __init__(self, timeline: Timeline, piece: np.ndarray, fraction: np.ndarray) -> None:
        self.timeline, self.piece, self.fraction = timeline, piece, fraction
        self._known: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, derive: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = derive()
        return self._known[key]

    def own(self, k: int) -> Array:
        """What the function of a tone's own envelope multiplies it by."""
        return self.shared(k, lambda: self._own(k))

    def _own(self, k: int) -> Array:
        timeline, signal = self.timeline, self.timeline.signals[k]
        on, segment = (take(table[..., k, None], self.piece) for table in (timeline.tones.on, timeline.segments))
        if not signal.envelope.function or (namespace(on) is np and not on.any()):
            return np.ones((1, *self.fraction.shape))
        start, length = (take(table, self.piece)[..., None] for table in (timeline.edges, timeline.lengths))
        values = signal.envelope.function(start + length * self.fraction[None] - signal.start[..., None], segment)
        return namespace(on, values).where(on, values, 0)

    def total(self, *drives: int | None) -> Array:
        """Of these drives' tones and their conjugates."""

        def of(k: int) -> Array:
            return 2 * (self.timeline.tables_at(self.piece, self.fraction, slice(k, k + 1))[..., 0] * self.own(k)).real

        tones = (k for k, signal in enumerate(self.timeline.signals) if signal.drive in drives)
        return sum((self.shared((k, "value"), functools.partial(of, k)) for k in tones), 0 * self.fraction[None])

    def slope(self, drive: int) -> Array:
        """Of its total, per ns, by differences within each piece."""
        length = take(self.timeline.lengths, self.piece)[..., None]
        step, xp = np.finfo(length.dtype).eps ** 0.25, namespace(length)
        ends = [(self.fraction + sign * step).clip(0, 1) for sign in (-1, 1)]
        before, after = (Sources(self.timeline, self.piece, end).total(drive) for end in ends)
        lasts = length > self.timeline.shortest[..., None]
        return xp.where(lasts, (after - before) / (ends[1] - ends[0]).clip(1e-30) / xp.where(lasts, length, 1), 0)


def cut(
    signals: Sequence[Signal], marks: Array, duration: Array, early: bool, overlaps: Sequence[int] = ()
) -> Timeline:
    """With `early`, a mark at the final time comes before the pulses' ends there, so its derivative sees them on.

    Traced times need a plan's `overlaps`, or else every pulse gets a tone of its own.
    """
    of_signals = [signal.edges for signal in signals]
    parts = [np.zeros((1, 1)), *(edges.reshape(len(edges), -1) for edges in of_signals), marks, duration]
    times = keys = join(parts)
    xp = namespace(times)
    if early:
        keys = join([*parts[:-2], xp.minimum(marks, duration * (1 - 4 * np.finfo(times.dtype).eps)), duration])
    # At one time, pulses end before others start, so that a delay which is swept from 0 is the same piece throughout.
    starting = [frozen(edges == edges[..., :1]).reshape(len(edges), -1) for edges in of_signals]
    later = join([np.zeros((1, 1), bool), *starting, np.ones((1, marks.shape[1] + 1), bool)])
    order = xp.lexsort((xp.broadcast_to(later, keys.shape), frozen(keys)), axis=1)
    if xp is np and (order == order[0]).all():  # then most tables need only one point
        order = order[:1]
    ranks, ends = xp.argsort(order, axis=1), list(itertools.accumulate(part.shape[1] for part in parts))
    *ranks, of_marks, last = (ranks[:, low:high] for low, high in itertools.pairwise(ends))
    edges = pick(times, pick(order, xp.minimum(np.arange(times.shape[1])[None], last)))

    tones, segments, playing, found = [], [], [], []
    for signal, rank, own, most in itertools.zip_longest(signals, ranks, of_signals, overlaps):
        pulse, segment, on, overlap = _playing(rank.reshape(len(rank), *own.shape[1:]), edges.shape[1], most)
        tones.append(_tones(signal, pulse, segment, on, edges[:, :-1, None]))
        segments.append(segment)
        playing += [signal] * pulse.shape[2]
        found.append(overlap)
    table, segment = _side_by_side(tones, segments, edges.shape[1] - 1)
    timeline = Timeline(edges, of_marks, table, tuple(playing), segment, tuple(found), _ROUNDING * frozen(duration))
    return _with_followers(timeline) if any(signal.follows for signal in signals) else timeline


def _with_followers(timeline: Timeline) -> Timeline:
    """A tone that follows other drives is on only while they are, and changes as fast. Its peak is sampled."""
    tones, pieces = timeline.tones, np.arange(timeline.edges.shape[1] - 1)
    sources = Sources(timeline, pieces, np.tile(np.linspace(0, 1, 9), (len(pieces), 1)))
    speeds, columns = tones.bandwidth + abs(tones.carrier), []
    for k, signal in enumerate(timeline.signals):
        on, peak, bandwidth = (table[..., k] for table in tones[4:])
        for drives, function in signal.follows:
            (followed,) = np.nonzero(np.isin(timeline.drives, drives))
            on, peak = on & take(tones.on, followed, 2).any(2), peak * abs(frozen(function(sources))).max(2)
            bandwidth = bandwidth + take(speeds, followed, 2).max(2)
        columns.append([table[..., None] for table in (on, peak, bandwidth * on)])
    on, peak, bandwidth = (join(tables, 2) for tables in zip(*columns, strict=True))
    return timeline._replace(tones=tones._replace(on=on, peak=peak, bandwidth=bandwidth))


def _playing(ranks: Int[Array, "P G edges"], limit: int, most: int | None) -> tuple[Array, Array, Array, Array]:
    """[P, pieces, tones]: the last few pulses to have started, their segments, and whether they are still on.

    Also how many must be looked at, to miss none that is on.
    """
    xp, (points, count, edges), pieces = namespace(ranks), ranks.shape, np.arange(limit - 1)[None]
    pulse, started, overlap = np.zeros((1, limit - 1, 1), int), np.True_, 1
    if count > 1:
        order = xp.argsort(ranks[:, :, 0], axis=1)
        begun = search(pick(ranks[:, :, 0], order), pieces, limit)
        overlap = (begun - search(running_max(pick(ranks[:, :, -1], order)), pieces, limit)).max()
        place = begun[..., None] - 1 - np.arange(int(overlap) if xp is np else most or count)[None, None]
        pulse, started = pick(order, xp.maximum(place, 0)), place >= 0
    keys = (ranks + limit * np.arange(count)[None, :, None]).reshape(points, -1)
    segment = search(keys, pulse * limit + pieces[..., None], count * limit) - pulse * edges - 1
    on = started & (segment >= 0) & (segment < edges - 1)
    return pulse, xp.minimum(xp.maximum(segment, 0), edges - 2), on, overlap


def _tones(signal: Signal, pulse: Array, segment: Array, on: Array, t: Float[Array, "P pieces 1"]) -> Tones:
    def when_on(values: Array) -> Array:
        return namespace(on, values).where(on, values, 0)

    peak, bandwidth, centre, rate, weights = (in_segment(table, pulse, segment) for table in signal.envelope[1:6])
    amplitude, rate = when_on(pick(signal.amplitude, pulse)), when_on(rate)
    carrier = when_on(np.zeros((1, 1, 1)) if signal.carrier is None else pick(signal.carrier, pulse))
    turned = amplitude if signal.carrier is None else amplitude * cis(-carrier * t)
    x = (t - pick(signal.start, pulse) - centre) * rate
    return Tones(turned[..., None] * weights, x, rate, carrier, on, abs(amplitude) * when_on(peak), when_on(bandwidth))


def _side_by_side(tones: Sequence[Tones], segments: Sequence[Array], pieces: int) -> tuple[Tones, Array]:
    if not tones:
        nothing = np.zeros((1, pieces, 0))
        return Tones(nothing[..., None] + 0j, nothing, nothing, nothing, nothing > 0, nothing, nothing), nothing.astype(
            int
        )
    terms, joined = max(part.weights.shape[3] for part in tones), functools.partial(join, axis=2)
    padded = (part._replace(weights=pad(part.weights, (*part.weights.shape[:3], terms))) for part in tones)
    return Tones(*map(joined, zip(*padded, strict=True))), joined(segments)
