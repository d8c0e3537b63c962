"""The built-in envelopes s(τ)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.model.signals import Envelope
from jaxboson.numerics import Array, join, namespace, pick


class Place(NamedTuple):
    """A time within a pulse. `width` is a flattop's rise or a Gaussian's sigma."""

    tau: Array
    segment: Array
    duration: Array
    width: Array
    segments: int
    sample: Callable[[Array], Array]


class Shape(NamedTuple):
    value: Callable[[Place], Array]
    slope: Callable[[Place], Array] | None
    """ds/dτ, for DRAG."""
    bandwidth: Callable[[Array, Array, int], Array]
    """In GHz, of the duration, the width and the number of segments."""


def _sine_squared(angle: Array) -> Array:
    return namespace(angle).sin(angle) ** 2


def _ramp_angle(at: Place) -> Array:
    xp = namespace(at.tau, at.segment, at.duration, at.width)
    from_edge = xp.where(at.segment == 0, at.tau, at.duration - at.tau)
    return math.pi / 2 * xp.where(at.segment == 1, 1.0, from_edge / at.width)


def _flattop_slope(at: Place) -> Array:
    angle = _ramp_angle(at)
    return (1 - at.segment) * math.pi / (2 * at.width) * namespace(angle).sin(2 * angle)


def _bell(at: Place, tau: Array) -> Array:
    """g(τ) − 1, which keeps the digits of g(τ) − g(0) when sigma is long."""
    exponent = -(((tau - at.duration / 2) / at.width) ** 2) / 2
    return namespace(exponent).expm1(exponent)


def _spline(at: Place) -> Array:
    u = at.tau * at.segments / at.duration - at.segment
    pieces = ((1 - u) ** 3, (3 * u - 6) * u * u + 4, ((3 - 3 * u) * u + 3) * u + 1, u**3)
    return sum(at.sample(at.segment + j) * piece for j, piece in enumerate(pieces)) / 6


SHAPES = {
    "square": Shape(lambda at: 1 + 0 * at.tau, None, lambda duration, *_: 0 * duration),
    "cosine": Shape(
        lambda at: _sine_squared(math.pi * at.tau / at.duration),
        lambda at: math.pi / at.duration * namespace(at.tau, at.duration).sin(2 * math.pi * at.tau / at.duration),
        lambda duration, *_: 1 / duration,
    ),
    "flattop": Shape(
        lambda at: _sine_squared(_ramp_angle(at)), _flattop_slope, lambda _, rise, __: np.array([0.5, 0, 0.5]) / rise
    ),
    "gaussian": Shape(
        lambda at: 1 - _bell(at, at.tau) / _bell(at, 0.0),
        lambda at: (at.tau - at.duration / 2) / at.width**2 * (1 + _bell(at, at.tau)) / _bell(at, 0.0),
        lambda duration, sigma, _: 0.3 / namespace(duration, sigma).minimum(sigma, duration),
    ),
    "samples": Shape(lambda at: at.sample(at.segment) + 0 * at.tau, None, lambda duration, *_: 0 * duration),
    "spline": Shape(_spline, None, lambda duration, _, segments: 0.15 * segments / duration),
}


def built_in(name: str, duration: Array, width: Array, samples: Array | None, drag: Array | None) -> Envelope:
    """s + i·drag·ds/dτ for G pulses of one shape. Arrays are [P, G], and samples [P, G, n]."""
    shape, length, rise = SHAPES[name], duration[..., None], width[..., None]
    table, peak = np.ones((1, duration.shape[1], 1)), 1 + 0 * length
    if samples is not None:
        margin = np.zeros((1, duration.shape[1], 3 * (name == "spline")))
        table, peak = join([margin, samples, margin], 2), abs(samples).max(2, keepdims=True)
    segments = 3 if name == "flattop" else table.shape[2] - 3 * (name == "spline")
    if name == "flattop":
        edges = join([0 * rise, rise, namespace(length, rise).maximum(length - rise, rise), length], 2)
    else:
        edges = length * (np.arange(segments + 1) / segments)
    bandwidth, flat = shape.bandwidth(length, rise, segments), table.reshape(len(table), -1)

    def value(tau: Array, pulse: Array, segment: Array) -> Array:
        def sample(index: Array) -> Array:
            return pick(flat, pulse * table.shape[2] + index)

        at = Place(tau, segment, pick(duration, pulse), pick(width, pulse), segments, sample)
        return (
            shape.value(at) + 1j * pick(drag, pulse) * shape.slope(at)
            if shape.slope and drag is not None
            else shape.value(at)
        )

    if drag is not None:
        peak = peak * (1 + math.pi * abs(drag[..., None]) * bandwidth)
    return Envelope(value, edges, peak, bandwidth, (width, table))
