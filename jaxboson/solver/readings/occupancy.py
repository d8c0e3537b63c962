"""The time spent in each state, from which planning judges the loss and the basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxboson.numerics import Array, namespace, squared
from jaxboson.solver.device.kernel import gather, scale
from jaxboson.solver.device.layout import Layout, State
from jaxboson.solver.readings.interfaces import Node, Reader


class Occupancy(NamedTuple):
    """The integrand of each row's population."""

    of_matrices: Array
    """Whether the rows are a matrix's entries, which are populations as they stand."""
    norm: Float[Array, "P 1"] | None = None
    """At which vectors are held, however they decay."""

    def on_device(self, layout: Layout) -> "Occupancy":
        return Occupancy(np.bool_(self.of_matrices), None if self.norm is None else layout.fit(self.norm, "P 0"))

    def totals(self, y: Array) -> Float[Array, "D P"]:
        return np.zeros((len(y), y.shape[-1]), y.real.dtype)

    def __call__(self, y: State, totals: jax.Array, node: Node) -> tuple[State, jax.Array]:
        xp = namespace(y, totals)
        if self.norm is not None:
            y = scale(self.norm[None] * jax.lax.rsqrt(squared(y).sum((0, 1), keepdims=True) + 1e-30), y)
        rows = y if y.ndim == 3 else gather(y, (jnp.arange(len(y)),) * 2)
        populations = xp.where(self.of_matrices, abs(rows.real), squared(rows)).sum(1)
        return y, totals + node.weight[None] * populations


class WithSignal(NamedTuple):
    """The same, and beside it the integrand |signal|²."""

    occupancy: Occupancy
    signal: Reader

    @classmethod
    def of(cls, occupancy: Occupancy, signal: Reader | None) -> "Occupancy | WithSignal":
        """With no signal, the program is the one that vectors use."""
        return cls(occupancy, signal) if signal else occupancy

    def on_device(self, layout: Layout) -> "WithSignal":
        return WithSignal(self.occupancy.on_device(layout), self.signal.on_device(layout))

    def totals(self, y: Array) -> tuple[Float[Array, "D P"], Float[Array, " P"]]:
        return self.occupancy.totals(y), np.zeros(y.shape[-1], y.real.dtype)

    def __call__(self, y: State, totals: tuple[Array, Array], node: Node) -> tuple[State, tuple[Array, Array]]:
        occupancy, energy = totals
        _, occupancy = self.occupancy(y, occupancy, node)
        return y, (occupancy, energy + node.weight * squared(self.signal(y)))


def apart(totals: Array | tuple[Array, Array]) -> tuple[Array, Array]:
    """The occupancy and the signal's integral, from the totals of either integrand."""
    return totals if isinstance(totals, tuple) else (totals, None)
