"""The levels of H/EC = 4n² − s⁴·cos φ, with s = (EJ/EC)^¼, as Chebyshev series in s. So they have every derivative."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxboson.numerics import Array, frozen, namespace, numpy_rules, take

LEVELS = 16
LOWEST = 1.0
HIGHEST = 12.0
"""The range of s."""
CHARGE = tuple((k, k + step) for step in (1, 3) for k in range(LEVELS - step))
"""The pairs of levels whose charge element is kept. The next, five levels apart, is 1e-4 of the first."""
MOTION = tuple((k, k + step) for step in (2, 4) for k in range(LEVELS - step))

_PANEL = 1 / 8
_NODES = 10


class Levels(NamedTuple):
    energies: Float[Array, "P levels"]
    """In units of EC, above the bottom of the well."""
    charge: Float[Array, "P pairs"]
    """⟨k|n|l⟩, which is positive between neighbours."""
    motion: Float[Array, "P pairs"]
    """s·⟨k|∂/∂s|l⟩: how the levels turn into each other as s changes."""


@numpy_rules()
def levels_at(s: Float[Array, " P"]) -> Levels:
    xp = namespace(s)
    count = round((HIGHEST - LOWEST) / _PANEL)
    place = xp.clip(xp.floor((frozen(s) - LOWEST) / _PANEL), 0, count - 1).astype(int)
    panels, index = np.unique(place, return_inverse=True) if xp is np else (range(count), place)
    series = take(np.array([_panel(int(k)) for k in panels]), index, 0)
    terms = polynomials(2 * ((s - LOWEST) / _PANEL - place) - 1, _NODES)
    found = sum(series[:, k] * term[:, None] for k, term in enumerate(terms))
    return Levels(*xp.split(found, [LEVELS, LEVELS + len(CHARGE)], 1))


def polynomials(z: Array, count: int) -> list[Array]:
    """Chebyshev's first few."""
    found = [1 + 0 * z, z]
    while len(found) < count:
        found.append(2 * z * found[-1] - found[-2])
    return found[:count]


def in_the_well(s: float) -> int:
    """How many levels lie below the top of the cosine. Those above it depend on the offset charge."""
    return int((levels_at(np.array([s])).energies < 2 * s**4).sum()) if s >= LOWEST else 0


@functools.cache
def _panel(k: int) -> Float[np.ndarray, "nodes columns"]:
    z = chebyshev.chebpts1(_NODES)
    return chebyshev.chebfit(z, np.array([_solved(s) for s in LOWEST + _PANEL * (k + (z + 1) / 2)]), _NODES - 1)


def _solved(s: float) -> np.ndarray:
    """In the charge basis. Even and odd states are found apart, since their levels merge above the well."""
    n = np.arange(16 + int(4 * s))
    cosine = (np.eye(len(n), k=1) + np.eye(len(n), k=-1)) / 2
    cosine[0, 1] = cosine[1, 0] = 0.5**0.5
    energies = np.zeros(LEVELS)
    states = np.zeros((len(n), LEVELS))
    for odd in range(2):
        found = np.linalg.eigh((np.diag(4.0 * n**2) - s**4 * cosine)[odd:, odd:])
        energies[odd::2], states[odd:, odd::2] = (part[..., : LEVELS // 2] for part in found)
    states = states * np.cumprod([1, *np.copysign(1, np.diag(states.T * n @ states, 1))])
    pulled = states.T @ cosine @ states
    pulled[1::2, 1::2] = states[1:, 1::2].T @ cosine[1:, 1:] @ states[1:, 1::2]
    k, l = np.array(MOTION).T
    motion = -4 * s**4 * pulled[k, l] / (energies[l] - energies[k])
    return np.concatenate([energies + s**4, (states.T * n @ states)[*np.array(CHARGE).T], motion])
