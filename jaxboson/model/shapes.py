"""The built-in envelopes s(τ), and the train that stacks pulses of one shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxboson.model.phases import cis
from jaxboson.trees import pytree, static


class Envelope(NamedTuple):
    """One pulse's numbers. `width` is a flattop's rise or a Gaussian's sigma."""

    duration: Array
    width: Array
    samples: Array


class Shape(NamedTuple):
    value: Callable[[Envelope, Array, Array], Array]
    """s(τ), by the formula of a given segment."""
    edges: Callable[[Envelope], Array]
    bandwidth: Callable[[Envelope], Array]
    """In GHz, for each segment or for all."""


def _cosine(e: Envelope, tau: Array, segment: Array) -> Array:
    return (1 - cis(tau / e.duration).real) / 2


def _flattop(e: Envelope, tau: Array, segment: Array) -> Array:
    from_edge = jnp.where(segment == 0, tau, e.duration - tau)
    return jnp.where(segment == 1, 1.0, (1 - cis(from_edge / (2 * e.width)).real) / 2)


def _gaussian(e: Envelope, tau: Array, segment: Array) -> Array:
    # expm1 keeps the digits of g(τ) − g(0) when sigma is long.
    here, end = (jnp.expm1(-(((t - e.duration / 2) / e.width) ** 2) / 2) for t in (tau, 0.0))
    return 1 - here / end


def _spline(e: Envelope, tau: Array, segment: Array) -> Array:
    u = tau * (len(e.samples) + 3) / e.duration - segment
    padded = jnp.pad(e.samples, 3)
    pieces = ((1 - u) ** 3, (3 * u - 6) * u * u + 4, ((3 - 3 * u) * u + 3) * u + 1, u**3)
    return sum((padded[segment + j] * piece for j, piece in enumerate(pieces)), 0 * u) / 6


def _even(e: Envelope, segments: int) -> Array:
    return e.duration * (jnp.arange(segments + 1) / segments)


SHAPES = {
    "square": Shape(lambda e, tau, _: jnp.ones_like(tau), lambda e: _even(e, 1), lambda e: 0 * e.duration),
    "cosine": Shape(_cosine, lambda e: _even(e, 1), lambda e: 1 / e.duration),
    "flattop": Shape(
        _flattop,
        lambda e: jnp.stack([0 * e.width, e.width, jnp.maximum(e.duration - e.width, e.width), e.duration]),
        lambda e: jnp.array([0.5, 0, 0.5]) / e.width,
    ),
    "gaussian": Shape(_gaussian, lambda e: _even(e, 1), lambda e: 0.3 / jnp.minimum(e.width, e.duration)),
    "samples": Shape(
        lambda e, tau, segment: e.samples[segment],
        lambda e: _even(e, len(e.samples)),
        lambda e: 0 * e.duration,
    ),
    "spline": Shape(
        _spline, lambda e: _even(e, len(e.samples) + 3), lambda e: 0.15 * (len(e.samples) + 3) / e.duration
    ),
}


@pytree
class Train:
    """Pulses of one shape as `Signals`: amplitude · (s + i·drag·s′) · exp(−2πi·carrier·t)."""

    shape: str = static()
    envelope: Envelope
    start: Array
    amplitude: Array
    carrier: Array
    drag: Array | None

    smooth = True

    @property
    def edges(self) -> Array:
        return self.start[:, None] + jax.vmap(SHAPES[self.shape].edges)(self.envelope)

    @property
    def bandwidth(self) -> Array:
        widths = jax.vmap(SHAPES[self.shape].bandwidth)(self.envelope).reshape(len(self.start), -1)
        return jnp.broadcast_to(widths, self.edges[:, 1:].shape)

    @property
    def peak(self) -> Array:
        peak = jnp.abs(self.amplitude) * jnp.abs(self.envelope.samples).max(1)
        if self.drag is None:
            return peak
        return peak * (1 + math.pi * jnp.abs(self.drag) * self.bandwidth.max(1))

    def __call__(self, t: Array, segment: Array) -> Array:
        def envelope(tau: Array) -> Array:
            return jax.vmap(SHAPES[self.shape].value)(self.envelope, tau, segment)

        tau = t - self.start
        if self.drag is None:
            value = envelope(tau)
        else:
            value, slope = jax.jvp(envelope, (tau,), (jnp.ones_like(tau),))
            value = value + 1j * self.drag * slope
        return self.amplitude * value * cis(-self.carrier * t)
