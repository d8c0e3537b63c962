"""The two ways to look at a state while it evolves: an integrand at every node, and a reader at each saved time."""

from typing import NamedTuple, Protocol

import jax
from jaxtyping import Float, Int, PyTree

from jaxboson.numerics import Array
from jaxboson.solver.device.layout import Layout, State


class Node(NamedTuple):
    """The end of a step."""

    weight: Float[jax.Array, " P"]
    """In ns, for an integral over time."""
    piece: Int[jax.Array, ""]


class Integrand(Protocol):
    """A pytree of tables that is called at every node. It adds to its totals, and may change the state."""

    def on_device(self, layout: Layout) -> "Integrand": ...

    def totals(self, y: Array) -> PyTree:
        """Those to start from, for the state as the device has it."""

    def __call__(self, y: State, totals: PyTree, node: Node) -> tuple[State, PyTree]: ...


class Reader(Protocol):
    """A pytree of tables that turns the state into the numbers that are kept, with P last."""

    def on_device(self, layout: Layout) -> "Reader": ...

    @property
    def size(self) -> int:
        """How many numbers it makes for each point."""

    def __call__(self, y: State) -> Array: ...
