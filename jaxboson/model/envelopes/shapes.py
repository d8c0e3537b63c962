"""The built-in envelopes s + i·drag·ds/dτ, as tables of weights that the device can evaluate.

Each function takes [P, G, 1] arrays for G pulses, and [P, G, n] samples. `width` is a rise or a sigma.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxboson.model.envelopes.signals import TERMS, Envelope
from jaxboson.numerics import Array, dot, join, namespace

_CUBIC_B_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""Row j holds the powers of x in the j-th of the four splines that overlap in a segment."""


class Numbers(NamedTuple):
    duration: Float[Array, "P G 1"]
    width: Float[Array, "P G 1"]
    drag: Float[Array, "P G 1"]
    samples: Complex[Array, "P G n"]


def _square(given: Numbers) -> Envelope:
    return _samples(given._replace(samples=np.ones((1, 1, 1))))


def _samples(given: Numbers) -> Envelope:
    edges = _even(given.duration, given.samples.shape[2])
    peak = abs(given.samples).max(2, keepdims=True)
    return Envelope(edges, peak, np.zeros((1, 1, 1)), weights=given.samples[..., None])


def _cosine(given: Numbers) -> Envelope:
    rate = 1 / given.duration
    return Envelope(
        _even(given.duration, 1), _peak(given, rate), rate, np.zeros((1, 1, 1)), rate, _sine_squared(given, rate)
    )


def _flattop(given: Numbers) -> Envelope:
    length = given.duration
    rise = given.width
    ramps = np.array([[[1.0, 0, 1]]])
    edges = join([0 * rise, rise, namespace(length, rise).maximum(length - rise, rise), length], 2)
    rate = ramps / 2 / rise
    weights = ramps[..., None] * _sine_squared(given, rate) + (1 - ramps[..., None]) * _term("1", 3)
    return Envelope(edges, _peak(given, rate), rate, length * np.array([[[0.0, 0, 1]]]), rate, weights)


def _gaussian(given: Numbers) -> Envelope:
    length = given.duration
    sigma = given.width
    xp = namespace(given.duration, given.width)
    at_edge = xp.expm1(-((length / sigma) ** 2) / 8)[..., None]
    bandwidth = 0.3 / xp.minimum(sigma, length)
    slope = (given.drag / sigma)[..., None] * (_term("x") + _term("x*bell"))
    weights = _term("1") + (1j * slope - _term("bell")) / at_edge
    return Envelope(_even(length, 1), _peak(given, bandwidth), bandwidth, length / 2, 1 / sigma, weights)


def _spline(given: Numbers) -> Envelope:
    margin = np.zeros((1, given.samples.shape[1], 3))
    return open_spline(given._replace(samples=join([margin, given.samples, margin], 2)))


def open_spline(given: Numbers) -> Envelope:
    """A spline that need not start or end at 0, as noise does not. One sample is a constant."""
    if given.samples.shape[2] == 1:
        return _samples(given)
    padded = given.samples
    segments = given.samples.shape[2] - 3
    edges = _even(given.duration, segments)
    powers = np.array([_term(name, 6).ravel() for name in ("1", "x", "x^2", "x^3")])
    weights = dot(join([padded[:, :, j : j + segments, None] for j in range(4)], 3), _CUBIC_B_SPLINE @ powers)
    rate = segments / given.duration
    return Envelope(edges, abs(given.samples).max(2, keepdims=True), 0.15 * rate, edges[..., :-1], rate, weights)


SHAPES = {
    "square": _square,
    "cosine": _cosine,
    "flattop": _flattop,
    "gaussian": _gaussian,
    "samples": _samples,
    "spline": _spline,
}


def _term(name: str, terms: int = len(TERMS)) -> Float[np.ndarray, "1 1 1 terms"]:
    return np.eye(terms)[TERMS.index(name)][None, None, None]


def _sine_squared(given: Numbers, rate: Array) -> Array:
    """sin²πx with its DRAG term."""
    return (_term("1", 3) - _term("cos", 3)) / 2 + 1j * math.pi * (given.drag * rate)[..., None] * _term("sin", 3)


def _even(duration: Array, segments: int) -> Array:
    return duration * (np.arange(segments + 1) / segments)[None, None]


def _peak(given: Numbers, bandwidth: Array) -> Array:
    return 1 + math.pi * abs(given.drag) * bandwidth
