"""Operators as normal-ordered polynomials over named modes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Factor, Monomial
from jaxboson.errors import InputError
from jaxboson.trees import Number, is_traced

MAX_DEGREE = 64
MAX_LEVEL = 10_000
MAX_WORK = 400_000
"""The most monomials that one product, or one expression, may expand into."""


@jax.tree_util.register_pytree_node_class
class Polynomial:
    """An operator, kept as a sum of products in normal order, where each a† stands to the left of each a.

    Build one from `a`, `adag`, `n`, `x`, `p` and `proj` with `+`, `-`, `*`, `/`, `**` and `dag()`, or from text with
    `parse`. It needs no number of levels. To JAX it is a pytree of its coefficients.

    Args:
        terms: Leave it out, for the operator 0.

    Examples:
        >>> jb.a("q") * jb.adag("q")
        1 + n(q)
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a polynomial is a polynomial

    spelling: tuple[Any, ...] = ()
    """How it was made, before normal ordering: "+", "*" or "†", and the parts."""

    def __init__(self, terms: Mapping[Monomial, Number] | None = None) -> None:
        self.terms: dict[Monomial, Number] = dict(sorted((terms or {}).items(), key=lambda term: term[0]))

    def tree_flatten(self) -> tuple[list[Number], tuple[Monomial, ...]]:
        return list(self.terms.values()), tuple(self.terms)

    @classmethod
    def tree_unflatten(cls, monomials: tuple[Monomial, ...], coefficients: Iterable[Number]) -> Polynomial:
        return cls(dict(zip(monomials, coefficients, strict=True)))

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the modes that it acts on, sorted."""
        return tuple(sorted({f.mode for monomial in self.terms for f in monomial} - {""}))

    @property
    def degree(self) -> int:
        """The most ladder operators in any one term."""
        return max(map(mono.degree, self.terms), default=0)

    def dag(self) -> Polynomial:
        """The adjoint."""
        return _spelt(Polynomial({mono.adjoint(m): c.conjugate() for m, c in self.terms.items()}), "†", self)

    def __add__(self, other: Any) -> Polynomial:
        return total([self, _promote(other)])

    __radd__ = __add__

    def __neg__(self) -> Polynomial:
        return self * -1

    def __sub__(self, other: Any) -> Polynomial:
        return self + -_promote(other)

    def __rsub__(self, other: Any) -> Polynomial:
        return -self + other

    def __mul__(self, other: Any) -> Polynomial:
        return product(self, _promote(other))

    def __rmul__(self, other: Any) -> Polynomial:
        return product(_promote(other), self)

    def __truediv__(self, number: Number) -> Polynomial:
        return self * (1 / number)

    def __pow__(self, power: int) -> Polynomial:
        result = _promote(1)
        for _ in range(checked_power(power)):
            result = result * self
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(tuple((m, complex(c)) for m, c in self.terms.items()))

    def __str__(self) -> str:
        return format_terms(self, digits=6)

    __repr__ = __str__


def a(mode: str) -> Polynomial:
    """The annihilation operator of a mode, with a|k⟩ = √k |k − 1⟩.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.a("q") * jb.adag("q") - jb.adag("q") * jb.a("q")
        1
    """
    return _single(mode, 0, 1)


def adag(mode: str) -> Polynomial:
    """The creation operator of a mode, with a†|k⟩ = √(k + 1) |k + 1⟩.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.adag("q") == jb.a("q").dag()
        True
    """
    return _single(mode, 1, 0)


def n(mode: str) -> Polynomial:
    """The number operator a†a of a mode.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.n("q") == jb.adag("q") * jb.a("q")
        True
    """
    return _single(mode, 1, 1)


def x(mode: str) -> Polynomial:
    """The quadrature (a + a†)/√2 of a mode.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.x("r") ** 2 + jb.p("r") ** 2
        1 + 2*n(r)
    """
    return (a(mode) + adag(mode)) * math.sqrt(0.5)


def p(mode: str) -> Polynomial:
    """The quadrature i(a† − a)/√2 of a mode.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.x("r") * jb.p("r") - jb.p("r") * jb.x("r")
        1j
    """
    return (adag(mode) - a(mode)) * (1j * math.sqrt(0.5))


def proj(mode: str, level: int, source: int | None = None) -> Polynomial:
    """The projector |level⟩⟨level| of one mode, or with `source` the transition |level⟩⟨source|.

    Args:
        mode: The mode's name.
        level: A level, counted from 0. The projector's mean is that level's population.
        source: The level that a transition starts from.

    Examples:
        >>> jb.proj("q", 2, 1) * jb.proj("q", 1, 2)
        proj(q, 2)
    """
    source = level if source is None else source
    if not all(isinstance(k, numbers.Integral) and 0 <= int(k) <= MAX_LEVEL for k in (level, source)):
        raise InputError(f"proj needs a whole level from 0 to {MAX_LEVEL}")
    return _single(mode, int(level), int(source), transition=True)


def sx(mode: str) -> Polynomial:
    """The Pauli matrix X = |0⟩⟨1| + |1⟩⟨0| of a mode. It is 0 on the higher levels.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.sx("q") ** 2
        proj(q, 0) + proj(q, 1)
    """
    return proj(mode, 0, 1) + proj(mode, 1, 0)


def sy(mode: str) -> Polynomial:
    """The Pauli matrix Y = i|1⟩⟨0| − i|0⟩⟨1| of a mode. It is 0 on the higher levels.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.sx("q") * jb.sy("q") == 1j * jb.sz("q")
        True
    """
    return 1j * (proj(mode, 1, 0) - proj(mode, 0, 1))


def sz(mode: str) -> Polynomial:
    """The Pauli matrix Z = |0⟩⟨0| − |1⟩⟨1| of a mode. It is 0 on the higher levels.

    Args:
        mode: The mode's name.

    Examples:
        >>> jb.sz("q")
        proj(q, 0) - proj(q, 1)
    """
    return proj(mode, 0) - proj(mode, 1)


def total(parts: Iterable[Polynomial]) -> Polynomial:
    """The sum of many polynomials, in time linear in their terms."""
    parts = list(parts)
    written = (inner for part in parts for inner in (part.spelling[1:] if part.spelling[:1] == ("+",) else (part,)))
    return _spelt(collect(term for part in parts for term in part.terms.items()), "+", *written)


def collect(terms: Iterable[tuple[Monomial, Number]]) -> Polynomial:
    """Adds up like terms. Only those that cancel are dropped: a zero coefficient keeps its place."""
    sums: dict[Monomial, Number] = {}
    for monomial, coefficient in terms:
        if monomial not in sums:
            sums[monomial] = coefficient
            continue
        sums[monomial] = both = sums[monomial] + coefficient
        if isinstance(both, complex | float | int) and abs(both) < 1e-15 * abs(coefficient):
            del sums[monomial]
    return Polynomial(sums)


def product(left: Polynomial, right: Polynomial, r: complex = 1) -> Polynomial:
    """The ordered product, for elementary operators with [o₂, o₁] = r."""
    if left.degree + right.degree > MAX_DEGREE:
        raise InputError(f"an operator's degree is limited to {MAX_DEGREE}; use lower powers")
    check_work(work(left, right))
    found = collect(
        (monomial, c * d * weight)
        for u, c in left.terms.items()
        for v, d in right.terms.items()
        for monomial, weight in mono.multiply(u, v, r)
    )
    return _spelt(found, "*", left, right)


def _spelt(result: Polynomial, how: str, *parts: Polynomial) -> Polynomial:
    result.spelling = (how, *parts)
    return result


def work(left: Polynomial, right: Polynomial) -> int:
    """A bound on the monomials that their product expands into."""

    lowering = sum(math.prod(1 + f.l for f in u if not f.transition) for u in left.terms)
    raising = sum(math.prod(1 + f.k for f in v if not f.transition) for v in right.terms)
    return min(lowering * len(right.terms), raising * len(left.terms))


def check_work(amount: int) -> None:
    if amount > MAX_WORK:
        raise InputError(f"the operator expands into more than the limit of {MAX_WORK:,} terms; split it up")


def checked_power(power: Any) -> int:
    if not isinstance(power, numbers.Integral) or not 0 <= int(power) <= MAX_DEGREE:
        raise InputError(f"a power must be a whole number from 0 to the limit of {MAX_DEGREE}")
    return int(power)


def format_terms(polynomial: Polynomial, digits: int) -> str:
    """The polynomial in the syntax that `parse` reads."""
    parts = []
    for monomial, coefficient in sorted(polynomial.terms.items(), key=lambda term: mono.degree(term[0])):
        factors = (
            [text for f in monomial for text in _format_factor(f)] if all(f.mode for f in monomial) else ["<band>"]
        )
        number = _format_number(coefficient, digits)
        if number in ("1", "-1") and factors:
            parts.append(number[:-1] + "*".join(factors))
        else:
            parts.append("*".join([number, *factors]))
    return " + ".join(parts).replace("+ -", "- ") or "0"


def _format_number(coefficient: Number, digits: int) -> str:
    if is_traced(coefficient) or np.ndim(coefficient):
        return "<array>"
    z = complex(coefficient)
    if z.imag == 0:
        return f"{z.real:.{digits}g}"
    return f"{z.imag:.{digits}g}j" if z.real == 0 else f"({z:.{digits}g})"


def _format_factor(f: Factor) -> list[str]:
    if f.transition:
        return [f"proj({f.mode}, {f.k})" if f.k == f.l else f"proj({f.mode}, {f.k}, {f.l})"]
    if f.k == f.l == 1:
        return [f"n({f.mode})"]
    powers = (("adag", f.k), ("a", f.l))
    return [f"{name}({f.mode})" + (f"**{power}" if power > 1 else "") for name, power in powers if power]


def _single(mode: str, k: int, l: int, transition: bool = False) -> Polynomial:
    if not isinstance(mode, str):
        raise InputError(f"an operator takes a mode's name, such as 'q0', not a {type(mode).__name__}")
    return Polynomial({(Factor(mode, k, l, transition),): 1.0})


def _promote(value: Any) -> Polynomial:
    if isinstance(value, Polynomial):
        return value
    if not isinstance(value, numbers.Number | jax.Array | np.ndarray) or np.ndim(value):  # type: ignore[arg-type]
        raise TypeError(f"a polynomial combines with numbers and polynomials, not {type(value).__name__}")
    # Python's sum() starts from the integer 0.
    return Polynomial({} if isinstance(value, int) and value == 0 else {(): value * 1.0})  # type: ignore[operator]
