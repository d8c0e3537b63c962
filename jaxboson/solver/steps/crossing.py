"""How the device gets across a piece without steps."""

from typing import NamedTuple, Protocol

import jax
from jaxtyping import Float, Int

from jaxboson.solver.device.layout import State
from jaxboson.solver.equations.equation import Generator


class Span(NamedTuple):
    """The part of a piece that is crossed at once."""

    piece: Int[jax.Array, ""]
    share: Float[jax.Array, ""]
    """Its length, over that of the piece."""
    copy: Int[jax.Array, ""]
    """Which copy of the state crosses it."""


class Crossing(Protocol):
    """A pytree of tables. It leaves the state as it is for a piece that is not its own, and for the piece −1."""

    def cross(self, generator: Generator, span: Span, y: State) -> State: ...
