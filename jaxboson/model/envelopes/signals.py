"""The functions of time that multiply a model's drives."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxboson.numerics import Array, cis, namespace, pick

TERMS = ("1", "cos", "sin", "x", "x^2", "x^3", "bell", "x*bell")
"""Between two edges, every built-in shape is a weighted sum of these functions of x. See `series`."""


class Outline(NamedTuple):
    """What a plan remembers of a user's function."""

    samples: int
    cuts: tuple[int, ...]
    """The samples at which its bandwidth changes."""
    jumps: int
    resolved: bool = True
    smooth: bool = False
    """Whether its samples rule out any jump or kink, as far as its third derivative."""
    cells: int = 0
    """In so many parts of each segment it is a cubic, as far as a line needs. It is 0 where there is no line."""


class Envelope(NamedTuple):
    """G functions s(τ), each smooth within its segments and 0 outside them. An axis of 1 serves all segments.

    In a segment, s = series(weights, (τ − centre)·rate). A user's `function` multiplies that.
    """

    edges: Float[Array, "P G segments+1"]
    peak: Float[Array, "P G segments"]
    """A bound on |s|."""
    bandwidth: Float[Array, "P G segments"]
    """How fast s changes, in GHz. It is 0 only where s is constant."""
    centre: Float[Array, "P G segments"] = np.zeros((1, 1, 1))
    rate: Float[Array, "P G segments"] = np.zeros((1, 1, 1))
    weights: Complex[Array, "P G segments terms"] = np.ones((1, 1, 1, 1))
    function: Callable[[Array, Array], Array] | None = None
    """Of τ and of the segment from inside which it is read."""
    outline: Outline | None = None
    frequency: Float[Array, "P G segments"] = np.zeros((1, 1, 1))
    """Of the function where it is known to be a sinusoid, and otherwise 0."""


class Following(NamedTuple):
    """A factor that is a function of other drives' values, and is 0 while those are off."""

    drives: tuple[int, ...]
    function: Callable[[Any], Array]
    """Of the timeline's `Sources`."""


class Signal(NamedTuple):
    """Σ amplitude · s(t − start) · exp(−2πi·carrier·t) over G pulses, in GHz."""

    drive: int
    """Which of the model's drives it multiplies."""
    envelope: Envelope
    start: Float[Array, "P G"]
    amplitude: Complex[Array, "P G"]
    carrier: Float[Array, "P G"] | None
    follows: tuple[Following, ...] = ()
    """It is multiplied by these."""

    @property
    def edges(self) -> Float[Array, "P G segments+1"]:
        return self.start[..., None] + self.envelope.edges


def series(weights: Iterable[Array], x: Array, cis: Callable[[Array], Array] = cis) -> Array:
    """The sum over as many of the `TERMS` as there are weights, with cos 2πx, sin 2πx and bell = exp(−x²/2) − 1."""
    first, *others = weights
    if not others:
        return first
    turn = functools.cache(lambda: cis(x))
    # The bell is kept apart from its 1, which saves the digits of a Gaussian whose sigma is long.
    bell = functools.cache(lambda: namespace(x).expm1(-x * x / 2))
    terms: Any = (
        lambda: turn().real,
        lambda: turn().imag,
        lambda: x,
        lambda: x * x,
        lambda: x * x * x,
        bell,
        lambda: x * bell(),
    )
    used = ((w, term) for w, term in zip(others, terms, strict=False) if namespace(w) is not np or w.any())
    return sum((weight * term().astype(weight.dtype) for weight, term in used), first)


def in_segment(table: Array, pulse: Array, segment: Array) -> Array:
    """Each point's entries of a [P, G, segments, ...] table."""
    pulses, segments = table.shape[1:3]
    place = pulse * (segments if pulses > 1 else 0) + segment * int(segments > 1)
    return pick(table.reshape(len(table), pulses * segments, *table.shape[3:]), place)


def envelope_at(envelope: Envelope, tau: Float[Array, "P ... G"], segment: Array) -> Array:
    """As each is read from inside this segment."""
    centre, rate, weights = (in_segment(table, np.arange(tau.shape[-1]), segment) for table in envelope[3:6])
    values = series(namespace(weights).moveaxis(weights, -1, 0), (tau - centre) * rate) + 0 * tau
    return values * envelope.function(tau, segment) if envelope.function else values


def signal_at(signal: Signal, times: np.ndarray) -> np.ndarray:
    """The first point's whole signal at any times."""
    edges = signal.edges[0]
    t = times[None, :, None]
    segment = np.stack([np.searchsorted(row[1:-1], times, side="right") for row in edges], 1)[None]
    values = signal.amplitude[:, None] * envelope_at(signal.envelope, t - signal.start[:, None], segment)
    if signal.carrier is not None:
        values = values * cis(-signal.carrier[:, None] * t)
    return np.where((edges[:, 0] <= t) & (t <= edges[:, -1]), values, 0)[0].sum(1)
