"""The Wigner function of one mode's density matrix."""

import math

import numpy as np

from jaxboson.numerics import Array, dot


def wigner(rho: Array, x: np.ndarray, p: np.ndarray) -> Array:
    """[..., p, x] for [..., M, M]. It integrates to the trace over x and p, with α = (x + ip)/√2."""
    from scipy.special import eval_genlaguerre, gammaln, xlogy  # slow to import

    doubled = math.sqrt(2) * (x + 1j * p[:, None]).ravel()
    size, total = abs(doubled) ** 2, 0.0
    for offset in range(rho.shape[-1]):
        m = np.arange(rho.shape[-1] - offset)[:, None]
        logs = (gammaln(m + 1) - gammaln(m + offset + 1) + xlogy(offset, size) - size) / 2
        kernel = (-1.0) ** m * np.exp(logs + 1j * offset * np.angle(doubled)) * eval_genlaguerre(m, offset, size)
        total = total + (2 if offset else 1) * dot(rho.diagonal(offset, -2, -1), kernel).real
    return (total / math.pi).reshape(*rho.shape[:-2], len(p), len(x))  # type: ignore[attr-defined]
