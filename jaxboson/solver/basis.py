"""The kept Fock states, and what a monomial does to them."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.solver.monomials import code, on_modes, salt


@dataclass(frozen=True)
class Basis:
    """Fock states in lexical order: each mode below its `levels`, and at most `cap` excitations in all.

    With `core`, at most one mode is at or above its core levels. That halo around a smaller basis
    shows what the smaller one leaves out, at far less than the cost of the product.
    """

    modes: tuple[str, ...]
    levels: tuple[int, ...]
    cap: int | None = None
    core: tuple[int, ...] | None = None
    given: tuple[int, ...] = ()
    """The model's own levels, by which a user's arrays are indexed."""

    @property
    def levels_by_mode(self) -> dict[str, int]:
        return dict(zip(self.modes, self.levels, strict=True))

    @property
    def size(self) -> int:
        """D, counted without listing a state."""
        return _count(self)

    @property
    def is_product(self) -> bool:
        return self.size == math.prod(self.levels)

    @property
    def states(self) -> np.ndarray:
        """[D, modes]: each state's levels."""
        return _listing(self)[0]

    def find(self, states: np.ndarray) -> np.ndarray:
        """The index of each of these [..., modes] states, or −1 where it is not kept."""
        return self._lookup(code(states))

    def act(self, monomials: Iterable[Monomial]) -> tuple[Int[np.ndarray, "M D"], Float[np.ndarray, "M D"]]:
        """monomial|j⟩ = weight[j]·|target[j]⟩, projected: the weight is 0 where the target is −1."""
        table, (states, codes, order) = on_modes(tuple(monomials), self.modes), _listing(self)
        if self.is_product:
            levels, strides = np.array(self.levels), np.cumprod([1, *self.levels[:0:-1]])[::-1]
            target = ((table.step * strides[table.mode]).sum(1)[:, None] + np.arange(self.size)).astype(np.int32)
            for mode, step in zip(table.mode.T, table.step.T, strict=True):
                level = states.T[mode]
                target[(level < -step[:, None]) | (level >= (levels[mode] - step)[:, None])] = -1
        else:
            shifts, which = np.unique(table.code, return_inverse=True)
            target = np.empty((len(shifts), self.size), np.int32)
            target[:, order] = self._lookup(shifts[:, None] + codes)  # sorted queries are faster
            target = target[which]
        return target, table.elements(states) * (target >= 0)

    def matrix(self, operator: Polynomial) -> scipy.sparse.csr_array:
        """The operator, put in normal order first and projected afterwards."""
        target, weight = self.act(operator.terms)
        term, column = np.nonzero(weight)
        values = np.array(list(operator.terms.values()), complex)[term] * weight[term, column]
        return scipy.sparse.csr_array((values, (target[term, column], column)), shape=(self.size,) * 2)

    def _lookup(self, queries: np.ndarray) -> np.ndarray:
        _, codes, order = _listing(self)
        place = np.searchsorted(codes, queries).clip(max=len(codes) - 1)
        return np.where(codes[place] == queries, order[place], -1).astype(np.int32)


@functools.lru_cache(maxsize=256)
def _count(basis: Basis) -> int:
    core = basis.core or basis.levels
    if basis.cap is None:
        inner = math.prod(core)
        return inner + sum(inner // c * (top - c) for c, top in zip(core, basis.levels, strict=True))

    def spread(counts: np.ndarray, low: int, high: int) -> np.ndarray:
        """Counts by total excitations, after one more mode that holds from low to high − 1."""
        sums = np.concatenate([np.zeros(high + 1, object), np.cumsum(counts)])
        return sums[high + 1 - low :][: len(counts)] - sums[1:][: len(counts)]

    totals = min(basis.cap, sum(basis.levels)) + 1
    inside, halo = np.array([1] + [0] * (totals - 1), object), np.zeros(totals, object)
    for c, top in zip(core, basis.levels, strict=True):
        inside, halo = spread(inside, 0, c), spread(halo, 0, c) + spread(inside, c, top)
    return int(inside.sum() + halo.sum())


@functools.lru_cache(maxsize=16)
def _listing(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, their codes sorted, and the state that each sorted code belongs to."""
    states, codes = np.zeros((1, 0), np.int16), np.zeros(1, np.uint64)
    excitations, outside = np.zeros(1, int), np.zeros(1, bool)
    for top, core, factor in zip(basis.levels, basis.core or basis.levels, salt(len(basis.modes)), strict=True):
        room = np.where(outside, core, top)
        if basis.cap is not None:
            room = np.minimum(room, basis.cap + 1 - excitations)
        parent = np.repeat(np.arange(len(states)), room)
        level = np.arange(len(parent)) - (np.cumsum(room) - room)[parent]
        states = np.column_stack([states[parent], level.astype(np.int16)])
        codes = codes[parent] + level.astype(np.uint64) * factor
        excitations, outside = excitations[parent] + level, outside[parent] | (level >= core)
    order = np.argsort(codes)
    return np.asfortranarray(states), codes[order], order
