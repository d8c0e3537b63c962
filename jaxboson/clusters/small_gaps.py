"""What the mixing across small gaps is likely to cost a layer between exact eigenstates, known without stepping.

Two states may mix only while several neighbours are excited, and then no smaller cluster gives a hint of it. A layer
with a resolution has no such mixing.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from jaxboson.clusters.graph import Cluster, Graph
from jaxboson.model.network import Network
from jaxboson.numerics import Array, dot
from jaxboson.solver.basis import Basis

SMALL_GAP = 0.01
"""In GHz."""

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


def likely_weights(network: Network, graph: Graph, levels: Mapping[int, int], double: bool) -> dict[Cluster, float]:
    """For as many whole shells of clusters as are quick to diagonalise."""
    place, few = {mode.name: k for k, mode in enumerate(network.modes)}, np.minimum(list(levels.values()), _MOST_LEVELS)
    pairs = np.array([[place[name] for name in coupling.modes] for coupling in network.couplings], int).reshape(-1, 2)
    strength = scipy.sparse.csr_array(([c.strength for c in network.couplings], pairs.T), shape=(len(place),) * 2)
    strength = strength + strength.T
    ladders = np.array([[0, mode.frequency, 2 * mode.frequency + (mode.anharmonicity or 0)] for mode in network.modes])

    shell, clusters = set(graph.sites), set[Cluster]()
    left = (_EFFORT + _EFFORT_PER_MODE * len(place)) * bool(network.pulses)
    while shell := {cluster for cluster in shell if len(cluster) <= _MOST_MODES}:
        if (left := left - sum(few[list(cluster)].prod() for cluster in shell)) < 0:
            break
        clusters |= shell
        shell = {larger for cluster in shell for larger in graph.larger(cluster)}
    alike, mixing = defaultdict(list), dict[Cluster, float]()
    for cluster in sorted(clusters, key=sorted):
        alike[tuple(few[sorted(cluster)])].append(cluster)
    for own, group in alike.items():
        modes = np.array([sorted(cluster) for cluster in group])
        rows, columns = np.broadcast_arrays(modes[..., None], modes[:, None])
        tables = ladders[modes], strength[rows.ravel(), columns.ravel()].reshape(rows.shape), double
        mixing |= zip(group, sum(_mixing(sector, *tables) for sector in _sectors(own)) / 2 ** len(own), strict=True)
    return {c: _SAFETY * abs(float(w)) for c, w in graph.weights(mixing.__getitem__, clusters).items()}


def _mixing(sector: _Sector, ladders: np.ndarray, strength: np.ndarray, double: bool) -> np.ndarray:
    """For a batch of clusters. Their Hamiltonians are padded to a few sizes, with far levels that nothing reaches."""
    count, size = len(sector.states), next(size for size in (16, 32, 64, 96, 144) if size >= len(sector.states))
    batch, diagonal, found = min(2**19 // size**2, 128), np.arange(size), []
    computational = np.pad(sector.states.max(1) < 2, (0, size - count))
    for first in range(0, len(ladders), batch):
        some, matrices = slice(first, first + batch), np.zeros((batch, size, size), float if double else np.float32)
        energies = ladders[some][:, np.arange(ladders.shape[1]), sector.states].sum(2)
        matrices[:, diagonal, diagonal] = 100 + diagonal
        matrices[: len(energies), diagonal[:count], diagonal[:count]] = energies - energies.mean(1, keepdims=True)
        matrices[: len(energies), *sector.entries] = strength[some, *sector.modes] * sector.elements
        with jax.enable_x64(double):
            found.append(np.asarray(mixing_costs(matrices, computational))[: len(energies)])
    return np.concatenate(found)


@jax.jit
def mixing_costs(hamiltonians: Float[Array, "batch S S"], computational: Bool[Array, " S"]) -> Array:
    """Pulses act on bare states. They cost twice the share that each has in other eigenstates across a small gap."""
    energies, vectors = jnp.linalg.eigh(hamiltonians, symmetrize_input=False)
    gaps, shares = (energies[:, :, None] - energies[:, None]) / SMALL_GAP, vectors**2
    near = jnp.exp(-2 * gaps**2) - jnp.eye(gaps.shape[1], dtype=gaps.dtype)[None]
    return -jnp.where(computational[None], jnp.log1p(-(dot(shares, near) * shares).sum(2)), 0).sum(1)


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
