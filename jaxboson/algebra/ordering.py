"""Operator orders: each mode has two elementary operators with [o₂, o₁] = r, and o₁ stands to the left.

They are (p, x) for r = i, and (a†, r·a) for any other r, so r = 1 is normal order. A polynomial in
an order keeps o₁^k o₂^l where a normal-ordered one keeps a†^k a^l.
"""

import cmath
import functools
import math
import numbers

from jaxboson.algebra.monomial import Factor, Monomial
from jaxboson.algebra.polynomial import Polynomial, product, total
from jaxboson.errors import InputError

_ROOT_HALF = math.sqrt(0.5)


def checked(r: complex) -> complex:
    if not isinstance(r, numbers.Complex) or r == 0 or not cmath.isfinite(r):
        raise InputError("r must be a non-zero number: 1 for normal order, 1j for quadrature order")
    return complex(r)


def from_normal(operator: Polynomial, r: complex) -> Polynomial:
    if any(f.transition for monomial in operator.terms for f in monomial):
        raise InputError(
            "proj, a matrix, a mode from energies and the resolved dissipator are not polynomials in a and a†; "
            'use Operator, or dissipator = "linear"'
        )
    if r == 1j:
        return _substitute(operator, (-1j * _ROOT_HALF, _ROOT_HALF), (1j * _ROOT_HALF, _ROOT_HALF), r)
    return operator if r == 1 else _substitute(operator, (1, 0), (0, 1 / r), r)


def to_normal(ordered: Polynomial, r: complex) -> Polynomial:
    if r == 1j:
        return _substitute(ordered, (1j * _ROOT_HALF, -1j * _ROOT_HALF), (_ROOT_HALF, _ROOT_HALF), 1)
    return ordered if r == 1 else _substitute(ordered, (1, 0), (0, r), 1)


def label(monomial: Monomial, r: complex) -> str:
    names = ("adag", "a") if r == 1 else ("p", "x") if r == 1j else ("o1", "o2")
    powers = ((name, f.mode, power) for f in monomial for name, power in zip(names, (f.k, f.l), strict=True))
    return "*".join(f"{name}({mode})" + f"**{power}" * (power > 1) for name, mode, power in powers if power) or "1"


def _substitute(
    polynomial: Polynomial, first: tuple[complex, complex], second: tuple[complex, complex], r: complex
) -> Polynomial:
    """Puts these sums of the new order's (o₁, o₂) in place of the old o₁ and o₂."""
    times = functools.partial(product, r=r)

    @functools.cache
    def image(f: Factor) -> Polynomial:
        pair = ((Factor(f.mode, 1, 0),), (Factor(f.mode, 0, 1),))
        old = [Polynomial({o: c for o, c in zip(pair, weights, strict=True) if c}) for weights in (first, second)]
        return functools.reduce(times, [old[0]] * f.k + [old[1]] * f.l)

    return total(functools.reduce(times, map(image, m), Polynomial({(): c})) for m, c in polynomial.terms.items())
