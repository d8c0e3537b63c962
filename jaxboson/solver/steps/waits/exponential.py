"""The interface of a method for waits. It crosses them, and it tells the planner its own cost."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxboson.numerics import Array
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps.crossing import Crossing, Effort
from jaxboson.solver.steps.waits.numerical_range import Bounds

Path: TypeAlias = Iterator[Complex[np.ndarray, "P D B"]]
"""The state after each part of the waits."""

_SAMPLES = 16
"""The time spent in each state is summed from the ends of the parts, so all waits together have at least so many."""


class Waits(NamedTuple):
    """What is known of a problem's waits before any is crossed."""

    constant: Bool[np.ndarray, " pieces"]
    mixed: bool
    """Whether the state is a density matrix."""
    flat: Equation | None
    """The equation with the state as a vector, unless that is too long for any method that needs it."""
    varying: bool
    """Whether the rate of a jump depends on time."""
    bounds: Callable[[], Bounds]
    step_operations: float
    points: int
    columns: int
    """Of the state."""
    radians: Float[np.ndarray, " pieces"]
    """By which the fastest transition turns."""
    reused: bool
    """Whether the method must also serve other numbers, and derivatives."""
    epsilon: float
    """Of the precision in which it may be run."""
    most_error: float
    """That the state may have, in norm."""
    most_steps: float
    affords: Callable[[float], bool]
    """Whether so many bytes are free."""


@dataclasses.dataclass(frozen=True)
class Exponential(abc.ABC):
    """How the exponential of a wait's generator acts on the state. An instance is hashable."""

    flat: ClassVar[bool]
    """Whether it needs a density matrix as the vector of its entries."""
    needs_bounds: ClassVar[bool] = False
    """Whether it must be `fitted` before it is used."""
    on_host: ClassVar[bool] = False
    """Whether it may have a `path`."""

    @abc.abstractmethod
    def operations(self, waits: Waits) -> Float[np.ndarray, " pieces"]:
        """To cross each piece once, or infinity where it cannot."""

    @abc.abstractmethod
    def crossing(
        self, equation: Equation, waits: Bool[np.ndarray, " pieces"], layout: Layout, backward: bool
    ) -> Crossing:
        """The tables by which the device crosses these pieces."""

    def path(
        self,
        equation: Equation,
        pieces: Int[np.ndarray, " parts"],
        shares: Float[np.ndarray, " parts"],
        y: Complex[np.ndarray, "P D B"],
        backward: bool,
    ) -> Path | None:
        """The states after these shares of these pieces in turn, if it can find them on the host."""
        return None

    def allows(self, equation: Equation) -> Bool[Array, " pieces"]:
        """Which pieces it can cross, if they are constant."""
        return np.True_

    def fitted(self, bounds: Bounds) -> Self:
        """Ready for a generator within these bounds."""
        return self

    def effort(self, equation: Equation) -> Effort:
        pieces = equation.timeline.lengths.shape[1]
        return Effort(np.ones(pieces, int), np.zeros(pieces))

    def error(self, epsilon: float) -> float:
        """Of a state of norm 1, in this precision, beside the rounding of its phases."""
        return 0.0


def fewest_parts(lengths: Float[np.ndarray, " pieces"]) -> Int[np.ndarray, " pieces"]:
    return np.ceil(_SAMPLES * lengths / max(lengths.sum(), 1e-300) * (1 - 1e-9)).astype(int)
