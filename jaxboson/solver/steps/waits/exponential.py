"""The interface of a method for waits. It crosses them, and it tells the planner its own cost."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxboson.numerics import Array
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps.crossing import Crossing


class Waits(NamedTuple):
    """What is known of a problem's waits before any is crossed."""

    constant: Bool[np.ndarray, " pieces"]
    equation: Equation
    """The one that would be solved: under loss, the master equation on the vector of ρ's entries."""
    points: int
    columns: int
    """Of the state."""
    radians: Float[np.ndarray, " pieces"]
    """By which the fastest transition turns."""
    reused: bool
    """Whether the method must also serve other numbers, and derivatives."""
    affords: Callable[[float], bool]
    """Whether so many bytes are free."""


@dataclasses.dataclass(frozen=True)
class Exponential(abc.ABC):
    """How the exponential of a wait's generator acts on the state. An instance is hashable."""

    flat: ClassVar[bool]
    """Whether it needs a density matrix as the vector of its entries."""

    @abc.abstractmethod
    def operations(self, waits: Waits) -> Float[np.ndarray, " pieces"]:
        """To cross each piece once, or infinity where it cannot."""

    @abc.abstractmethod
    def crossing(
        self, equation: Equation, waits: Bool[np.ndarray, " pieces"], layout: Layout, backward: bool
    ) -> Crossing:
        """The tables by which the device crosses these pieces."""

    def allows(self, equation: Equation) -> Bool[Array, " pieces"]:
        """Which pieces it can cross, if they are constant."""
        return np.True_
