"""The weight of each state, which is its mean population: measured inside a pilot's basis, and predicted beyond."""

from typing import NamedTuple

import numpy as np

from jaxboson.planning.basis.search import Search, merged
from jaxboson.planning.basis.transitions import Weighted
from jaxboson.planning.pilot import Pilot

SHARE = 0.25
"""Of the tolerance, for the states that the solver leaves out."""


class Sensitivity(NamedTuple):
    """What a unit of weight does to a value, in the tolerance's measure."""

    typical: float
    bound: float

    @classmethod
    def of(cls, pilot: Pilot, least_norm: float) -> "Sensitivity":
        """An observable has at least this norm, which a small basis may not show."""
        scales = pilot.answer.scales
        least = float(np.max(least_norm / scales.unit))
        typical = max(float(np.max(scales.typical)), least**0.5, 1e-30)
        return cls(typical, max(float(np.max(scales.bound)), least, 1e-30))

    def error(self, outside: Weighted) -> float:
        """Of leaving these states out: the weight that can leak there, and the amplitude that a value may follow."""
        amplitude = float((outside.weight * outside.chance).sum()) ** 0.5
        return self.bound * min(float(outside.leak.sum()), 1) + self.typical * amplitude

    def thresholds(self, search: Search, tolerance: float) -> Search:
        """The search with its thresholds for values of this size."""
        target = SHARE * tolerance
        return search._replace(
            weight=max(target / self.typical, 1e-14) ** 2, leak=max(target / self.bound / 100, 1e-28)
        )


def measured(pilot: Pilot) -> Weighted:
    weight = (pilot.answer.solution.occupancy / pilot.duration[:, None]).max(0)
    # An exponential or a linear solve errs by about as much in every entry, however small.
    noise = 100 * pilot.trial.request.backend.epsilon if pilot.grid.skips_time else 0
    return Weighted.of(pilot.trial.basis.states, (weight - noise).clip(0))


def inside_and_outside(pilot: Pilot, search: Search, seeds: Weighted) -> tuple[Weighted, Weighted]:
    """The basis's own states in its order, and those outside it that weight may reach."""
    basis = pilot.trial.basis
    known = measured(pilot)
    neighbours = search.hops(known)
    place = basis.find(neighbours.states)
    leak = np.zeros(basis.size + 1)  # the last entry takes those that are outside
    leak[place] = neighbours.leak
    predicted = _with_shifts(unseen(pilot, search, known))
    every = merged([_with_shifts(known._replace(leak=leak[:-1])), seeds, predicted])

    own_place = basis.find(every.states)
    inside = every.only(np.argsort(own_place)[-basis.size :])
    outside = every.only(own_place < 0)
    outside = outside._replace(weight=outside.weight * outside.chance, chance=np.ones(len(outside.code)))
    return inside, merged([outside, neighbours.only(place < 0)])


def unseen(pilot: Pilot, search: Search, known: Weighted) -> Weighted:
    """Where weight is predicted to go after what the pilot did not follow, which is its jumps and a kick."""
    return merged([after_jumps(pilot, search, known), after_kick(search, known)])


def after_jumps(pilot: Pilot, search: Search, known: Weighted) -> Weighted:
    return _after(search.transitions.is_jump, pilot.missing, search, known)


def after_kick(search: Search, known: Weighted) -> Weighted:
    return _after(search.transitions.is_kick, 1.0, search, known)


def _after(rows: np.ndarray, total: float, search: Search, known: Weighted) -> Weighted:
    """The states that these transitions lead to, and those beyond, with this weight at most."""
    if not (total and rows.any()):
        return known.only(np.arange(0))
    reached = search.spread(search.hops(known, rows), 2 * len(known.code) + 8, fill=False)
    share = total / max(reached.weight.sum(), total)
    return reached._replace(weight=share * reached.weight, leak=share * reached.leak)


def _with_shifts(states: Weighted) -> Weighted:
    """A state that is nearly empty still shifts its neighbour's energy, and so its phase.

    That is the geometric mean of its weight and its leak. It stands for the leak of a state that is inside the basis,
    or that no run has filled.
    """
    return states._replace(leak=np.sqrt(states.weight * np.maximum(states.weight, states.leak)))
