"""The kept Fock states, and what a monomial does to them."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxboson.algebra.monomial import Monomial
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.solver.states.monomials import code, on_modes


@dataclass(frozen=True)
class Basis:
    """Fock states in lexical order: each mode below its `levels`, and at most `cap` excitations in all.

    That is a box. A basis may also hold just some `chosen` states, and its levels then enclose those.
    """

    modes: tuple[str, ...]
    levels: tuple[int, ...]
    cap: int | None = None
    given: tuple[int, ...] = ()
    """The model's own levels, by which a user's arrays are indexed."""
    chosen: bytes | None = None

    def of(self, states: Int[np.ndarray, "D modes"], closed: bool = False) -> "Basis":
        """The basis of these states of the box, and the vacuum. A `closed` one has all the states below them too."""
        states = _distinct(np.concatenate([np.zeros((1, len(self.modes)), np.int16), states]))
        for mode in np.flatnonzero(states.any(0)) if closed else ():
            parent, level = _counted(states[:, mode] + 1)
            states = states[parent]
            states[:, mode] = level
            states = _distinct(states)
        box = Basis(self.modes, tuple((states.max(0) + 1).tolist()), self.cap, self.given)
        if box.size == len(states):
            return box
        used = states.T[states.any(0)]
        return replace(box, chosen=states[np.lexsort(used[::-1])].tobytes())

    def holds(self, states: Int[np.ndarray, "D modes"]) -> Bool[np.ndarray, " D"]:
        """Whether each state is within the levels and the cap. No state is listed."""
        return (states < np.array(self.levels)).all(1) & (self.cap is None or states.sum(1) <= self.cap)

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
        table = on_modes(tuple(monomials), self.modes)
        states, codes, order = _listing(self)
        if self.is_product:  # a monomial then moves every index by the same stride
            levels = np.array(self.levels)
            strides = np.cumprod([1, *self.levels[:0:-1]])[::-1]
            shift = (table.step * strides[table.mode]).sum(1)
            target = (shift[:, None] + np.arange(self.size)).astype(np.int32)
            for mode, step in zip(table.mode.T, table.step.T, strict=True):
                level = states.T[mode]
                falls_below = level < -step[:, None]
                rises_above = level >= (levels[mode] - step)[:, None]
                target[falls_below | rises_above] = -1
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


def _distinct(states: np.ndarray) -> np.ndarray:
    return states[np.unique(code(states), return_index=True)[1]].astype(np.int16)


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and beside it the numbers below that count."""
    parent = np.repeat(np.arange(len(counts)), counts)
    return parent, np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]


@functools.lru_cache(maxsize=256)
def _count(basis: Basis) -> int:
    if basis.chosen:
        return len(basis.chosen) // 2 // len(basis.modes)
    if basis.cap is None:
        return math.prod(basis.levels)
    counts = np.array([1] + [0] * min(basis.cap, sum(basis.levels)), object)  # by the total of excitations
    for levels in basis.levels:  # a mode adds from 0 to levels − 1, so each new count is a sum over a window
        sums = np.cumsum(counts)
        counts = sums - np.append(np.zeros(levels, object), sums)[: len(sums)]
    return int(counts.sum())


@functools.lru_cache(maxsize=32)
def _listing(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, their codes sorted, and the state that each sorted code belongs to."""
    states = np.frombuffer(basis.chosen, np.int16).reshape(-1, len(basis.modes)) if basis.chosen else _box(basis)
    codes = code(states)
    order = np.argsort(codes)
    return np.asfortranarray(states), codes[order], order


def _box(basis: Basis) -> np.ndarray:
    states = np.zeros((1, 0), np.int16)
    excitations = np.zeros(1, int)
    for levels in basis.levels:
        cap = sum(basis.levels) if basis.cap is None else basis.cap
        parent, level = _counted(np.minimum(levels, cap + 1 - excitations))
        states = np.column_stack([states[parent], level.astype(np.int16)])
        excitations = excitations[parent] + level
    return states
