"""The Fourier transform of a correlation, with a warning wherever its saved times mislead."""

import numpy as np

from jaxboson.errors import warn
from jaxboson.numerics import Array, namespace

_VISIBLE = 0.02
"""Of the highest value."""


def glance(times: Array, in_ns: bool) -> Array:
    """Each time is read again this much later, which tells a line's true frequency from its aliases.

    It is 0.005 of their spacing, and for a network at most 5 ps.
    """
    spacing = (times.max(-1, keepdims=True) - times.min(-1, keepdims=True)) / times.shape[-1]
    return 0.005 * namespace(times).where((spacing > 0) & ((spacing < 1) | (not in_ns)), spacing, 1.0)


def transform(
    delays: np.ndarray, signal: np.ndarray, slopes: np.ndarray | None, frequencies: np.ndarray, in_ns: bool
) -> np.ndarray:
    order = np.argsort(delays, -1)
    delays, signal = (np.take_along_axis(part, order, -1) for part in (delays, signal))
    gap = np.diff(delays).max(-1, keepdims=True)

    def integral(values: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.stack([np.trapezoid(values * np.exp(2j * np.pi * f * t), t) for f in frequencies], -1)

    found = integral(signal, delays)
    if np.any(np.abs(signal[..., -1]) > _VISIBLE * np.abs(signal).max(-1)):
        warn(["the signal has not decayed by the end, so the spectrum rings with false ripples; lengthen duration"])
    if np.ptp(frequencies) * gap.max() > 1:
        warn(["the frequencies span more than 1 over the time step, so the spectrum repeats; save more times"])
    elif slopes is not None:
        # Starting the integral one glance later changes it only at its ends. A line k/dt away turns by 2πk·step/dt.
        step = glance(delays, in_ns)
        now = signal[..., :-1]
        t = delays[..., :-1]
        later = now + step * np.take_along_axis(np.asarray(slopes), order, -1)[..., :-1]
        angular = 2j * np.pi * frequencies
        first = now[..., :1] * np.exp(angular * t[..., :1])
        last = now[..., -1:] * np.exp(angular * t[..., -1:])
        change = integral(later, t + step) - integral(now, t) + step * (first - last)
        ghosts = np.abs(change) * gap / (2 * np.pi * step)
        if np.any(ghosts.max(-1) > _VISIBLE * np.abs(found).max(-1)):
            warn([f"a line from a multiple of 1/dt = {1 / gap.max():.3g} GHz away shows in this band; save more times"])
    return found
