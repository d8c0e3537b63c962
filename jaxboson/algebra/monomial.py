"""Ordered monomials, and the commutation rule that multiplies them."""

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias


class Factor(NamedTuple):
    """One mode's share of a monomial: a†^k a^l, or |k⟩⟨l| if it is a transition."""

    mode: str
    k: int
    l: int
    transition: bool = False


Monomial: TypeAlias = tuple[Factor, ...]
"""At most one factor per mode, sorted by the mode's name. The empty one is the identity."""


def adjoint(monomial: Monomial) -> Monomial:
    return tuple(f._replace(k=f.l, l=f.k) for f in monomial)


def degree(monomial: Monomial) -> int:
    return sum(f.k + f.l for f in monomial if not f.transition)


def shift(monomial: Monomial) -> tuple[tuple[str, int], ...]:
    """The change that the monomial makes to each mode's level. Empty if it is diagonal."""
    return tuple((f.mode, f.k - f.l) for f in monomial if f.k != f.l)


def gain(monomial: Monomial) -> int:
    """The excitations that the monomial adds."""
    return sum(f.k - f.l for f in monomial)


def multiply(left: Monomial, right: Monomial, r: complex = 1) -> list[tuple[Monomial, complex]]:
    """The product as ordered monomials, for elementary operators with [o₂, o₁] = r."""
    factors = {f.mode: f for f in left}
    shared = []
    for f in right:
        if f.mode in factors:
            shared.append(_multiply_factors(factors.pop(f.mode), f, r))
        else:
            factors[f.mode] = f
    return [
        (
            tuple(sorted([*factors.values(), *(f for f, _ in choice if f.k or f.l or f.transition)])),
            math.prod(weight for _, weight in choice),
        )
        for choice in itertools.product(*shared)
    ]


@functools.lru_cache(maxsize=65536)
def _multiply_factors(f: Factor, g: Factor, r: complex) -> tuple[tuple[Factor, complex], ...]:
    if f.transition and g.transition:
        return ((f._replace(l=g.l), 1),) if f.l == g.k else ()
    if g.transition:
        rest = g.k - f.l
        if rest < 0:
            return ()
        return ((g._replace(k=rest + f.k), math.sqrt(math.perm(g.k, f.l) * math.perm(rest + f.k, f.k))),)
    if f.transition:
        mirrored = _multiply_factors(*adjoint((g, f)), r)
        return tuple((adjoint((h,))[0], weight) for h, weight in mirrored)
    return tuple(
        (Factor(f.mode, f.k + g.k - j, f.l + g.l - j), float(math.comb(f.l, j) * math.perm(g.k, j)) * r**j)
        for j in range(min(f.l, g.k) + 1)
    )
