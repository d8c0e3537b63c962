"""Where a user's function is a pure sinusoid, as a carrier under a flat top is. Prony's method finds that."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

_BLOCKS = 1024
_FEWEST_PERIODS = 16
_ROUNDINGS = 32
"""A value may be off by so many roundings of its phase."""


class Sinusoid(NamedTuple):
    first: int
    last: int
    """The samples between which it lasts."""
    frequency: Float[np.ndarray, "P 1"]


def sinusoids(
    sample: Callable[[np.ndarray], np.ndarray], taus: Float[np.ndarray, "P n+1"], values: Inexact[np.ndarray, "P n+1"]
) -> list[Sinusoid]:
    """Those that every point has, each with a frequency of its own. A constant may be added to them."""
    # The gaps g of a wave that turns by θ from sample to sample have the second differences −4·sin²(θ/2)·g.
    gaps = np.diff(values).reshape(len(values), _BLOCKS, -1)
    width = gaps.shape[2]
    inner = gaps[..., 1:-1]
    bends = np.diff(gaps, 2)
    weights = (abs(inner) ** 2).sum(2)
    factors = -(inner.conj() * bends).real.sum(2) / weights.clip(1e-300)
    turns = 2 * np.arcsin(np.sqrt(factors.clip(0, 4)) / 2)
    radians = turns.max(1, keepdims=True) * gaps[0].size
    rounding = _ROUNDINGS * np.finfo(weights.dtype).eps * (1 + radians) * abs(values).max(1, keepdims=True)
    is_pure = (abs(bends + factors[..., None] * inner).max(2) <= rounding) & (abs(inner).max(2) > 1e3 * rounding)

    found = []
    ends = np.flatnonzero(np.diff(is_pure.all(0), prepend=False, append=False))
    for low, high in ends.reshape(-1, 2).tolist():
        turn = np.average(turns[:, low:high], 1, weights[:, low:high], keepdims=True)
        if turn.min() * width * (high - low) < 2 * math.pi * _FEWEST_PERIODS:
            continue
        checked = slice(low * width, high * width + 1, width)
        spacing = taus[:, 2:3] - taus[:, 1:2]
        period = _refined(sample, taus[:, checked], 2 * math.pi * spacing / turn)
        start = taus[:, checked][:, :1]
        in_first_period = start + (taus[:, checked] - start) % period
        if (abs(sample(in_first_period) - values[:, checked]) <= rounding).all():
            found.append(Sinusoid(low * width, high * width, 1 / period))
    return found


def _refined(
    sample: Callable[[np.ndarray], np.ndarray], times: Float[np.ndarray, "P n"], period: Float[np.ndarray, "P 1"]
) -> Float[np.ndarray, "P 1"]:
    """By one step of Newton's method, so that the last whole period among these times repeats the first."""
    count = np.floor((times[:, -1:] - times[:, :1]) / period) - 1
    first = times[:, :1] + period * np.linspace(0.1, 0.9, 9)
    nudge = 1e-4 * period
    slope = (sample(first + nudge) - sample(first - nudge)) / (2 * nudge)
    miss = sample(first + count * period) - sample(first)
    delay = (slope.conj() * miss).real.sum(1, keepdims=True) / (abs(slope) ** 2).sum(1, keepdims=True)
    return period - delay / count
