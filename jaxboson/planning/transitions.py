"""Where weight flows next: each off-diagonal term of the master equation, as a transition between Fock states.

Two things are said of the state that a transition leads to. Its *weight*, which is its population, is predicted by
perturbation theory, and that only guides the search. Its *leak* is Duhamel's bound, which holds even on resonance.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Monomial
from jaxboson.model.equation import model_terms
from jaxboson.model.terms import Structure, Terms, numbered
from jaxboson.solver.basis import Basis
from jaxboson.solver.monomials import code, on_modes
from jaxboson.solver.timeline import Timeline
from jaxboson.tasks.question import Problem
from jaxboson.trees import remembered

_BARRIER = 30
"""A bright branch takes over at a third of the power that switches to it. With this many times less, it is empty."""
_SUDDEN = 0.01
"""In ns. What happens faster acts by its area alone, so it counts as spread over this time."""


class Weighted(NamedTuple):
    """Fock states, each with what is known of its weight."""

    states: Int[np.ndarray, "D modes"]
    code: np.ndarray
    weight: Float[np.ndarray, " D"]
    leak: Float[np.ndarray, " D"]
    chance: Float[np.ndarray, " D"]
    """Of the jumps on the way there."""
    detuning: Float[np.ndarray, " D"]
    """Summed along the way since the last jump, in radians per ns."""

    @classmethod
    def of(cls, states: np.ndarray, weight: np.ndarray) -> "Weighted":
        return cls(states.astype(np.int16), code(states), weight, weight, np.ones(len(weight)), 0 * weight)

    def only(self, which: np.ndarray) -> "Weighted":
        return Weighted(*(column[which] for column in self))

    @staticmethod
    def joined(parts: Iterable["Weighted"]) -> "Weighted":
        return Weighted(*map(np.concatenate, zip(*parts, strict=True)))


class _Rows(NamedTuple):
    """The transitions of a model: those of H, of its drives and their adjoints, of L†L, and the jumps."""

    monomials: tuple[Monomial, ...]
    losses: tuple[tuple[int, int, float], ...]
    """For each monomial of L†L, the two terms of L that it comes from, and its factor."""


@remembered
def _rows(structure: Structure) -> _Rows:
    driven = tuple(itertools.chain(*structure.drives))
    products = [
        (product, (s, t, abs(factor)))
        for jump in numbered(structure.jumps)
        for (s, left), (t, right) in itertools.permutations(jump, 2)
        for product, factor in mono.multiply(mono.adjoint(left), right)
    ]
    every = structure.constant, driven, map(mono.adjoint, driven), (m for m, _ in products), *structure.jumps
    return _Rows(tuple(itertools.chain(*every)), tuple(source for _, source in products))


class Transitions:
    """Each has the largest strength that it has at any point of a batch. Rates are in radians per ns."""

    def __init__(self, problem: Problem, timeline: Timeline, kicks: dict[Monomial, complex]) -> None:
        model, frame = problem.setting()
        terms, self.modes = model_terms(model, None, frame), tuple(model.levels)
        self.duration = math.inf if problem.question.settles else max(float(timeline.duration.max()), 1e-30)
        monomials, table = _rows(terms.structure).monomials + tuple(kicks), _numbers(terms, timeline)
        kicked = np.array([[abs(c), 0, 0, 0] for c in kicks.values()]).reshape(-1, 4)
        kind = np.repeat([0, 1, 2], [len(table) - terms.jumps.shape[1], terms.jumps.shape[1], len(kicks)])
        table, moves = np.concatenate([table, kicked]), on_modes(monomials, self.modes).step.any(1)
        self.table, self.diagonal = (
            on_modes(tuple(itertools.compress(monomials, chosen)), self.modes)
            for chosen in (moves, ~moves[: terms.constant.shape[1]])
        )
        self.strength, self.span, self.carrier, self.width = table[moves].T
        """Its size or its rate, the share of the time that it is on, and the frequencies at which it turns."""
        self.is_jump, self.is_kick = kind[moves] == 1, kind[moves] == 2
        energies = 2 * math.pi * terms.constant.real[:, ~moves[: terms.constant.shape[1]]]
        self.energies = (energies.max(0) + energies.min(0)) / 2

        # A mode's lines are moved by a sweep, by flux pulses, and by the pull of its couplings.
        swings = np.where(~moves & (kind == 0), table[:, 0] + abs(table[:, 2]) + table[:, 3], 0)
        swings[: terms.constant.shape[1]][~moves[: terms.constant.shape[1]]] = np.ptp(energies, axis=0) / 2
        swings[moves] = self._pulls()
        every = on_modes(monomials, self.modes)
        moved = np.bincount(every.mode.ravel(), (swings[:, None] * (every.kind > 0)).ravel(), len(self.modes))
        self.width = self.width + (abs(self.table.step) * moved[self.table.mode]).sum(1)

    def _pulls(self) -> Float[np.ndarray, " rows"]:
        """How far each coupling shifts the lowest state that it acts on."""
        table, (rows,) = self.table, np.nonzero(np.count_nonzero(self.table.step, axis=1) > 1)
        pulls, strength, states = 0 * self.strength, self.strength[rows], np.zeros((len(rows), len(self.modes)), int)
        lowest = np.array([l for _, l, _ in table.kinds])[table.kind[rows]]
        np.add.at(states, (np.arange(len(rows))[:, None], table.mode[rows]), lowest)
        gap = abs(self.energy(table.moved(rows, states)) - self.energy(states) - self.carrier[rows])
        pulls[rows] = strength**2 / np.maximum(gap, strength).clip(1e-300)
        return pulls * ~(self.is_jump | self.is_kick)

    def energy(self, states: np.ndarray) -> Float[np.ndarray, " D"]:
        return self.energies @ self.diagonal.elements(states)

    def decay(self, states: np.ndarray) -> Float[np.ndarray, " D"]:
        """The rate at which jumps empty each state."""
        return (self.strength * self.is_jump) @ self.table.elements(states) ** 2

    def hops(self, source: Weighted, limits: Basis, least: float, boost: float, rows: np.ndarray) -> Weighted:
        """The states within the limits that one of these transitions leads to. Each comes once, by its best way.

        Those with a leak below `least` are left out. `boost` multiplies the share of the weight that is passed on.
        """
        squares = self.table.elements(source.states) ** 2
        lifetime = 1 / ((self.strength * self.is_jump) @ squares / 4 + 1 / self.duration).clip(1e-30)
        row, i = np.nonzero(squares * rows[:, None])
        strength, jump, kick = self.strength[row], self.is_jump[row], self.is_kick[row]
        time = self.span[row] * (lifetime[i] if self.duration == math.inf else self.duration)
        rate = squares[row, i] * np.where(jump, strength, strength**2)
        leak = source.weight[i] * rate * np.where(kick, 1, np.where(jump, time, time * lifetime[i]))
        row, i, jump, kick, rate, leak = (part[leak > least] for part in (row, i, jump, kick, rate, leak))

        codes, first, j = np.unique(source.code[i] + self.table.code[row], return_index=True, return_inverse=True)
        states = self.table.moved(row[first], source.states[i[first]])
        line = self.energy(states)[j] - self.energy(source.states)[i] - self.carrier[row]
        detuning = (source.detuning[i] + line - line.clip(-self.width[row], self.width[row])) * ~(jump | kick)
        decay, inverse = self.decay(states)[j], 1 / (self.span[row] * self.duration).clip(1e-30)
        # The n-th rung of a ladder is reached by n hops in order, which takes 1/n of the time for each.
        level = (states[j[:, None], self.table.mode[row]] * (self.table.step[row] > 0)).max(1).clip(1)
        width = np.where(jump, decay + inverse, detuning**2 + decay**2 / 4 + (level * inverse) ** 2)
        share = np.where(kick, rate, boost * rate / width.clip(1e-300)).clip(max=1)

        weight = source.weight[i] * share
        order = np.lexsort((weight, j))
        best = order[np.cumsum(np.bincount(j)) - 1]
        chance = source.chance[i[best]] * np.where(jump, share, 1)[best]
        found = Weighted(states, codes, weight[best], np.bincount(j, leak), chance, detuning[best])
        return found.only(limits.holds(states))

    def edge(self, basis: Basis, limits: Basis) -> tuple[Bool[np.ndarray, " D"], Int[np.ndarray, "outside modes"]]:
        """The states that a transition of any strength leads out of the basis from, and where it leads."""
        row, i = np.nonzero(self.table.elements(basis.states) * ~self.is_kick[:, None])
        states = self.table.moved(row, basis.states[i])
        outside = limits.holds(states) & (basis.find(states) < 0)
        return np.isin(np.arange(basis.size), i[outside]), states[outside]

    def brightest(self, tops: tuple[int, ...]) -> Int[np.ndarray, " modes"]:
        """For each mode, the highest level at which its drive can hold a classical oscillator against its damping.

        Past its switching point a Kerr resonator settles there, although little weight lies on the way.
        """
        found, table = np.zeros(len(self.modes), int), self.table
        alone = ((table.kind > 0).sum(1) == 1) & (table.step[:, 0] > 0)
        for row in np.flatnonzero(alone & ~self.is_jump):
            mode, step = table.mode[row, 0], table.step[row, 0]
            for count in (64, 512, tops[mode]):
                n = np.arange(min(count, tops[mode]))
                states = n[:, None] * (np.arange(len(self.modes)) == mode)
                energy, drive = self.energy(states), step * self.strength[row] * table.elements(states)[row, :-step]
                line = (abs(energy[step:] - energy[:-step] - self.carrier[row]) - self.width[row]).clip(0)
                needed = ((n[step:] * line / step) ** 2 + self.decay(states)[step:] ** 2 / 4) / drive.clip(1e-100) ** 2
                if not (passable := np.maximum.accumulate(needed) < _BARRIER)[-1:].any() or count >= tops[mode]:
                    break
            found[mode] = n[step:][passable & (needed < 1)].max(initial=found[mode])
        return found


def _numbers(terms: Terms, timeline: Timeline) -> Float[np.ndarray, "rows 4"]:
    """Each row's strength, span, carrier and width."""
    structure, tones = terms.structure, timeline.tones
    drives = np.zeros((len(structure.drives), 4))
    # With no carrier, a signal and its conjugate add up.
    peak = tones.peak * np.array([1 + (signal.carrier is None) for signal in timeline.signals])
    lengths = np.maximum(timeline.lengths, np.minimum(_SUDDEN, timeline.duration / 100)).clip(1e-300)
    shrunk = np.where(tones.bandwidth.max(2, initial=0) * _SUDDEN > 1, timeline.lengths / lengths, 1)
    for k in np.unique(timeline.drives):
        own = timeline.drives == k
        height = peak[..., own].sum(2) * shrunk
        on, carriers = np.broadcast_arrays(tones.on[..., own], tones.carrier[..., own])
        carriers = carriers[on] if on.any() else np.zeros(1)
        span = (height**2 * lengths).sum(1).max() / (height.max() ** 2 * timeline.duration.max()).clip(1e-300)
        width = np.ptp(carriers) / 2 + (tones.bandwidth[..., own] * shrunk[..., None]).max()
        drives[k] = height.max(), span, math.pi * (carriers.max() + carriers.min()), 2 * math.pi * width
    driven = np.repeat(drives, list(map(len, structure.drives)), 0)
    driven[:, 0] *= 2 * math.pi * abs(terms.drives).max(0)

    rates, sizes = terms.rates.max(0), abs(terms.jumps).max(0)
    for channel, drive in structure.varying:
        rates[channel] *= drives[drive, 0]
    rates = np.repeat(rates, list(map(len, structure.jumps)))
    losses = [rates[s] * sizes[s] * sizes[t] * factor / 2 for s, t, factor in _rows(structure).losses]

    def constant(strengths: np.ndarray) -> np.ndarray:
        return strengths[:, None] * [1, 0, 0, 0] + [0, 1, 0, 0]

    parts = constant(2 * math.pi * abs(terms.constant).max(0)), driven, driven * [1, 1, -1, 1]
    return np.concatenate([*parts, constant(np.array(losses)), constant(rates * sizes**2)])
