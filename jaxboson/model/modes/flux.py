"""A circuit under flux, in the levels of the moment.

Over the range that the flux covers, every energy and matrix element is a short Chebyshev series in s = (EJ(Φ)/EC)^¼.
Each of its terms is one more drive: a constant operator, times the control T_r(s(t)) − T_r(s(idle)). The levels also
turn into each other, which adds −i·ṡ·⟨k|∂/∂s|l⟩ to H.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxboson.algebra.monomial import Factor
from jaxboson.model.modes import circuit, mathieu
from jaxboson.model.modes.mode import Swing, Tuned
from jaxboson.model.terms import Sum
from jaxboson.numerics import Array, namespace

MOST_TERMS = 16


class Fluxes(NamedTuple):
    """The drives that hold the flux on a mode, if there are any."""

    pulses: int | None
    noise: int | None


@functools.lru_cache(maxsize=256)
def series(low: float, high: float) -> mathieu.Levels:
    """Each table's Chebyshev coefficients over this range of s, in place of its points."""
    z = chebyshev.chebpts1(MOST_TERMS + 8)
    found = mathieu.levels_at(low + (high - low) * (z + 1) / 2)
    found = found._replace(energies=found.energies - found.energies[:, :1])
    return mathieu.Levels(*(chebyshev.chebfit(z, table, len(z) - 1) for table in found))


def energy_operator(mode: Tuned, rank: int, levels: int | None) -> Sum:
    """With no levels, n stands for all of them."""
    energies = series(*mode.swing[:2]).energies[rank]
    if levels is None:
        return {(Factor(mode.name, 1, 1),): mode.ec * energies[1]}
    return {(Factor(mode.name, k, k, True),): mode.ec * energies[k] for k in range(1, levels)}


def charge_operator(mode: Tuned, rank: int, levels: int | None) -> Sum:
    charge = series(*mode.swing[:2]).charge[rank] / circuit.idle(mode).charge[:, :1]
    return circuit.lowering(mode.name, charge, levels)


def motion_operator(mode: Tuned, rank: int, levels: int | None) -> Sum:
    """Its upper triangle."""
    motion = series(*mode.swing[:2]).motion[rank]
    if levels is None:
        return {(Factor(mode.name, 0, 2),): motion[0] / 2**0.5}
    return {(Factor(mode.name, k, l, True),): motion[j] for j, (k, l) in enumerate(mathieu.MOTION) if l < levels}


def change(mode: Tuned, fluxes: Fluxes, rank: int) -> Callable[[Any], Array]:
    """The control of an energy's or a charge's term, as a function of the timeline's `Sources`."""

    def control(sources: Any) -> Array:
        def terms() -> list[Array]:
            added = sources.total(*fluxes)
            now, idle = (_polynomials(mode.swing, circuit.depth(mode, flux)) for flux in (added, 0 * added[:1, :1, :1]))
            # Beyond its range a series means nothing, which a plan must not hide.
            spoilt = namespace(now[1]).where(abs(now[1]) <= 1.001, 0, np.nan)
            return [one - other + spoilt for one, other in zip(now, idle, strict=True)]

        return sources.shared((mode.name, "change"), terms)[rank]

    return control


def speed(mode: Tuned, fluxes: Fluxes, rank: int) -> Callable[[Any], Array]:
    """The control of a term of the levels' motion: ṡ/s·T_r/2π. Noise is too slow to count."""

    def control(sources: Any) -> Array:
        def terms() -> list[Array]:
            added = sources.total(fluxes.pulses)
            rate = circuit.log_slope(mode, added) * sources.slope(fluxes.pulses) / (2 * math.pi)
            return [rate * term for term in _polynomials(mode.swing, circuit.depth(mode, added))]

        return sources.shared((mode.name, "speed"), terms)[rank]

    return control


def _polynomials(swing: Swing, s: Array) -> list[Array]:
    z = (2 * s - swing.low - swing.high) / (swing.high - swing.low)
    return mathieu.polynomials(z, 1 + max(swing.energies, swing.charges))
