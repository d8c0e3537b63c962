"""The paper's two generating functions, as coefficient tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxboson.algebra import ordering
from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError, unknown
from jaxboson.numerics import namespace
from jaxboson.trees import assign, is_traced, on_host, pytree, static

MAX_COEFFICIENTS = 10**8


@pytree
class GeneratingFunction:
    """F(x, y) = Σ f_kl x^k y^l of an operator Σ f_kl o₁^k o₂^l, and G = exp(xy/r)·F.

    The elementary operators (o₁, o₂) obey [o₂, o₁] = r. They are (a†, a) for r = 1, (p, x) for r = 1j,
    and (a†, r·a) for any other r.

    Args:
        modes: The N modes' names.
        f: The coefficients, of shape [K]·2N, indexed as f[k₁, …, k_N, l₁, …, l_N].
        r: The commutator [o₂, o₁], which sets the order of the operators.

    Examples:
        >>> number = jb.GeneratingFunction.of("n(q)", size=3)
        >>> print(number.f[1, 1].real, number.g.diagonal().real)  # g_kk = ⟨k|n|k⟩/k!
        1.0 [0. 1. 1.]
    """

    modes: Sequence[str] = static()
    f: Any
    r: complex = static(default=1)

    def __post_init__(self) -> None:
        assign(self, modes=tuple(self.modes), r=ordering.checked(self.r))
        assign(self, f=self.f if is_traced(self.f) else np.asarray(self.f, complex))
        if self.f.ndim != 2 * len(self.modes) or len(set(self.f.shape)) > 1:
            raise InputError(f"the coefficients need two axes of one length for each mode, not {self.f.shape}")

    @classmethod
    def of(
        cls, operator: Polynomial | str, r: complex = 1, *, modes: Sequence[str] | None = None, size: int = 1
    ) -> GeneratingFunction:
        """An operator's generating function, with K at least `size`. `modes` defaults to the operator's own."""
        operator = parse(operator) if isinstance(operator, str) else operator
        modes = operator.modes if modes is None else tuple(modes)
        for mode in set(operator.modes) - set(modes):
            raise unknown("mode", mode, modes)
        terms = ordering.from_normal(operator, ordering.checked(r)).terms
        size = max([size, *(max(f.k, f.l) + 1 for monomial in terms for f in monomial)])
        if size ** (2 * len(modes)) > MAX_COEFFICIENTS:
            raise InputError(f"{len(modes)} modes need more than the limit of {MAX_COEFFICIENTS:,} coefficients")
        f = np.zeros((size,) * (2 * len(modes)), complex)
        for monomial, coefficient in terms.items():
            powers = {factor.mode: factor for factor in monomial}
            k, l = zip(*((powers[mode].k, powers[mode].l) if mode in powers else (0, 0) for mode in modes), strict=True)
            f[(*k, *l)] = coefficient
        return cls(modes, f, r)

    @classmethod
    def from_g(cls, modes: Sequence[str], g: Any, r: complex = 1) -> GeneratingFunction:
        """The generating function whose G has these coefficients, of shape [K]·2N."""
        given = cls(modes, g, r)
        return cls(modes, given._times_exponential(-1 / given.r), r)

    @property
    def g(self) -> Any:
        """g_kl = Σ_j r^(−j)/j!·f_(k−j, l−j), in the shape of `f`. For r = 1 it is ⟨k|A|l⟩/√(k! l!)."""
        return self._times_exponential(1 / self.r)

    def F(self, x: Any, y: Any) -> Any:
        """F at a point; x and y have one entry for each mode. For r = 1, F(α*, α) = ⟨α|A|α⟩."""
        value = self.f
        for coordinate in self._point(x, y):
            value = namespace(value, coordinate).polyval(value[::-1], coordinate)
        return value

    def G(self, x: Any, y: Any) -> Any:
        """G at a point."""
        xs, ys = self._point(x, y).reshape(2, -1)
        return namespace(xs).exp((xs * ys).sum() / self.r) * self.F(x, y)

    def operator(self) -> Polynomial:
        """The operator that these coefficients stand for."""
        f = np.asarray(self.f)
        modes = self.modes
        terms = {}
        for index in np.argwhere(f).tolist():
            factors = map(Factor, modes, index[: len(modes)], index[len(modes) :])
            terms[tuple(sorted(factor for factor in factors if factor.k or factor.l))] = complex(f[tuple(index)])
        return ordering.to_normal(Polynomial(terms), self.r)

    def reorder(self, r: complex) -> GeneratingFunction:
        """The same operator in another order."""
        return self.of(self.operator(), r, modes=self.modes)

    def _point(self, x: Any, y: Any) -> Any:
        xp = namespace(*jax.tree.leaves(on_host((x, y))))
        sides = [xp.asarray(side, complex).ravel() for side in (x, y)]
        if any(len(side) != len(self.modes) for side in sides):
            raise InputError(f"x and y each need one entry for each of the modes {', '.join(self.modes)}")
        return xp.concatenate(sides)

    def _times_exponential(self, c: complex) -> Any:
        """The coefficients of exp(c·xy)·F."""
        xp = namespace(self.f)
        tensor = self.f
        count = len(self.modes)
        for mode in range(count):
            moved = xp.moveaxis(tensor, (mode, count + mode), (0, 1))
            size = len(moved)
            rest = [(0, 0)] * (moved.ndim - 2)
            shifted = (xp.pad(moved[: size - j, : size - j], [(j, 0), (j, 0), *rest]) for j in range(size))
            summed = sum(c**j * (1 / math.factorial(j)) * term for j, term in enumerate(shifted))
            tensor = xp.moveaxis(summed, (0, 1), (mode, count + mode))
        return tensor
