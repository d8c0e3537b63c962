"""The interface of a treatment of loss, and what all of them share."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, namespace, squared
from jaxboson.solver import equation as equations
from jaxboson.solver.basis import Basis
from jaxboson.solver.channels import Channels, bind_channels
from jaxboson.solver.equation import Equation
from jaxboson.solver.evolution import Evolution, Evolved
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import Backend
from jaxboson.solver.probe import Outputs, Probe
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.timeline import Timeline
from jaxboson.trees import Remembering

COPIES = 8
"""Of the state, within a step."""


@dataclasses.dataclass(frozen=True, eq=False)
class Lowered(Remembering):
    """A problem as arrays, on one basis."""

    basis: Basis
    terms: Terms
    timeline: Timeline
    probe: Probe

    @property
    def lossless(self) -> Equation:
        return self.once("lossless", lambda: equations.schrodinger(self.terms, self.timeline, self.basis))

    @property
    def damped(self) -> Equation:
        return self.once("damped", lambda: equations.damped(self.lossless, self.channels, self.probe.backward))

    def asking(self, probe: Probe) -> "Lowered":
        return self if probe is self.probe else self.replace(probe=probe)

    @property
    def channels(self) -> Channels:
        return bind_channels(self.terms, self.basis)


class Solution(NamedTuple):
    outputs: Outputs
    projections: Complex[Array, "P 4"]
    """Of the final state on random directions. Two grids can agree on a value by chance, but not on these."""
    occupancy: Float[Array, "P D"] | None = None
    """∫ population dt of each state, for a state of norm 1."""
    correction: Array = None
    """The part of the values from which `Treatment.error` follows: a first-order term, or a standard error."""
    uncertainty: Array = 0.0
    """[P]: how far a steady state may be from the true one, in norm."""
    discarded: Array = 0.0
    """[P]: the weight that a cut to low rank has thrown away."""


class Losses(NamedTuple):
    """How much loss a run meets, at each point."""

    probability: Float[np.ndarray, " P"]
    """Of a jump."""
    second: Float[np.ndarray, " P"]
    """Of another jump after it."""
    effect: Float[np.ndarray, " P"]
    """What the jumps typically do to a value."""
    bound: Float[np.ndarray, " P"]
    """The most that they can do: |R| ≤ ‖A‖ times the probability of a jump."""


@dataclasses.dataclass(frozen=True)
class Treatment:
    """How the residual R is kept. An instance is hashable, and is all that a plan stores of it."""

    name: ClassVar[str]
    order: ClassVar[int] = 4
    """The power of the step with which its error falls."""
    integrates: ClassVar[bool] = False
    """Whether it integrates along the way, and so needs an even number of steps for Simpson's rule."""
    remedy: ClassVar[str] = "loosen tolerance, shorten duration, or lower levels or max_excitations"
    """For a run that will be long."""
    chunk: int = sys.maxsize
    """How many vectors, matrices or trajectories are stepped at once. `chunks` gives it a size to run with."""

    def facing(self, probe: Probe) -> Probe:
        """The side from which it asks the task. The methods below are given that probe."""
        return probe.for_matrices()

    def suited(self, grid: Grid) -> Grid:
        """The nearest grid that it can be run on."""
        return grid.even() if self.integrates else grid

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        raise NotImplementedError

    def error(self, losses: Losses, correction: Any) -> Array:
        """[P]: an estimate of what it leaves out, given the size of `Solution.correction`, or 0 before a run."""
        raise NotImplementedError

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        """The complex multiply-adds of one step of all its evolutions, at one point."""
        raise NotImplementedError

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        """The complex numbers that it holds for one point, beside the tables and the readings."""
        raise NotImplementedError

    def evolutions(self, probe: Probe) -> float:
        """How many times it goes through the grid."""
        return 1

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        """Itself with a chunk of about so many vectors, and then with ever smaller ones."""
        return [self]

    def _equal_chunks(self, groups: int, members: int, most: int) -> list[Self]:
        """`chunks` for so many groups, of which one chunk holds at most so many."""
        rounds = (-(-groups // max(most >> halvings, 1)) for halvings in range(max(most, 1).bit_length()))
        return [dataclasses.replace(self, chunk=members * -(-groups // count)) for count in dict.fromkeys(rounds)]


def solve(lowered: Lowered, treatment: Treatment, grid: Grid, backend: Backend) -> Solution:
    """The pure solve that every run, plan, tuning and cluster goes through."""
    return treatment.evolve(lowered.asking(treatment.facing(lowered.probe)), grid, backend)


def evolve_probe(
    equation: Equation, probe: Probe, grid: Grid, backend: Backend, y: Array, kick: Callable[..., Array], **along: Any
) -> Evolved:
    """Evolves y through the probe's marks, and through its kick if it has one. See `Evolution` for the rest."""
    timeline, totals = equation.timeline, None
    along |= {"marks": timeline.marks if probe.series else None, "backward": probe.backward}
    if probe.kicks:
        before = equation.replace(timeline=timeline.between(0, timeline.marks[:, :1]))
        evolution = Evolution(before, grid, backend, y.shape, **along)
        (y, _, totals), along["layout"] = evolution(y), evolution.layout
        equation, y = equation.replace(timeline=timeline.between(timeline.marks[:, :1], len(grid.counts))), kick(y)
    return Evolution(equation, grid, backend, y.shape, **along)(y, totals)


def chunked(count: int, chunk: int) -> np.ndarray:
    """[rounds, chunk]: the numbers below `count`, and beyond it where the last chunk is not full."""
    return np.arange(count + -count % chunk).reshape(-1, chunk)


def norm(state: Array) -> Float[Array, "P 1"]:
    return squared(state).reshape(len(state), -1).sum(1, keepdims=True) ** 0.5


def projections(state: Complex[Array, "P D B"], columns: Array) -> Complex[Array, "P 4"]:
    """Each is about as large as the state's norm. Only planning needs them, so a traced state has none."""
    if namespace(state) is not np:
        return np.zeros((1, 4))
    return ((row_phases(state.shape[1]) @ state) * _phases(columns + 1)).sum(2)


def _phases(index: np.ndarray) -> np.ndarray:
    return cis((index % 4093) ** 2 % 4093 * np.array([[0.137], [0.291], [0.419], [0.743]]) + index * 0.31)


@functools.lru_cache(maxsize=4)
def row_phases(size: int) -> np.ndarray:
    return _phases(np.arange(size))
