"""Makes a timeline: it sorts all edges, and finds the pulses that are on between each two."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxboson.model.envelopes.signals import Signal, in_segment
from jaxboson.numerics import Array, cis, frozen, join, namespace, pad, pick, running_max, search, take
from jaxboson.solver.equations.timeline import Sources, Timeline, Tones

_ROUNDING = 1e-15
"""A piece no longer than this share of the duration has been left by rounding."""
_PEAK_SAMPLES = 9


class _Playing(NamedTuple):
    """For one signal, the last few pulses to have started in each piece."""

    pulse: Int[Array, "P pieces tones"]
    segment: Int[Array, "P pieces tones"]
    on: Bool[Array, "P pieces tones"]
    overlap: Array
    """How many must be looked at, to miss none that is on."""


def cut(
    signals: Sequence[Signal], marks: Array, duration: Array, early: bool, overlaps: Sequence[int] = ()
) -> Timeline:
    """With `early`, a mark at the final time comes before the pulses' ends there, so its derivative sees them on.

    Traced times need a plan's `overlaps`, or else every pulse gets a tone of its own.
    """
    by_signal = [signal.edges for signal in signals]
    parts = [np.zeros((1, 1)), *(edges.reshape(len(edges), -1) for edges in by_signal), marks, duration]
    times = join(parts)
    xp = namespace(times)
    keys = times
    if early:
        just_before_the_end = duration * (1 - 4 * np.finfo(times.dtype).eps)
        keys = join([*parts[:-2], xp.minimum(marks, just_before_the_end), duration])
    order = _in_time(keys, by_signal, marks.shape[1])

    ranks = xp.argsort(order, axis=1)
    ends = itertools.accumulate(part.shape[1] for part in parts)
    *signal_ranks, mark_ranks, final_rank = (ranks[:, low:high] for low, high in itertools.pairwise(ends))
    # What lies past the final time shrinks to nothing there.
    edges = pick(times, pick(order, xp.minimum(np.arange(times.shape[1])[None], final_rank)))

    playing = [
        _playing(rank.reshape(len(rank), *own.shape[1:]), edges.shape[1], most)
        for rank, own, most in itertools.zip_longest(signal_ranks, by_signal, overlaps)
    ]
    pairs = list(zip(signals, playing, strict=True))
    pieces = edges.shape[1] - 1
    timeline = Timeline(
        edges,
        marks=mark_ranks,
        tones=_side_by_side([_tones(signal, own, edges[:, :-1, None]) for signal, own in pairs], pieces),
        signals=tuple(signal for signal, own in pairs for _ in range(own.pulse.shape[2])),
        segments=join([own.segment for own in playing], 2) if playing else np.zeros((1, pieces, 0), int),
        overlaps=tuple(own.overlap for own in playing),
        shortest=_ROUNDING * frozen(duration),
    )
    return _with_followers(timeline) if any(signal.follows for signal in signals) else timeline


def _in_time(keys: Float[Array, "P times"], by_signal: Sequence[Array], marks: int) -> Int[Array, "P times"]:
    """At one time, pulses end before others start. A delay that is swept from 0 is then the same piece throughout."""
    xp = namespace(keys)
    starting = [frozen(edges == edges[..., :1]).reshape(len(edges), -1) for edges in by_signal]
    later = join([np.zeros((1, 1), bool), *starting, np.ones((1, marks + 1), bool)])
    order = xp.lexsort((xp.broadcast_to(later, keys.shape), frozen(keys)), axis=1)
    if xp is np and (order == order[0]).all():  # then most tables need only one point
        return order[:1]
    return order


def _playing(ranks: Int[Array, "P G edges"], limit: int, most: int | None) -> _Playing:
    """From the ranks of a signal's edges, which are below the limit."""
    xp = namespace(ranks)
    points, count, edges = ranks.shape
    pieces = np.arange(limit - 1)[None]
    pulse = np.zeros((1, limit - 1, 1), int)
    started = np.True_
    overlap = 1
    if count > 1:
        by_start = xp.argsort(ranks[:, :, 0], axis=1)
        begun = search(pick(ranks[:, :, 0], by_start), pieces, limit)
        all_ended = search(running_max(pick(ranks[:, :, -1], by_start)), pieces, limit)
        overlap = (begun - all_ended).max()
        tones = int(overlap) if xp is np else most or count
        place = begun[..., None] - 1 - np.arange(tones)[None, None]
        pulse = pick(by_start, xp.maximum(place, 0))
        started = place >= 0

    # Each pulse's ranks are raised above those of the one before, so that one search serves all.
    keys = (ranks + limit * np.arange(count)[None, :, None]).reshape(points, -1)
    segment = search(keys, pulse * limit + pieces[..., None], count * limit) - pulse * edges - 1
    on = started & (segment >= 0) & (segment < edges - 1)
    return _Playing(pulse, xp.minimum(xp.maximum(segment, 0), edges - 2), on, overlap)


def _tones(signal: Signal, playing: _Playing, start: Float[Array, "P pieces 1"]) -> Tones:
    """For pieces that start at these times."""
    pulse, segment, on, _ = playing
    envelope = signal.envelope

    def when_on(values: Array) -> Array:
        return namespace(on, values).where(on, values, 0)

    def here(table: Array) -> Array:
        return in_segment(table, pulse, segment)

    amplitude = when_on(pick(signal.amplitude, pulse))
    carrier = when_on(np.zeros((1, 1, 1)) if signal.carrier is None else pick(signal.carrier, pulse))
    turned = amplitude if signal.carrier is None else amplitude * cis(-carrier * start)
    rate = when_on(here(envelope.rate))
    return Tones(
        weights=turned[..., None] * here(envelope.weights),
        x=(start - pick(signal.start, pulse) - here(envelope.centre)) * rate,
        rate=rate,
        carrier=carrier,
        on=on,
        peak=abs(amplitude) * when_on(here(envelope.peak)),
        bandwidth=when_on(here(envelope.bandwidth)),
    )


def _side_by_side(tones: Sequence[Tones], pieces: int) -> Tones:
    if not tones:
        nothing = np.zeros((1, pieces, 0))
        return Tones(nothing[..., None] + 0j, nothing, nothing, nothing, nothing > 0, nothing, nothing)
    terms = max(part.weights.shape[3] for part in tones)
    padded = (part._replace(weights=pad(part.weights, (*part.weights.shape[:3], terms))) for part in tones)
    return Tones(*(join(column, 2) for column in zip(*padded, strict=True)))


def _with_followers(timeline: Timeline) -> Timeline:
    """A tone that follows other drives is on only while they are, and changes as fast. Its peak is sampled."""
    tones = timeline.tones
    pieces = np.arange(timeline.edges.shape[1] - 1)
    sources = Sources(timeline, pieces, np.tile(np.linspace(0, 1, _PEAK_SAMPLES), (len(pieces), 1)))
    speeds = tones.bandwidth + abs(tones.carrier)
    columns = []
    for k, signal in enumerate(timeline.signals):
        on = tones.on[..., k]
        peak = tones.peak[..., k]
        bandwidth = tones.bandwidth[..., k]
        for drives, function in signal.follows:
            (followed,) = np.nonzero(np.isin(timeline.drives, drives))
            on = on & take(tones.on, followed, 2).any(2)
            peak = peak * abs(frozen(function(sources))).max(2)
            bandwidth = bandwidth + take(speeds, followed, 2).max(2)
        columns.append([table[..., None] for table in (on, peak, bandwidth * on)])
    on, peak, bandwidth = (join(tables, 2) for tables in zip(*columns, strict=True))
    return timeline.replace(tones=tones._replace(on=on, peak=peak, bandwidth=bandwidth))
