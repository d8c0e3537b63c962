"""How far one excitation travels, from the problem of a single excitation around each mode."""

import math
from collections import defaultdict

import numpy as np

from jaxboson.model import circuit
from jaxboson.model.network import Network

_LOOKS = (0.37, 0.71, 1.0)
_NEAREST = 40
"""No cluster could cover a journey that goes on past so many modes."""


class Hopping:
    """A mode or a coupling that pulses tune is taken at its worst: in resonance, and at its strongest.

    In a basis of exact `eigenstates` the excitation has made its journey already, however short the duration.
    """

    def __init__(self, network: Network, linked: list[set[int]], duration: float, eigenstates: bool) -> None:
        self.linked, self.duration, self.eigenstates = linked, duration, eigenstates
        place = {mode.name: k for k, mode in enumerate(network.modes)}
        frequency = np.array([mode.frequency for mode in network.modes], float)
        second = frequency + [mode.anharmonicity or 0 for mode in network.modes]
        swing, added = np.zeros(len(place)), defaultdict[str | None, float](float)
        for pulse in network.pulses:
            if pulse.kind == "detuning":
                carrier = pulse.carrier if isinstance(pulse.carrier, float) else 0
                swing[place[pulse.mode]] += abs(pulse.amplitude) + abs(carrier)
            if pulse.kind == "flux":  # the frequency is nearly in proportion to the depth's square
                fluxes = abs(pulse.amplitude * vars(pulse).get("gain", 1.0)) * np.linspace(-1, 1, 33)[None]
                depths, k = circuit.depth(network.modes[place[pulse.mode]], fluxes)[0], place[pulse.mode]
                swing[k] += 1.1 * frequency[k] * abs((depths / depths[16]) ** 2 - 1).max()
            added[pulse.mode] += abs(pulse.amplitude) * (pulse.kind == "coupling")
        self.strength, tuned = defaultdict[tuple[int, int], float](float), set()
        for coupling in network.couplings:
            one, other = (place[name] for name in coupling.modes)
            for pair in ((one, other), (other, one)):
                self.strength[pair] += abs(coupling.strength) + added[coupling.name]
                tuned |= {pair} if added[coupling.name] else set()
        i, j = np.array(list(self.strength), int).reshape(-1, 2).T
        strength, fixed = (
            np.array(list(self.strength.values())),
            np.array([p not in tuned for p in self.strength], bool),
        )
        gaps = abs(np.array([frequency[i] - frequency[j], frequency[i] - second[j], second[i] - frequency[j]]))
        gaps = (gaps - swing[i] - swing[j]).clip(0) * fixed
        mixing = np.minimum(strength * np.minimum(2 * math.pi * duration, 1 / (gaps.min(0) + 1e-12)), 1)
        self.mixing = dict(zip(self.strength, mixing.tolist(), strict=True))
        """How far each link can mix its modes."""
        resonant = (gaps[0] == 0) & (strength > 0)
        self.frequency = _aligned(frequency, i[resonant], j[resonant])
        self._journeys: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def journeys(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """The modes near this one, and the amplitude with which an excitation goes between it and each."""
        if mode not in self._journeys:
            near, links = self._around(mode)
            hamiltonian = np.diag(self.frequency[near])
            hamiltonian[*links[:2]] = links[2]
            levels, vectors = np.linalg.eigh(hamiltonian)
            phases = np.exp(-2j * math.pi * self.duration * np.outer(levels, _LOOKS))
            amplitudes = abs(vectors * vectors[0] @ phases).max(1)
            self._journeys[mode] = near, np.maximum(amplitudes, self.eigenstates * abs(vectors) @ abs(vectors[0]))
        return self._journeys[mode]

    def _around(self, mode: int) -> tuple[np.ndarray, tuple[list[int], list[int], list[float]]]:
        place, near, links = {mode: 0}, [mode], (list[int](), list[int](), list[float]())
        for k, here in enumerate(near):
            for other in sorted(self.linked[here]):
                if other not in place and (len(near) < _NEAREST or not k):
                    place[other] = len(near)
                    near.append(other)
                if other in place:
                    links[0].append(k)
                    links[1].append(place[other])
                    links[2].append(self.strength[here, other])
        return np.array(near), links


def _aligned(frequency: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """With the mean frequency for all modes that these links join."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components  # slow to import

    group = connected_components(coo_array((np.ones(len(one)), (one, other)), shape=(len(frequency),) * 2))[1]
    return (np.bincount(group, frequency) / np.bincount(group))[group]
