"""A transmon as a circuit: H/h = 4·EC·n² − EJ(Φ)·cos φ, with EJ(Φ) = EJ·√(cos²πΦ + d²·sin²πΦ)."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxboson.algebra.monomial import Factor
from jaxboson.errors import InputError
from jaxboson.model import checks, mathieu
from jaxboson.model.terms import Sum
from jaxboson.numerics import Array, namespace, numpy_rules, stack
from jaxboson.trees import Number, is_traced

KEYS = ("ej", "ec", "asymmetry", "flux")


def checked(mode: Any, at: str) -> dict[str, Number]:
    for key in (key for key in KEYS[:2] if getattr(mode, key) is None):
        raise InputError(f"{at}.{key} is missing; a circuit needs both ej and ec")
    found = {key: checks.frequency(getattr(mode, key), f"{at}.{key}", positive=True) for key in KEYS[:2]}
    found |= {key: checks.real(getattr(mode, key), f"{at}.{key}") for key in KEYS[2:] if getattr(mode, key) is not None}
    if not is_traced(asymmetry := found.get("asymmetry", 0)) and np.max(np.abs(asymmetry)) > 1:
        raise InputError(f"{at}.asymmetry is (EJ₁ − EJ₂)/(EJ₁ + EJ₂), and so at most 1; give 30 % as 0.3")
    return found


def require_room(mode: Any, s: np.ndarray, where: str) -> None:
    """Refuses these values of (EJ/EC)^¼ unless the well holds the mode's levels."""
    if np.max(s) > mathieu.HIGHEST:
        raise InputError(f"{mode.name}: ej/ec is {np.max(s) ** 4:.3g}, past the limit of 20,000; check their units")
    if (room := mathieu.in_the_well(float(np.min(s)))) < (mode.levels or 2):
        fewer = f"keep {room} levels, or " * (room >= 2)
        raise InputError(
            f"{mode.name}: EJ/EC is {np.min(s) ** 4:.3g} {where}, too small for {mode.levels or 2} levels to lie "
            f"within the well; {fewer}raise ej or asymmetry, or stay further from half a flux quantum"
        )


@numpy_rules()
def depth(mode: Any, added: Array = None) -> Float[Array, "P ..."]:
    """s = (EJ(Φ)/EC)^¼ at the idle flux, or with these [P, ...] fluxes added."""
    ratio, d, angle = _squid(mode, added)
    return ratio**0.25 * (d**2 + (1 - d**2) * namespace(angle).cos(angle) ** 2) ** 0.125


def log_slope(mode: Any, added: Array) -> Float[Array, "P ..."]:
    """∂ ln s/∂Φ"""
    _, d, angle = _squid(mode, added)
    xp = namespace(angle)
    return -math.pi / 8 * (1 - d**2) * xp.sin(2 * angle) / (d**2 + (1 - d**2) * xp.cos(angle) ** 2)


def _squid(mode: Any, added: Array) -> tuple[Array, Array, Array]:
    given = [getattr(mode, key) for key in KEYS]
    ej, ec, d, flux = (stack([0.0 if v is None else v]).reshape(-1, *[1] * (np.ndim(added) - 1)) for v in given)
    return ej / ec, d, math.pi * (flux if added is None else flux + added)


def idle(mode: Any) -> mathieu.Levels:
    return mathieu.levels_at(depth(mode))


@numpy_rules()
def energies(mode: Any) -> Float[Array, "P levels"]:
    """Above the ground state, in GHz."""
    found = idle(mode).energies
    return stack([mode.ec]) * (found - found[:, :1])


def lowering(name: str, charge: Float[Array, "P pairs"], levels: int | None) -> Sum:
    """The operator with these elements. With no levels, a and a³ stand for all of them."""
    charge = charge[0] if len(charge) == 1 else charge.T
    if levels is None:
        return {(Factor(name, 0, 1),): charge[0], (Factor(name, 0, 3),): charge[mathieu.LEVELS - 1] / 6**0.5}
    return {(Factor(name, k, l, True),): charge[j] for j, (k, l) in enumerate(mathieu.CHARGE) if l < levels}


def charge_matrix(mode: Any) -> tuple[tuple[float, ...], ...]:
    """Its upper triangle at the idle flux. Where that is not one known matrix, its elements are infinite."""
    charge = idle(mode).charge
    matrix = np.zeros((mathieu.LEVELS,) * 2)
    matrix[*np.array(mathieu.CHARGE).T] = charge[0] if namespace(charge) is np and len(charge) == 1 else math.inf
    return tuple(map(tuple, matrix.tolist()))


def from_spectrum(frequency: float, anharmonicity: float) -> tuple[float, float]:
    """The EJ(Φ) and EC that have these."""
    from scipy.optimize import brentq  # slow to import

    def lowest(s: float) -> np.ndarray:
        return np.diff(mathieu.levels_at(np.array([s])).energies[0, :3])

    def excess(s: float) -> float:
        return lowest(s)[1] / lowest(s)[0] - 1 - anharmonicity / frequency

    first = 18**0.25  # below it the anharmonicity shrinks again
    if not excess(first) < 0 < excess(mathieu.HIGHEST):
        raise InputError(
            f"no transmon has the anharmonicity {anharmonicity:g} GHz at {frequency:g} GHz; it must be negative, and "
            "from 0.3 % to 11 % of the frequency"
        )
    s = brentq(excess, first, mathieu.HIGHEST, xtol=1e-14)
    ec = float(frequency / lowest(s)[0])
    return ec * s**4, ec
