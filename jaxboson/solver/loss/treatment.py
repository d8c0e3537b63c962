"""The interface of a method for loss. It solves, and it tells the planner its own cost and its own error."""

import abc
import dataclasses
import sys
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

from jaxboson import work
from jaxboson.numerics import Array
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.equations.timescales import TimeScales
from jaxboson.solver.loss.lowered import Lowered
from jaxboson.solver.readings.probe import Outputs, Probe
from jaxboson.solver.steps.grid import Grid

COPIES = 8
"""Of the state, within a step."""
WEAK_LOSS = 0.05
"""Up to this probability of a jump, the history without one speaks for the others."""


class Solution(NamedTuple):
    outputs: Outputs
    projections: Complex[Array, "P directions"]
    """Of the final state on random directions. Two grids can agree on a value by chance, but not on these."""
    occupancy: Float[Array, "P D"] | None = None
    """∫ population dt of each state, for a state of norm 1."""
    correction: Array = None
    """The part of the values from which `Treatment.error` follows: a first-order term, or a standard error."""
    uncertainty: Array = 0.0
    """[P]: how far a steady state, or a ket in a subspace, may be from the true one, in norm."""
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

    @property
    def weak(self) -> bool:
        return self.probability.max() <= WEAK_LOSS


class Evidence(NamedTuple):
    """What a treatment's own run has shown, at each point and in the tolerance's measure. Before a run, all is 0."""

    correction: Array = 0.0
    """The size of `Solution.correction`."""
    discarded: Array = 0.0
    """What `Solution.discarded` typically does to a value."""


class Outlook(NamedTuple):
    """What is known of a problem before a treatment has been run on it."""

    lowered: Lowered
    scales: TimeScales
    grid: Grid
    """The coarsest that is worth running."""
    losses: Losses
    typical: float
    """What one jump typically does to a value."""
    allowed: float
    """The error that the treatment may leave."""
    seed: int


@dataclasses.dataclass(frozen=True)
class Treatment(abc.ABC):
    """How the residual R is kept. An instance is hashable, and is all that a plan stores of it."""

    name: ClassVar[str]
    """As users write it."""
    description: ClassVar[str]
    automatic: ClassVar[bool] = True
    """Whether `auto` may take it. If another is always cheaper or better, it runs only where the user names it."""
    order: ClassVar[int] = 4
    """The power of the step with which its error falls."""
    doubles: ClassVar[bool] = True
    """Whether it can run a grid with step doubling."""
    integrates: ClassVar[bool] = False
    """Whether it integrates along the way, and so needs an even number of steps for Simpson's rule."""
    exact: ClassVar[bool] = False
    """Whether it keeps all of R."""
    keeps_jumps: ClassVar[bool] = True
    """Whether it keeps any of R. If not, its populations and its derivatives by a rate know nothing of jumps."""
    error_is_a_bound: ClassVar[bool] = False
    """Whether `error` may be far too large, so that a comparison with a better method can lower it."""
    differentiable: ClassVar[bool] = True
    overhead: ClassVar[float] = 0.0
    """The operations that it must save to be worth a program of its own."""
    remedy: ClassVar[str] = "loosen tolerance, shorten duration, or lower levels or max_excitations"
    """For a run that will be long."""
    chunk: int = sys.maxsize
    """How many vectors, matrices or trajectories are stepped at once. `chunks` gives it a size to run with."""

    # Solving

    @abc.abstractmethod
    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        """One solution for each of the grid's copies of the state."""

    def facing(self, probe: Probe) -> Probe:
        """The side from which it asks the task. The methods that take a probe are given that one."""
        return probe.for_matrices()

    def applies(self, probe: Probe) -> bool:
        return True

    def suited(self, grid: Grid) -> Grid:
        """The nearest grid that it can be run on."""
        return grid.plain().even() if self.integrates else grid.plain()

    # Its error

    @abc.abstractmethod
    def error(self, losses: Losses, evidence: Evidence) -> Array:
        """[P]: an estimate of what it leaves out."""

    def residual_step_error(self, outlook: Outlook, grid: Grid) -> float | None:
        """The steps' error in R alone, if it can be told beforehand.

        R is small and needs few digits. It is then found on a coarse grid, and only the vectors on a fine one.
        """
        return None

    def prepared(self, outlook: Outlook) -> Self:
        """With the settings, such as a rank, that are likely to meet the allowed error."""
        return self

    def sufficient(self, error: float, allowed: float, earlier: "tuple[Self, float] | None") -> Self:
        """With the settings that would bring this error down to the allowed one, given an earlier try and its error."""
        return self

    def towards(self, sufficient: Self, sizes: Sizes, probe: Probe) -> Self:
        """The next settings to try on the way to those."""
        return sufficient

    def with_headroom(self, headroom: float) -> Self:
        """For a plan, whose numbers may grow by so much."""
        return self

    # Its cost

    @abc.abstractmethod
    def operations(self, sizes: Sizes, probe: Probe) -> float:
        """The complex multiply-adds of one step of all its evolutions, at one point."""

    @abc.abstractmethod
    def memory(self, sizes: Sizes, probe: Probe) -> float:
        """The complex numbers that it holds for one point, beside the tables and the readings."""

    def least_memory(self, sizes: Sizes) -> float:
        """The same for the smallest task, which can be told before anything is lowered."""
        return COPIES * sizes.states

    def rounds(self, probe: Probe) -> int:
        """How many chunks it steps, one after another."""
        return 1

    def evolutions(self, probe: Probe) -> float:
        """How many times it goes through the grid."""
        return self.rounds(probe)

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        """Itself with a chunk of about so many vectors, and then with ever smaller ones."""
        return [self]

    def _equal_chunks(self, groups: int, members: int, most: int) -> list[Self]:
        """`chunks` for so many groups, of which one chunk holds at most so many."""
        most = max(min(most, groups), 1)
        rounds = (-(-groups // (most >> halvings)) for halvings in range(most.bit_length()))
        return [dataclasses.replace(self, chunk=members * -(-groups // count)) for count in dict.fromkeys(rounds)]


def solve(lowered: Lowered, treatment: Treatment, grid: Grid, backend: Backend) -> list[Solution]:
    """The pure solve that every run, plan, tuning and cluster goes through."""
    probe = treatment.facing(lowered.probe)
    if backend.traced:  # whoever calls the compiled program counts its runs
        return treatment.evolve(lowered.asking(probe), grid, backend)
    with work.run(lowered.basis.size, treatment.rounds(probe)):
        return treatment.evolve(lowered.asking(probe), grid, backend)


def after_a_jump(outlook: Outlook, grid: Grid) -> Float[np.ndarray, " P"]:
    """RK4's error in R. After a jump the state may be anywhere, so this takes that error at its worst."""
    return outlook.losses.effect * outlook.scales.worst_error(grid.counts)
