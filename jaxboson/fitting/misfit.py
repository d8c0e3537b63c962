"""Whether a fit's residuals are noise."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special only when it is used

from jaxboson.fitting.instrument import Curve
from jaxboson.fitting.residuals import Residuals

_UNLIKELY = 1e-5
"""Noise is seldom quite even, so a pattern must be rarer than is usually asked."""
_MOST_LAGS = 10
_ROWS_PER_LAG = 4
_SOLVERS_OWN = 3
"""Residuals below so many tolerances may be the solver's error, which is no noise."""


class Misfit(NamedTuple):
    curve: Curve
    has_a_pattern: bool
    unexplained: float
    """The share of the data's variance that is left in the residuals, beyond any given sigma."""

    @property
    def explains_little(self) -> bool:
        """Where no sigma says how large the noise is, a fit must explain at least half."""
        return self.unexplained > 0.5


def misfits(residuals: Residuals, x: np.ndarray, differences: np.ndarray) -> list[Misfit]:
    found = []
    own = zip(residuals.curves, residuals.by_curve(differences), residuals.sigmas, residuals.gains(x), strict=True)
    for curve, part, sigma, gain in own:
        if np.mean((part * sigma) ** 2) ** 0.5 <= _SOLVERS_OWN * gain * residuals.jobs[curve.job].settings.tolerance:
            continue
        settings = [column[curve.read] for column in residuals.models[curve.job].rows.settings.values()]
        # On a map, neighbours lie along each axis in turn.
        orders = [np.lexsort(settings[k:] + settings[:k]) for k in range(len(settings))]
        chance = min((_ljung_box(part[order]) for order in orders), default=1.0)

        mean = np.average(curve.values, weights=np.ones(len(part)) / sigma**2)
        variance = np.mean(((curve.values - mean) / sigma) ** 2)
        of_noise = 0 if curve.sigma is None else 1 + 3 * (2 / len(part)) ** 0.5
        unexplained = (np.mean(part**2) - of_noise) / variance if variance else 0.0
        found.append(Misfit(curve, chance < _UNLIKELY, float(unexplained)))
    return found


def _ljung_box(series: np.ndarray) -> float:
    """The chance that white noise of mean 0 is as correlated with itself, over the first few lags."""
    count = len(series)
    lags = np.arange(1, min(_MOST_LAGS, count // _ROWS_PER_LAG) + 1)
    if not len(lags):
        return 1.0
    products = [series[lag:] @ series[:-lag] for lag in lags.tolist()]
    correlations = np.array(products) / (series @ series)
    return float(scipy.special.chdtrc(len(lags), count * (count + 2) * (correlations**2 / (count - lags)).sum()))
