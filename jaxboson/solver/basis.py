"""The kept Fock states, and what a monomial does to them."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.bands import band_elements, is_band
from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.polynomial import Polynomial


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
        return self._lookup(self.code(states))

    def code(self, states: np.ndarray) -> np.ndarray:
        """A number that tells each of these [..., modes] states, or changes of levels, from all others."""
        return np.asarray(states).astype(np.uint64) @ _salt(len(self.modes))

    def shifted(self, shift: Mapping[str, int]) -> np.ndarray:
        """[D]: the index of each state after this change of levels, or −1."""
        if self.is_product:
            index, inside = np.arange(self.size, dtype=np.int32), np.ones(self.size, bool)
            for mode, step in shift.items():
                k = self.modes.index(mode)
                index += step * math.prod(self.levels[k + 1 :])
                inside = inside & (self.states[:, k] >= -step) & (self.states[:, k] < self.levels[k] - step)
            return np.where(inside, index, np.int32(-1))
        change = np.array([[shift.get(mode, 0) for mode in self.modes]])
        _, codes, order = _listing(self)
        found = np.empty(len(codes), np.int32)
        found[order] = self._lookup(codes + self.code(change))  # sorted queries are faster
        return found

    def act(self, monomial: Monomial) -> tuple[np.ndarray, np.ndarray]:
        """monomial|j⟩ = weight[j]·|target[j]⟩, projected: the weight is 0 where the target is −1."""
        weight = band_elements(monomial, self.modes, self.states) if is_band(monomial) else np.ones(len(self.states))
        for mode, k, l, transition in () if is_band(monomial) else monomial:
            column = self.modes.index(mode)
            ladder = range(self.levels[column])
            if transition:
                elements = [float(m == l) for m in ladder]
            else:
                elements = [m >= l and math.sqrt(math.perm(m, l)) * math.sqrt(math.perm(m - l + k, k)) for m in ladder]
            weight *= np.array(elements, float)[self.states[:, column]]
        target = _shifted(self, mono.shift(monomial))
        return target, np.where(target < 0, 0, weight)

    def matrix(self, operator: Polynomial) -> scipy.sparse.csr_array:
        """The operator, put in normal order first and projected afterwards."""
        size = len(self.states)
        rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for monomial, coefficient in operator.terms.items():
            target, weight = self.act(monomial)
            (kept,) = np.nonzero(weight)
            rows.append(target[kept])
            columns.append(kept)
            values.append(complex(coefficient) * weight[kept])
        entries = np.concatenate(values).astype(complex), (np.concatenate(rows), np.concatenate(columns))
        return scipy.sparse.csr_array(entries, shape=(size, size))

    def _lookup(self, queries: np.ndarray) -> np.ndarray:
        _, codes, order = _listing(self)
        place = np.searchsorted(codes, queries).clip(max=len(codes) - 1)
        return np.where(codes[place] == queries, order[place], -1).astype(np.int32)


@functools.lru_cache(maxsize=128)
def _shifted(basis: Basis, shift: tuple[tuple[str, int], ...]) -> np.ndarray:
    return basis.shifted(dict(shift)) if shift else np.arange(basis.size, dtype=np.int32)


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
    for top, core, salt in zip(basis.levels, basis.core or basis.levels, _salt(len(basis.modes)), strict=True):
        room = np.where(outside, core, top)
        if basis.cap is not None:
            room = np.minimum(room, basis.cap + 1 - excitations)
        parent = np.repeat(np.arange(len(states)), room)
        level = np.arange(len(parent)) - (np.cumsum(room) - room)[parent]
        states = np.column_stack([states[parent], level.astype(np.int16)])
        codes = codes[parent] + level.astype(np.uint64) * salt
        excitations, outside = excitations[parent] + level, outside[parent] | (level >= core)
    order = np.argsort(codes)
    return np.asfortranarray(states), codes[order], order


@functools.cache
def _salt(modes: int) -> np.ndarray:
    """A state's code is levels·salt mod 2⁶⁴. Positional codes would overflow at 41 transmons."""
    return np.random.default_rng(0).integers(2**64, size=modes, dtype=np.uint64) | np.uint64(1)
