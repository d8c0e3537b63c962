"""The boxes of levels around a problem: the model's own, the least that holds the task, and what lies beyond.

A box is the set of all states with each mode below some level.
"""

import dataclasses
import functools
import itertools
import math

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.model.equation import ladder_tops, whole_ladders
from jaxboson.model.system import has_units
from jaxboson.model.terms import Structure
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks.question import Problem

_DRIVEN_LEVELS = 4
"""A drive leaks into level 2, and level 3 shifts that."""


class Limits:
    def __init__(self, problem: Problem, tolerance: float, max_excitations: int | None) -> None:
        model = problem.model
        levels = model.levels
        structure = problem.outline.structure
        self.modes = tuple(levels)
        self.given = tuple(levels.values())
        self.max_excitations = max_excitations
        self.tops = tuple(ladder_tops(model))
        """The most levels that each mode can have."""
        self.whole = tuple(whole_ladders(model))
        """Whether a mode's levels are all that there is, as a qubit's two are."""
        self.needs = problem.question.needs(model, tolerance)
        self.settles = problem.question.settles
        self.varying = bool(structure.varying)
        self.pumped = _pumped_modes(structure)
        self.conserved = None
        """The excitations that can never be exceeded, if any."""
        if self.needs.excitations is not None and not self.pumped:
            self.conserved = max(self.needs.excitations, 1)
        # The bands of a matrix cannot be multiplied into L†L, and have no classical limit to find a bright branch by.
        simple_bands = all(len(jump) < 2 for jump in structure.jumps) and not self.settles
        self.searchable = (has_units(model) or simple_bands) and self.needs.kicks is not None
        """Whether all the ways in which its states lead to each other are known."""

    @functools.cached_property
    def first(self) -> Basis:
        """The smallest box worth trying."""
        caps = [cap for cap in (self.max_excitations, self.conserved) if cap is not None]
        cap = min(caps, default=None)
        modes = zip(self.modes, self.given, self.tops, strict=True)
        levels = [given or min(self._fewest_levels(mode), top) for mode, given, top in modes]
        return Basis(self.modes, _within(levels, cap), cap, given=tuple(levels))

    def _fewest_levels(self, mode: str) -> int:
        held = self.needs.levels.get(mode, 1)
        read = self.needs.reads.get(mode, 1)
        for_the_state = max(held + 2, _DRIVEN_LEVELS) if mode in self.pumped else held + 1
        return max(for_the_state, read + 1 if read > 2 else read)

    @functools.cached_property
    def model(self) -> Basis:
        """All the states that the model has and the task can reach. They may be far too many to list."""
        return self.box(self.tops)

    @functools.cached_property
    def unlimited(self) -> Basis:
        """The states that there would be without the given levels and cap."""
        modes = zip(self.whole, self.first.given, self.tops, strict=True)
        levels = [own if whole else top for whole, own, top in modes]
        return Basis(self.modes, _within(levels, self.conserved), self.conserved, self.first.given)

    @property
    def finite(self) -> bool:
        """Whether the first box is all that there is."""
        return self.first == self.model

    @property
    def cut_short(self) -> bool:
        """Whether the given levels or cap leave out any state."""
        return self.unlimited.size > self.model.size

    @property
    def half_of_the_model(self) -> float:
        """From so many states on, the whole model is taken: its regular tables are worth twice the states."""
        return -(-self.model.size // 2) if self.finite else math.inf

    def basis_of(self, states: np.ndarray) -> Basis:
        if len(states) >= self.half_of_the_model:
            return self.model
        return self.model.of(states, closed=self.settles)

    def box(self, levels: tuple[int, ...] | np.ndarray) -> Basis:
        """The first box, with at least these levels where the solver picks them."""
        modes = zip(self.given, self.first.levels, levels, self.tops, strict=True)
        counts = [first if given else min(max(count, first), top) for given, first, count, top in modes]
        return dataclasses.replace(self.first, levels=_within(counts, self.first.cap))

    def around(self, states: np.ndarray) -> Basis:
        """The unlimited states up to these, or to a quarter above the model's levels for a long ladder's long tail."""
        levels = np.maximum(states.max(0, initial=0) + 1, np.array(self.model.levels) * 5 // 4)
        levels = np.maximum(levels, [self.needs.reads.get(mode, 1) for mode in self.modes])
        return dataclasses.replace(self.unlimited, levels=tuple(np.minimum(levels, self.unlimited.levels).tolist()))

    def levels(self, basis: Basis) -> dict[str, int]:
        """As a result reports them."""
        modes = zip(self.modes, self.given, basis.levels, strict=True)
        return {mode: given or max(count, self.needs.levels.get(mode, 0), 2) for mode, given, count in modes}

    def turned(self, basis: Basis) -> np.ndarray:
        """Whether each mode is at the top of a ladder that turns over."""
        modes = zip(basis.levels, self.tops, self.whole, strict=True)
        return np.array([count >= top and not whole for count, top, whole in modes])


@functools.lru_cache(maxsize=64)
def _pumped_modes(structure: Structure) -> frozenset[str]:
    """Those that any term acts on which raises the excitations."""
    driven = list(itertools.chain(*structure.drives))
    terms = itertools.chain(structure.constant, driven, map(mono.adjoint, driven), *structure.jumps)
    shifts = [dict(mono.shift(term)) for term in terms]
    # Between jumps L†L acts too: a² − 4 has no a†, and its L†L has.
    for jump in structure.jumps:
        if len(set(map(mono.gain, jump))) > 1:
            shifts.append({mode: 1 for term in jump for mode, _ in mono.shift(term)})
    return frozenset(mode for shift in shifts if sum(shift.values()) > 0 for mode in shift)


def _within(levels: list[int], cap: int | None) -> tuple[int, ...]:
    most = math.inf if cap is None else cap + 1
    return tuple(int(max(min(count, most), 2)) for count in levels)
