"""The lines and steps of a user's spectrum. A dense survey finds them, and panels are halved until they follow them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxboson.model import noise as spectra
from jaxboson.model.noise import NODES, WEIGHTS, Noise

_SAMPLES = 2**18
_FIRST_PANELS = 12
_MOST_PANELS = 512
_SMOOTH = 1e-6
"""A polynomial follows a panel if it misses no sample there by more than this share of the largest."""
_NEGLIGIBLE = 1e-12
"""Of the whole variance, or of ln f."""
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * NODES - 1, len(NODES) - 1))


class Features(NamedTuple):
    breaks: Float[np.ndarray, " edges"] = np.zeros(0)
    """Between each two of these frequencies, the spectrum is a polynomial in ln f."""
    unresolved: float = 0.0
    """The share of the variance that may still be wrong, in the panels that no polynomial follows."""


class _Panel(NamedTuple):
    low: float
    high: float
    """In ln f."""
    variance: float
    doubt: float
    """The variance that its polynomial may miss."""


def features_of(noise: Noise) -> Features:
    if noise.spectrum is None:
        return Features()
    lows, highs = spectra.band_of(noise)
    logs = _survey(lows.min(), highs.max())

    def per_log(logs: np.ndarray) -> np.ndarray:
        f = np.exp(logs).clip(lows.min(), highs.max())
        return f * spectra.own_density(noise, f)

    samples = per_log(logs)

    def panel(low: float, high: float) -> _Panel:
        at_nodes = per_log(low + (high - low) * NODES)
        # The halves' nodes probe a panel that has become narrower than the survey's spacing.
        probes = low + (high - low) * np.append(NODES, 1 + NODES) / 2
        within = slice(*np.searchsorted(logs, [low, high]))
        places = np.append(probes, logs[within])
        values = np.append(per_log(probes), samples[within])
        misfits = abs(legendre.legval(2 * (places - low) / (high - low) - 1, _TO_SERIES @ at_nodes) - values)
        is_smooth = misfits.max() <= _SMOOTH * values.max() or high - low < _NEGLIGIBLE
        return _Panel(low, high, (high - low) * (WEIGHTS @ at_nodes), 0 if is_smooth else (high - low) * misfits.mean())

    edges = np.linspace(logs[0], logs[-1], _FIRST_PANELS + 1)
    panels = list(map(panel, edges[:-1], edges[1:]))
    while True:
        worst = max(panels, key=lambda panel: panel.doubt)
        total = sum(panel.variance for panel in panels)
        if worst.doubt <= _NEGLIGIBLE * total or len(panels) == _MOST_PANELS:
            break
        middle = (worst.low + worst.high) / 2
        panels.remove(worst)
        panels += [panel(worst.low, middle), panel(middle, worst.high)]

    doubtful = [panel for panel in panels if panel.doubt > _NEGLIGIBLE * total]
    doubt = sum(panel.doubt for panel in doubtful)
    unresolved = doubt and doubt / max(sum(panel.variance for panel in doubtful), doubt)
    return Features(np.exp(sorted(panel.low for panel in panels)[1:]), unresolved)


def _survey(low: float, high: float) -> np.ndarray:
    """The ln f of even samples, and of all frequencies with three digits, at which people put lines."""
    decades = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    typed = (np.arange(100, 1000) * 10.0 ** (decades[:, None] - 2)).ravel()
    typed = typed[(low < typed) & (typed < high)]
    return np.sort(np.append(np.linspace(math.log(low), math.log(high), _SAMPLES), np.log(typed)))
