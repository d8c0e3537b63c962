"""Envelopes as they arrive: through a line that settles, and with a circuit's sudden steps made steep ramps."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Complex, Float

from jaxboson.model.envelopes.signals import TERMS, Envelope, Outline, envelope_at
from jaxboson.numerics import Array, dot, frozen, join, namespace, pick, spread, stack, take
from jaxboson.trees import Number

_TAIL = 25
"""After so many of its times, an exponential has fallen to 1e-11."""
_CELLS = 512
"""In a segment of a built-in shape, whose cubics are then right to 1e-9."""
_SIGMAS = 8
"""Beyond so many, a Gaussian has fallen to 1e-14."""
_FEWEST_CELLS = 64
_MOST_CELLS = 2**21
_MISFIT = 1e-8
"""Of the area under a user's function, by which its cubics may miss it."""
_NODES = (1 + np.cos(math.pi * (np.arange(4) + 0.5) / 4)) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


def ramped(envelope: Envelope, end: Float[Array, "P G"]) -> Envelope:
    """Held values, with a steep ramp within the pulse for each jump. A circuit's levels can then be followed through.

    The ramp is so short that it changes no phase, and so long that rounding the pulse's `end` does not change it.
    """
    edges = envelope.edges
    held = envelope.weights[..., 0]
    xp = namespace(edges, end, held)
    count = edges.shape[2] - 1
    width = xp.sqrt(0.02 * np.finfo(edges.dtype).eps * (1 + frozen(end)))[..., None]
    shortest = frozen(edges[..., 1:2] - edges[..., :1]) / 4
    width = xp.where(shortest > 0, xp.minimum(width, shortest), width)
    step = width * (shortest > 0)
    inner = xp.stack(xp.broadcast_arrays(edges[..., :-1], edges[..., :-1] + step), 3).reshape(*step.shape[:2], -1)
    edges = join([inner, edges[..., -1:] - step, edges[..., -1:]], 2)
    levels = join([0 * held[..., :1], held, 0 * held[..., :1]], 2)
    before, after = (take(levels, (np.arange(2 * count + 1) + k) // 2, 2) for k in (1, 2))
    terms = [before, *[0 * before] * (len(TERMS) - 1)]
    terms[TERMS.index("x")] = after - before
    rate = (np.arange(2 * count + 1) % 2 == 0) / width
    return Envelope(edges, envelope.peak, 0.1 * rate, edges[..., :-1], rate, xp.stack(terms, 3))


def settled(envelope: Envelope, terms: Sequence[Mapping[str, Number]], cubic: bool) -> Envelope:
    """One pulse's s + Σ height·(s − w), where ẇ = (s − w)/time. Its tail is a segment for each time.

    For w, the shape is taken as a cubic in each of many cells, unless it is `cubic` in each segment already.
    """
    heights, times = (stack([term[key] for term in terms]) for key in ("height", "time"))
    edges = envelope.edges[:, 0]
    count = envelope.edges.shape[2] - 1
    outline = envelope.outline and _with_cells(envelope, envelope.outline)
    cells = outline.cells if outline else 1 if cubic else _CELLS
    first, width, powers = _cubics(envelope, cells)
    starts = _at_starts(powers, width[..., None] / times[:, None])
    # The tail is one more cell, in which s is 0.
    powers = join([powers, 0 * powers[:, :1]])
    width = join([width, 0 * first[:, :1]])
    first = join([first, edges[:, -1:]])

    def arrived(tau: Array, segment: Array) -> Array:
        xp = namespace(tau, first, starts, segment)
        inside = segment < count
        own = segment.clip(0, count - 1)
        length = pick(width, own * cells)
        within = xp.floor(frozen((tau - pick(edges, own)) / xp.where(length > 0, length, 1))).clip(0, cells - 1)
        cell = xp.where(inside, own * cells + within.astype(int), count * cells)
        since = tau - pick(first, cell)
        length = pick(width, cell)
        shape = (-1, *[1] * (tau.ndim - 1), len(terms))
        # A pulse that is not yet on is read before its start, where nothing may overflow.
        z = (since[..., None] / times.reshape(shape)).clip(-1)
        x = xp.where(length > 0, since / xp.where(length > 0, length, 1), 0)
        followed = pick(starts, cell) * xp.exp(-z) + _gained(pick(powers, cell), x, z)
        sent = xp.where(inside, envelope_at(envelope, tau, own), 0)
        return sent + ((sent[..., None] - followed) * heights.reshape(shape)).sum(-1)

    xp = namespace(edges, heights, times, envelope.weights)
    ordered = xp.sort(times, axis=1)
    gain = abs(frozen(heights)).sum(1)[:, None, None]
    peak, bandwidth = (spread(table * np.ones(count), len(table)) for table in envelope[1:3])
    rates = 0.1 / frozen(ordered)[:, None]
    peak = peak.max(2, keepdims=True)
    return Envelope(
        join([edges, edges[:, -1:] + _TAIL * ordered])[:, None],
        join([(1 + gain) * peak * np.ones(count), gain * peak * np.ones(len(terms))], 2),
        join([xp.maximum(bandwidth, rates[..., :1]), rates], 2),
        function=arrived,
        outline=outline,
    )


def _cubics(envelope: Envelope, cells: int) -> tuple[Array, Array, Complex[Array, "P cells 4"]]:
    """The start and the width of each cell, and there the shape's powers of the fraction of that width."""
    edges = envelope.edges[:, 0]
    segment = np.arange(edges.shape[1] - 1).repeat(cells)
    width = take(edges[:, 1:] - edges[:, :-1], segment) / cells
    first = take(edges, segment) + width * (np.arange(len(segment)) % cells)
    nodes = first[..., None] + width[..., None] * _NODES
    values = envelope_at(envelope, nodes[..., None], segment[None, :, None, None])
    return first, width, dot(values[..., 0], _TO_POWERS)


def _with_cells(envelope: Envelope, outline: Outline) -> Outline:
    """A user's function gets more cells until their cubics also fit it between their nodes."""
    segments = envelope.edges.shape[2] - 1
    cells = max(_FEWEST_CELLS, outline.samples // len(_NODES) // segments)
    while not outline.cells:
        first, width, powers = _cubics(envelope, cells)
        segment = np.arange(segments).repeat(cells)[None, :, None]
        middle = envelope_at(envelope, (first + width / 2)[..., None], segment)[..., 0]
        misfit = (abs(middle - powers @ 0.5 ** np.arange(4)) * width).sum(1)
        fits = bool(np.all(misfit <= _MISFIT * (abs(middle) * width).sum(1)))
        if fits or cells * segments >= _MOST_CELLS:
            return outline._replace(cells=cells, resolved=outline.resolved and fits)
        cells *= 4
    return outline


def around_its_peak(gaussian: Envelope) -> Envelope:
    """In three segments, so that the cells of the middle one follow its sigma, however long the pulse is."""
    xp = namespace(gaussian.centre, gaussian.rate)
    reach = xp.minimum(_SIGMAS / gaussian.rate, gaussian.centre / 2)
    end = gaussian.edges[..., 1:]
    inner = [xp.minimum(gaussian.centre + sign * reach, end) for sign in (-1, 1)]
    return gaussian._replace(edges=join([0 * end, *inner, end], 2))


def _at_starts(powers: Complex[Array, "P cells 4"], z: Float[Array, "P cells terms"]) -> Array:
    """[P, cells + 1, terms]: each w at the start of each cell, by doubling the span that is summed."""
    gained = _gained(powers, 1.0, z)
    span = 1
    kept = namespace(z).exp(-z)
    while span < z.shape[1]:
        gained = gained + kept * join([0 * gained[:, :span], gained[:, :-span]])
        kept = kept * join([1 + 0 * kept[:, :span], kept[:, :-span]])
        span = 2 * span
    return join([0 * gained[:, :1], gained])


def _gained(powers: Complex[Array, "... 4"], x: Array, z: Float[Array, "... terms"]) -> Array:
    """What w gains from 0 in z of its times, while s = Σ powers[m]·x^m reaches this x: Σ m!·s_m·z·φ_(m+1)(−z)."""
    xp = namespace(z)
    small = z < 0.5
    near = xp.where(small, z, 0)
    far = xp.where(small, 1, z)
    # The recursion loses digits for a small z, where it is run backward from Taylor's series.
    downward = [0 * near]
    upward = [-xp.expm1(-far) / far]
    for k in range(16, 0, -1):
        downward.append(1 / math.factorial(k) - near * downward[-1])
    for k in range(1, 4):
        upward.append((1 / math.factorial(k) - upward[-1]) / far)
    parts = (
        (math.factorial(m) * powers[..., m] * x**m)[..., None] * xp.where(small, downward[-1 - m], upward[m])
        for m in range(4)
    )
    return z * sum(parts)
