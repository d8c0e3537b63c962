"""How the device gets across a piece without steps."""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxboson.solver.device.layout import State
from jaxboson.solver.equations.equation import Generator


class Effort(NamedTuple):
    """Of crossing each piece."""

    parts: Int[np.ndarray, " pieces"]
    """How many equal ones it is crossed in. A piece that is stepped has none."""
    steps: Float[np.ndarray, " pieces"]
    """How many RK4 steps take as many products with the generator as one part does."""


class Span(NamedTuple):
    """The part of a piece that is crossed at once."""

    piece: Int[jax.Array, ""]
    share: Float[jax.Array, ""]
    """Its length, over that of the piece."""
    end: Float[jax.Array, ""]
    """The share of the piece that lies behind after it."""
    copy: Int[jax.Array, ""]
    """Which copy of the state crosses it."""


class Crossing(Protocol):
    """A pytree of tables. It leaves the state as it is for a piece that is not its own, and for the piece −1."""

    def cross(self, generator: Generator, span: Span, y: State) -> State: ...
