"""Samples a user's function of time densely enough to see all that it does."""

import math
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Inexact

from jaxboson.model.envelopes.functions import Coefficient, sampler
from jaxboson.numerics import Array, spread

_SAMPLES = 2**15, 2**21
"""The fewest and the most in a window. A narrower feature can go unseen."""
_SPACING = 0.25
"""In ns, where times are in ns."""
_SEEN = 1024
"""In other units, nothing says how short a pulse may be. A function must then be at work in so many samples."""


class Survey(NamedTuple):
    values: Inexact[np.ndarray, "P samples+1"]
    resolved: bool
    """Whether they follow the function, which is so unless it would take more than the most."""


def survey(function: Partial, length: Float[np.ndarray, "P 1"]) -> Survey:
    spacing = function.func.spacing if isinstance(function.func, Coefficient) else _SPACING
    wanted = length.max() / spacing
    count = first_count(length.max(), spacing)
    while True:
        values = sampler(function)(sample_times(length, count))
        aliased = _aliased(function, length, values)
        unseen = spacing == math.inf and not len(table_edges(function)) and _at_work(values) < _SEEN
        if count == _SAMPLES[1] or not (aliased or unseen):
            promised = isinstance(function.func, Coefficient) and wanted > count
            return Survey(values, not (aliased or promised))
        count = min(8 * count, _SAMPLES[1])


def first_count(length: float, spacing: float) -> int:
    return 2 ** math.ceil(math.log2(np.clip(length / spacing, *_SAMPLES)))


def inset(length: Array) -> float:
    """The share of a window by which a jump is read from beside it."""
    return 8 * np.finfo(length.dtype).eps


def sample_times(length: Float[Array, "P 1"], count: int) -> Float[Array, "P samples+1"]:
    """The ends are read from just inside, where a window's own jump does not show."""
    return length * (np.arange(count + 1) / count).clip(inset(length), 1 - inset(length))


def table_edges(function: Partial) -> Float[np.ndarray, " edges"]:
    return function.func.edges if isinstance(function.func, Coefficient) else np.zeros(0)


def holds_edge(function: Partial, taus: Float[Array, "P samples+1"]) -> Bool[Array, "P samples"]:
    """Whether each gap between samples holds an edge of the function's table."""
    if not len(edges := table_edges(function)):
        return np.zeros((1, taus.shape[1] - 1), bool)
    margin = 1e-6 * (taus[:, 2:3] - taus[:, 1:2])
    return np.searchsorted(edges, taus[:, 1:] + margin) > np.searchsorted(edges, taus[:, :-1] - margin)


def _at_work(values: np.ndarray) -> int:
    """How many samples lie off the function's resting value."""
    some = values[:, :: values.shape[1] // _SEEN]
    resting = np.median(some.real, 1) + (1j * np.median(some.imag, 1) if np.iscomplexobj(some) else 0)
    off = abs(values - resting[:, None])
    return int((off > 1e-3 * off.max(1, keepdims=True)).sum(1).max())


def _aliased(function: Partial, length: np.ndarray, values: np.ndarray) -> bool:
    """Whether the function strays from its samples at irregular times between them, as a carrier would."""
    count = values.shape[1] - 1
    gaps = abs(np.diff(values))
    k = np.arange(1, count - 1, 7)
    between = sampler(function)(length * (k + np.random.default_rng(0).uniform(0.1, 0.9, len(k))) / count)
    stray = (abs(between - values[:, k]) + abs(between - values[:, k + 1]) - gaps[:, k]) / 2
    stray = stray * ~spread(holds_edge(function, sample_times(length, count))[:, k], len(stray))
    nearby = np.maximum.reduce([gaps[:, k - 1], gaps[:, k], gaps[:, k + 1]])
    swing, peak = (abs(values - origin).max(1, keepdims=True) for origin in (values[:, :1], 0))
    return bool((stray > np.minimum(nearby, swing / 10) + 1e-6 * peak).any())
