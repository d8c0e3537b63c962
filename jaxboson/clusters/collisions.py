"""What near-degenerate idle states are likely to cost a layer, known without stepping.

Two states may collide only while several neighbours are excited, and then no smaller cluster gives a hint of it.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxboson.clusters.graph import Cluster, Graph
from jaxboson.model.network import Network
from jaxboson.solver.basis import Basis

_MOST_MODES, _MOST_LEVELS = 6, 3
_EFFORT, _EFFORT_PER_MODE = 5e5, 2e3
"""The states that all screened clusters may have together."""
_SAFETY = 2.0


class _Sector(NamedTuple):
    """The states with one number of excitations, and each hop between two of them."""

    states: np.ndarray
    entries: tuple[np.ndarray, np.ndarray]
    modes: tuple[np.ndarray, np.ndarray]
    elements: np.ndarray


def likely_weights(network: Network, graph: Graph, levels: Mapping[int, int]) -> dict[Cluster, float]:
    """For as many whole shells of clusters as are quick to diagonalise."""
    place, few = {mode.name: k for k, mode in enumerate(network.modes)}, np.minimum(list(levels.values()), _MOST_LEVELS)
    strength = np.zeros((len(place), len(place)))
    for coupling in network.couplings:
        pair = [place[name] for name in coupling.modes]
        strength[pair, pair[::-1]] += coupling.strength
    ladders = np.array([[0, mode.frequency, 2 * mode.frequency + (mode.anharmonicity or 0)] for mode in network.modes])
    shortest = min((float(pulse.duration) for pulse in network.pulses), default=np.inf)

    def mixing(cluster: Cluster) -> float:
        modes = sorted(cluster)
        sectors, inner = _sectors(tuple(few[modes])), strength[np.ix_(modes, modes)]
        return sum(_mixing(sector, ladders[modes], inner, shortest) for sector in sectors) / 2 ** len(modes)

    shell, clusters = set(graph.sites), set[Cluster]()
    left = (_EFFORT + _EFFORT_PER_MODE * len(place)) * (shortest < np.inf)
    while shell := {cluster for cluster in shell if len(cluster) <= _MOST_MODES}:
        if (left := left - sum(few[list(cluster)].prod() for cluster in shell)) < 0:
            break
        clusters |= shell
        shell = {larger for cluster in shell for larger in graph.larger(cluster)}
    return {c: _SAFETY * abs(float(w)) for c, w in graph.weights(mixing, clusters).items()}


def _mixing(sector: _Sector, ladders: np.ndarray, strength: np.ndarray, shortest: float) -> float:
    """Pulses act on bare states. They cost twice the share that each has in other eigenstates, unless they are slow."""
    matrix = np.diag(ladders[np.arange(len(ladders)), sector.states].sum(1))
    matrix[sector.entries] = strength[sector.modes] * sector.elements
    energies, vectors = np.linalg.eigh(matrix)
    shares = vectors[sector.states.max(1) < 2] ** 2
    sudden = 1 / (1 + ((energies[:, None] - energies) * shortest) ** 4) - np.eye(len(energies))
    return -np.log1p(-(shares @ sudden * shares).sum(1)).sum()


@functools.cache
def _sectors(levels: tuple[int, ...]) -> list[_Sector]:
    states, found = Basis(tuple(map(str, range(len(levels)))), levels).states, []
    for count in range(1, len(levels) + 1):
        own = states[states.sum(1) == count]
        change = own[:, None] - own
        rows, columns = np.nonzero(abs(change).sum(2) == 2)
        up, down = change[rows, columns].argmax(1), change[rows, columns].argmin(1)
        found.append(_Sector(own, (rows, columns), (up, down), np.sqrt(1.0 * own[rows, up] * own[columns, down])))
    return found
