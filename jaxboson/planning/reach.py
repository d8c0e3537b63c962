"""Which levels a problem can reach: the basis to start from, and wider ones that show what it leaves out."""

import dataclasses

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.model.equation import ladder_tops, model_terms, whole_ladders
from jaxboson.solver.basis import Basis
from jaxboson.tasks.question import Problem

_DRIVEN_LEVELS = 4
"""A drive leaks into level 2, and level 3 shifts that."""
_DEEPER = 4
"""A long ladder's tail is long too, so its halo is this fraction's inverse of it."""
_HALO_SAVING = 1.25
"""A halo is worth its irregular tables only where the whole product is this many times larger."""


class Reach:
    def __init__(self, problem: Problem, tolerance: float, max_excitations: int | None) -> None:
        model = problem.model
        self.modes, self.given, self.max_excitations = (
            tuple(model.levels),
            tuple(model.levels.values()),
            max_excitations,
        )
        self.free, self.tops = np.array([levels is None for levels in self.given]), np.array(ladder_tops(model))
        self.whole = np.array(whole_ladders(model))
        """The modes whose levels are all that there is, as a qubit's two are."""
        self.needs = problem.question.needs(model, tolerance)
        structure = model_terms(model, dict.fromkeys(self.modes, 2), 0.0).structure
        jumps = [dict(mono.shift(m)) for jump in structure.jumps for m in jump]
        driven = [
            dict(mono.shift(m)) for drive in structure.drives for given in drive for m in (given, mono.adjoint(given))
        ]
        # Between jumps L†L acts too: a² − 4 has no a†, and its L†L has.
        pairs = [
            (dict(mono.shift(s)), dict(mono.shift(t))) for jump in structure.jumps for s in jump for t in jump if s != t
        ]
        losses = [{mode: t.get(mode, 0) - s.get(mode, 0) for mode in s | t} for s, t in pairs]
        shifts = [*(dict(mono.shift(m)) for m in structure.constant), *driven, *jumps, *losses]
        self.varying = bool(structure.varying)
        self.pumped = {mode for shift in shifts if sum(shift.values()) > 0 for mode in shift}
        self.heated = np.array([any(shift.get(mode, 0) > 0 for shift in jumps) for mode in self.modes])
        self.climb = max([1, *(max([sum(shift.values()), *shift.values()]) for shift in shifts)])
        """The most excitations that one term adds."""
        self.climbs = np.array([max([1, *(shift.get(mode, 0) for shift in shifts)]) for mode in self.modes])
        self.together = any(sum(change > 0 for change in shift.values()) > 1 for shift in shifts)
        self.conserved = None if self.needs.excitations is None or self.pumped else max(self.needs.excitations, 1)
        """The excitations that can never be exceeded, if any."""
        self.reads = np.array([self.needs.reads.get(mode, 0) for mode in self.modes])

    def first(self) -> Basis:
        """The smallest basis worth trying."""
        cap = min((cap for cap in (self.max_excitations, self.conserved) if cap is not None), default=None)
        least = np.array([self.needs.levels.get(mode, 1) for mode in self.modes])
        pumped = np.array([mode in self.pumped for mode in self.modes])
        start = np.maximum(
            np.where(pumped, np.maximum(least + 2, _DRIVEN_LEVELS), least + 1), self.reads + (self.reads > 2)
        )
        levels = [
            given or count for given, count in zip(self.given, np.minimum(start, self.tops).tolist(), strict=True)
        ]
        return Basis(self.modes, _within(np.array(levels), cap), cap, given=tuple(levels))

    def widened(self, basis: Basis, everywhere: bool, deep: bool = True) -> Basis:
        """The basis with a halo on the modes whose levels are ours to pick, or on all and on the cap too.

        Once a deep halo has shown that the tail is short, a thin one will do.
        """
        levels, cap = np.array(basis.levels), basis.cap
        if everywhere and cap is not None:
            cap = min(max(cap + self.climb, sum(self.needs.reads.values()) - 1), self.conserved or 10**9)
        wider = np.maximum(levels + np.maximum(self.climbs, levels // (_DEEPER if deep else 3 * _DEEPER)), self.reads)
        wider = np.where((self.free | everywhere) & ~self.whole, np.minimum(wider, self.tops), levels)
        whole = Basis(basis.modes, _within(wider, cap), cap, None, basis.given)
        halo = dataclasses.replace(whole, core=basis.levels)
        together = self.together or (self.reads > levels).sum() > 1
        return whole if together or whole.size <= _HALO_SAVING * halo.size else halo

    def grown(self, basis: Basis, which: np.ndarray, share: float) -> Basis:
        """The basis with this share more levels, and at least one more, on these of the free modes."""
        levels = np.array(basis.levels)
        more = (self.free & which) * np.maximum(1, (share * levels).astype(int))
        return dataclasses.replace(basis, levels=_within(np.minimum(levels + more, self.tops), basis.cap))

    def turned(self, basis: Basis) -> np.ndarray:
        """The modes that are at the top of a ladder that turns over."""
        return (np.array(basis.levels) >= self.tops) & ~self.whole


def _within(levels: np.ndarray, cap: int | None) -> tuple[int, ...]:
    return tuple(levels.clip(2, None if cap is None else max(cap + 1, 2)).tolist())
