"""The time spent in each state, from which planning judges the loss and the basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxboson.numerics import Array, squared
from jaxboson.solver.kernel import gather, scale
from jaxboson.solver.layout import Layout
from jaxboson.solver.program import Node
from jaxboson.solver.rk4 import State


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
        if self.norm is not None:
            y = scale(self.norm[None] * jax.lax.rsqrt(squared(y).sum((0, 1), keepdims=True) + 1e-30), y)
        rows = y if y.ndim == 3 else gather(y, (jnp.arange(len(y)),) * 2)
        return y, totals + node.weight[None] * jnp.where(self.of_matrices, abs(rows.real), squared(rows)).sum(1)
