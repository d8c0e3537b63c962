"""The Wigner function of one mode's density matrix."""

import math

import numpy as np

from jaxboson.numerics import Array, dot

_VISIBLE = 1e-3


def spoilt(rho: np.ndarray, noise: float) -> list[str]:
    """A warning if the weight w above these levels shows. Its coherences with the rest change W by up to 2√w/π.

    A trace within the `noise` of 1 does not tell w, and the top two levels then stand for it.
    """
    populations = rho.diagonal(0, -2, -1).real
    missing = 1 - populations.sum(-1)
    at_the_top = np.minimum(missing, populations[..., -2:].sum(-1))
    beyond_noise = missing - rho.shape[-1] * noise
    left = np.nanmax(np.maximum(at_the_top, beyond_noise))
    if (error := 2 * math.sqrt(max(left, 0)) / math.pi) <= _VISIBLE:
        return []
    return [
        f"{left:.2g} of the state lies above the levels that were asked for, so the Wigner function may be off by "
        f"{error:.1g}; raise the task's levels"
    ]


def wigner(rho: Array, x: np.ndarray, p: np.ndarray) -> Array:
    """[..., p, x] for [..., M, M]. It integrates to the trace over x and p, with α = (x + ip)/√2."""
    from scipy.special import eval_genlaguerre, gammaln, xlogy  # slow to import

    doubled = math.sqrt(2) * (x + 1j * p[:, None]).ravel()
    size = abs(doubled) ** 2
    total = 0.0
    for offset in range(rho.shape[-1]):
        m = np.arange(rho.shape[-1] - offset)[:, None]
        logs = (gammaln(m + 1) - gammaln(m + offset + 1) + xlogy(offset, size) - size) / 2
        kernel = (-1.0) ** m * np.exp(logs + 1j * offset * np.angle(doubled)) * eval_genlaguerre(m, offset, size)
        total = total + (2 if offset else 1) * dot(rho.diagonal(offset, -2, -1), kernel).real
    return (total / math.pi).reshape(*rho.shape[:-2], len(p), len(x))  # type: ignore[attr-defined]
