"""A user's function as an envelope: its jumps, and how fast it changes where, are found by sampling it."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from jaxboson.model.functions import sampler
from jaxboson.model.signals import Envelope, Outline
from jaxboson.numerics import Array, frozen, join, namespace, pick, repeat, search, spread

SAMPLES = 2**15
"""A feature narrower than the function's window over this number can go unseen."""
MAX_JUMPS = 4096
_HALVINGS = 44
_BLOCKS = 1024
_GRADES = (3e-2, 1e-4, 1e-8, 1e-14)
"""Steepness, relative to the largest, at which a zone ends. Below the last the function counts as constant."""


def survey(function: Partial, duration: Array, outline: Outline | None) -> Envelope:
    """The envelope on 0 ≤ τ ≤ duration, which is [P, 1]. A plan gives the outline; otherwise it is found."""
    sample, length = sampler(function), frozen(duration)
    count = outline.samples if outline else SAMPLES
    # The ends are read from just inside, where a window's own jump does not show.
    inset = 8 * np.finfo(length.dtype).eps
    taus = length * (np.arange(count + 1) / count).clip(inset, 1 - inset)
    values = frozen(sample(taus))
    xp, gaps = namespace(values), values[:, 1:] - values[:, :-1]
    jumps, crossed = _jumps(sample, spread(taus, len(values)), gaps, outline.jumps if outline else None)
    steepness = abs(gaps) * ~crossed
    cuts = outline.cuts if outline else _cuts(steepness.max(0))
    zones = list(itertools.pairwise((0, *cuts, count)))

    def by_zone(statistic: Callable[[slice], Array]) -> Array:
        return xp.stack([statistic(slice(low, high + 1)).max(1) for low, high in zones], 1)

    peak, steepest = by_zone(lambda z: abs(values[:, z])), by_zone(lambda z: steepness[:, z.start : z.stop - 1])
    swing = by_zone(lambda z: abs(values[:, z] - values[:, z.start, None])) * length
    moving = (steepest > _GRADES[-1] * steepest.max(1, keepdims=True)) & (swing > 0) | xp.isnan(steepest)
    bandwidth = xp.where(moving, steepest * count / (math.pi * xp.where(moving, swing, 1)), 0)

    starts = np.array([[low / count for low, _ in zones]])
    edges = join([duration * starts, xp.where(jumps < length, jumps, duration), duration])
    edges = xp.sort(edges, axis=1)
    middles = frozen(edges[:, 1:] + edges[:, :-1]) / 2
    zone = (middles[..., None] >= (length * starts)[:, None]).sum(2) - 1

    def value(tau: Array, pulse: Array, segment: Array) -> Array:
        # At a jump the function has two values; read the one inside the segment.
        low, high, margin = pick(edges, segment), pick(edges, segment + 1), inset * pick(length, pulse)
        xp = namespace(tau, low)
        return sample(tau + frozen(xp.minimum(xp.maximum(tau, low + margin), high - margin).clip(margin) - tau))

    found = Outline(count, cuts, jumps.shape[1])
    return Envelope(value, edges[:, None], pick(peak, zone)[:, None], pick(bandwidth, zone)[:, None], (), found)


def _jumps(sample: Callable[[Array], Array], taus: Array, gaps: Array, most: int | None) -> tuple[Array, Array]:
    """[P, J]: the time of each jump, or infinity. Also whether each gap between samples holds one."""
    xp, sizes = namespace(gaps), abs(gaps)
    around = join([gaps[:, 1:2], gaps, gaps[:, -2:-1]])
    abruptness = xp.minimum(sizes, abs(gaps - around[:, :-2]) + abs(gaps - around[:, 2:]))
    tried = most
    if tried is None:
        isolated = (abruptness >= sizes) & (sizes > 1e-9 * sizes.max(1, keepdims=True))
        tried = min(int(isolated.sum(1).max()), MAX_JUMPS)
        abruptness = abruptness * isolated
    if not tried:
        return np.zeros((1, 0)), np.zeros((1, 1), bool)
    suspects = xp.argsort(-abruptness, axis=1)[:, :tried]

    def halve(_: int, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = frozen(sample(middle))
        left = abs(at_middle - at_low) > abs(at_high - at_middle)
        pairs = ((low, middle), (middle, high), (at_low, at_middle), (at_middle, at_high))
        return tuple(xp.where(left, *pair) for pair in pairs)

    ends = pick(taus, suspects), pick(taus, suspects + 1)
    _, high, at_low, at_high = repeat(halve, _HALVINGS, (*ends, *(frozen(sample(e)) for e in ends)), xp is not np)
    real = abs(at_high - at_low) > pick(sizes, suspects) / 2
    places = xp.sort(xp.where(real, suspects, -1), axis=1) + 1
    seen = search(places, np.arange(gaps.shape[1] + 1)[None], gaps.shape[1] + 1)
    crossed = seen[:, 1:] > seen[:, :-1]
    jumps = xp.sort(xp.where(real, high, np.inf), axis=1)
    return jumps if most else jumps[:, : real.sum(1).max()], crossed


def _cuts(steepness: np.ndarray) -> tuple[int, ...]:
    """Where to cut a window that is mostly quiet, so that only its busy zones get short steps."""
    blocks = np.pad(steepness.reshape(_BLOCKS, -1).max(1), 1)
    blocks = np.maximum.reduce([blocks[:-2], blocks[1:-1], blocks[2:]])
    grade = (blocks[:, None] < blocks.max() * np.array(_GRADES)).sum(1)
    if np.mean(grade == 0) > 1 / 8:
        return ()
    return tuple(((np.flatnonzero(np.diff(grade)) + 1) * (len(steepness) // _BLOCKS)).tolist())
