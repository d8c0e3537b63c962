"""The boxes of levels around a problem: the model's own, the least that holds the task, and what lies beyond."""

import dataclasses
import functools

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.model.equation import ladder_tops, model_terms, whole_ladders
from jaxboson.model.system import has_units
from jaxboson.solver.basis import Basis
from jaxboson.tasks.question import Problem

_DRIVEN_LEVELS = 4
"""A drive leaks into level 2, and level 3 shifts that."""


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
        structure = model_terms(model, None, 0.0).structure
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
        self.conserved = None if self.needs.excitations is None or self.pumped else max(self.needs.excitations, 1)
        """The excitations that can never be exceeded, if any."""
        self.searchable = has_units(model) and self.needs.kicks is not None
        """Whether the operators are polynomials. A matrix says nothing of how its levels lead to each other."""

    @property
    def finite(self) -> bool:
        """Whether the first box is all that there is."""
        return self.first == self.model

    @functools.cached_property
    def first(self) -> Basis:
        """The smallest box worth trying."""
        cap = min((cap for cap in (self.max_excitations, self.conserved) if cap is not None), default=None)
        least, reads = (
            np.array([of.get(mode, 1) for mode in self.modes]) for of in (self.needs.levels, self.needs.reads)
        )
        pumped = np.array([mode in self.pumped for mode in self.modes])
        start = np.maximum(np.where(pumped, np.maximum(least + 2, _DRIVEN_LEVELS), least + 1), reads + (reads > 2))
        levels = [
            given or count for given, count in zip(self.given, np.minimum(start, self.tops).tolist(), strict=True)
        ]
        return Basis(self.modes, _within(np.array(levels), cap), cap, given=tuple(levels))

    @functools.cached_property
    def model(self) -> Basis:
        """All the states that the model has and the task can reach. They may be far too many to list."""
        return self.box(self.tops)

    def box(self, levels: np.ndarray) -> Basis:
        """The first box, with at least these levels where the solver picks them."""
        first = self.first
        levels = np.where(self.free, np.clip(levels, first.levels, self.tops), first.levels)
        return dataclasses.replace(first, levels=_within(levels, first.cap))

    @functools.cached_property
    def unlimited(self) -> Basis:
        """The states that there would be without the given levels and cap."""
        levels = np.where(self.whole, self.first.given, self.tops)
        return Basis(self.modes, _within(levels, self.conserved), self.conserved, self.first.given)

    def around(self, states: np.ndarray) -> Basis:
        """The same up to these states, or to a quarter above the model's levels, as a long ladder has a long tail."""
        levels = np.maximum(states.max(0, initial=0) + 1, np.array(self.model.levels) * 5 // 4)
        levels = np.maximum(levels, [self.needs.reads.get(mode, 1) for mode in self.modes])
        return dataclasses.replace(self.unlimited, levels=tuple(np.minimum(levels, self.unlimited.levels).tolist()))

    def levels(self, basis: Basis) -> dict[str, int]:
        """As a result reports them."""
        rows = zip(self.modes, self.given, basis.levels, strict=True)
        return {mode: given or max(count, self.needs.levels.get(mode, 0), 2) for mode, given, count in rows}

    def turned(self, basis: Basis) -> np.ndarray:
        """The modes that are at the top of a ladder that turns over."""
        return (np.array(basis.levels) >= self.tops) & ~self.whole


def _within(levels: np.ndarray, cap: int | None) -> tuple[int, ...]:
    return tuple(levels.clip(2, None if cap is None else max(cap + 1, 2)).tolist())
