"""The functions of time that multiply a model's drives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.numerics import Array, cis, pick


class Outline(NamedTuple):
    """What a plan remembers of a user's function."""

    samples: int
    cuts: tuple[int, ...]
    """The samples at which its pace changes."""
    jumps: int


class Envelope(NamedTuple):
    """G functions s(τ) that are smooth between their E edges, and 0 outside them."""

    value: Callable[[Array, Array, Array], Array]
    """s(τ) of the given members, each by the formula of the given segment."""
    edges: Array
    """[P, G, E], in ns."""
    peak: Array
    """[P, G, 1 or E − 1]: a bound on |s| in each segment."""
    bandwidth: Array
    """[P, G, 1 or E − 1]: how fast s changes there, in GHz. It is 0 only where s is constant."""
    numbers: tuple[Array, ...] = ()
    """Whatever else `value` depends on, with a leading axis of points."""
    outline: Outline | None = None
    """Given for a user's function, which may hide kinks between its edges."""


class Signal(NamedTuple):
    """Σ amplitude · s(t − start) · exp(−2πi·carrier·t) over G pulses, in GHz. Arrays are [P, G]."""

    drive: int
    """Which of the model's drives it multiplies."""
    envelope: Envelope
    start: Array
    amplitude: Array
    carrier: Array | None

    @property
    def edges(self) -> Array:
        return self.start[..., None] + self.envelope.edges

    @property
    def numbers(self) -> list[Array]:
        return [
            self.start,
            self.amplitude,
            *self.envelope[1:4],
            *self.envelope.numbers,
            *[self.carrier] * (self.carrier is not None),
        ]

    @property
    def points(self) -> int:
        return max(map(len, self.numbers))

    def __call__(self, t: Array, pulse: Array, segment: Array) -> Array:
        """These pulses' values at t, each read from inside the given segment."""
        value = pick(self.amplitude, pulse) * self.envelope.value(t - pick(self.start, pulse), pulse, segment)
        return value if self.carrier is None else value * cis(-pick(self.carrier, pulse) * t)


def signal_at(signal: Signal, times: np.ndarray) -> np.ndarray:
    """The first point's whole signal at any times."""
    edges, t = signal.edges[0], times[:, None]
    segment = np.stack([np.searchsorted(row[1:-1], times, side="right") for row in edges], 1)
    values = signal(t[None], np.arange(len(edges))[None, None], segment[None])[0]
    return np.where((edges[:, 0] <= t) & (t <= edges[:, -1]), values, 0).sum(1)
