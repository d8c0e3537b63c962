"""Tells, before any run, that a state will spread over more states than a search can list.

A run on the few states that are tried first would show it too, but only after minutes.
"""

import numpy as np
import scipy  # which loads scipy.special only when it is used

from jaxboson.planning.basis.search import MOST_STATES, Search
from jaxboson.planning.basis.transitions import Weighted

_BEYOND_TOLERANCE = 10
"""A weight of so many tolerances must be out of reach."""
_ALIKE = 16
"""A state's predicted weight may be this factor below the product of its hops' own, since their detunings add up."""
_AT_ONCE = 2048


def overflows(search: Search, seeds: Weighted, tolerance: float) -> bool:
    """The hops out of the heaviest seed are independent, so their number is Poisson's.

    That gives the predicted weight of the lightest states that matter, and all states with as much are counted.
    """
    transitions = search.transitions
    coherent = ~(transitions.is_jump | transitions.is_kick)
    seed = Weighted.of(seeds.states[[seeds.weight.argmax()]], np.ones(1))
    first = search.hops(seed, coherent)
    if not first.weight.any():
        return False
    mean = 2 * first.weight.sum()  # after a sudden start, a population swings about twice its predicted share
    chances_of_more = scipy.special.pdtrc(np.arange(len(first.code)), mean)
    hops = int(np.count_nonzero(chances_of_more > _BEYOND_TOLERANCE * tolerance))
    least = np.average(first.weight, weights=first.weight) ** hops / _ALIKE

    # A leak is the square of a hop's rate times the duration, so this is how many hops there is time for.
    in_time = int(np.sqrt(first.leak).sum() / 2)
    known = frontier = seed
    for _ in range(max(in_time, hops)):
        layer = []
        for part in np.array_split(np.arange(len(frontier.code)), 1 + len(frontier.code) // _AT_ONCE):
            reached = search.hops(frontier.only(part), coherent, known)
            layer.append(reached.only(reached.weight >= least))
            known = Weighted.joined([known, layer[-1]])
            if len(known.code) > MOST_STATES / 2:
                return True
        frontier = Weighted.joined(layer)
        if not len(frontier.code):
            break
    return False
