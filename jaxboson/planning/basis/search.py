"""Grows a set of states along the transitions, as far as weight is predicted to flow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxboson.planning.basis.transitions import Alike, Transitions, Weighted
from jaxboson.planning.request import Request
from jaxboson.solver.device.layout import usual_size
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks.question import Factors

MOST_STATES = 2**17
"""That a search lists."""
_MOST_HOPS = 2**22
"""That are listed at once, so the tables stay small however many states there are."""
_DIM = 3
"""The search itself finds a branch up to this level."""
MARGIN = 10
"""A state is taken in if it is predicted to come within this factor of mattering."""


class Search(NamedTuple):
    transitions: Transitions
    limits: Basis
    """All the states that there are."""
    weight: float
    """The weight from which a state matters, since a value may follow its amplitude."""
    leak: float
    """The leak from which it does."""
    boost: float = 1.0

    def score(self, found: Weighted) -> np.ndarray:
        """Above 1, a state matters. An amplitude after a jump counts as often as that jump comes."""
        return np.maximum(found.weight * found.chance / self.weight, found.leak / self.leak)

    def enough(self, found: Weighted) -> "Search":
        """With thresholds so low that all of these states that it leaves out stay below its own together."""

        def lowered(threshold: float, values: np.ndarray) -> float:
            values = np.sort(values)
            return min(threshold, values[np.cumsum(values) > threshold].min(initial=np.inf))

        return self._replace(weight=lowered(self.weight, found.weight), leak=lowered(self.leak, found.leak))

    def hops(self, source: Weighted, rows: np.ndarray | None = None, known: Weighted | None = None) -> Weighted:
        """By these transitions, or by all but a kick, to any state but the known ones."""
        transitions = self.transitions
        least = min(self.weight, self.leak) / MARGIN**3
        rows = ~transitions.is_kick if rows is None else rows
        codes = source.code[:0] if known is None else np.sort(known.code)

        def of_part(part: Weighted) -> Weighted:
            return transitions.hops(part, self.limits, least, self.boost, rows, codes)

        if len(source.code) * len(rows) <= _MOST_HOPS:
            return of_part(source)
        parts = np.array_split(np.arange(len(source.code)), 1 + len(source.code) * len(rows) // _MOST_HOPS)
        return merged([of_part(source.only(part)) for part in parts])

    def bright(self, weight: float) -> Weighted:
        """The ladder up to each bright branch that a steady state may be on, and through its Poisson tail."""
        modes = len(self.limits.modes)
        tops = self.limits.levels
        ladders = [np.zeros((0, modes), int)]
        if self.transitions.duration == np.inf:
            for mode, level in enumerate(self.transitions.brightest(tops)):
                count = min(int(level + 4 * math.sqrt(level)), tops[mode]) if level > _DIM else 0
                ladders.append(np.outer(np.arange(count), np.arange(modes) == mode))
        states = np.concatenate(ladders)
        states = states[self.limits.holds(states)]
        return Weighted.of(states, np.full(len(states), weight))

    def beyond(self, known: Weighted) -> Weighted:
        """The layer of neighbours around these states."""
        return self.hops(known, known=known)

    def spread(
        self, start: Weighted, most: int, known: Weighted | None = None, fill: bool = True, enough: float = math.inf
    ) -> Weighted:
        """The known states, and those that weight reaches from the start. There are about `most` at most.

        With `fill` the next best are added, up to a size that is likely to have been compiled for already.
        """
        known = start.only(np.arange(0)) if known is None else known
        pool = start
        passed = np.zeros(len(start.code))  # each state's weight when it last passed weight on
        while True:
            score = self.score(pool)
            count = len(known.code) + int((MARGIN * score > 1).sum())
            size = min(usual_size(count) if fill else count, most)
            taken = np.argsort(-score, kind="stable")[: max(size - len(known.code), 0)]
            active = taken[pool.weight[taken] > 2 * passed[taken]]
            if not len(active) or size >= enough:
                return Weighted.joined([known, pool.only(taken)])
            passed[active] = pool.weight[active]
            before = pool.code
            pool = merged([pool, self.hops(pool.only(active), known=known)])
            passed = np.bincount(np.searchsorted(pool.code, before), passed, len(pool.code))


def merged(parts: Sequence[Weighted]) -> Weighted:
    """Each state once and in the order of the codes, by its best way and with its largest leak."""
    every = Weighted.joined(parts)
    alike = Alike.of(every.code)
    return every.only(alike.heaviest(every.weight))._replace(leak=alike.largest(every.leak))


def seeds_of(request: Request, limits: Basis, least: float) -> Weighted | None:
    """The task's own states, down to this weight, unless they are too many to list."""
    return product(request.question.start(request.problem.model, least), limits, least, MOST_STATES)


def product(factors: Factors, limits: Basis, least: float, most: int) -> Weighted | None:
    """The states of a product with more than this share of the largest weight, unless they are more than `most`."""
    modes = limits.modes
    states = np.zeros((1, len(modes)), np.int16)
    weight = np.ones(1)
    for names, (levels, weights) in factors.items():
        both = np.outer(weight, weights)
        old, new = np.nonzero(both > both.max(initial=0) * least)
        if len(old) > 2 * most:
            return None
        states = states[old]
        weight = both[old, new]
        states[:, list(map(modes.index, names))] = levels[new]
        states, weight = (column[limits.holds(states)] for column in (states, weight))
    return Weighted.of(states, weight) if len(weight) <= most else None
