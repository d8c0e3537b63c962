"""Damped vectors, and the equation for R kept on R's diagonal alone.

The state holds the vectors and, in the rows below them, the diagonals, which follow their rate equation. What the
vectors' jumps feed into the diagonals is added node by node.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Int

from jaxboson.numerics import Array, join, pad
from jaxboson.solver.equation import stacked
from jaxboson.solver.evolution import entry_operations
from jaxboson.solver.grid import Grid
from jaxboson.solver.kernel import Sparse, gather
from jaxboson.solver.layout import Backend, Layout
from jaxboson.solver.probe import Probe
from jaxboson.solver.program import Node
from jaxboson.solver.rk4 import Generator, State
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.treatments import base
from jaxboson.solver.treatments.base import COPIES, Losses, Lowered, Solution, Treatment


class Feed(NamedTuple):
    """The diagonal of Σ rate·L·S·L† for each source S. Its tables are 0 in the vectors' own rows."""

    rows: Int[Array, "pairs D"]
    others: Int[Array, "pairs D"]
    rates: Inexact[Array, "P pairs D"]
    left: Int[Array, "K J"]
    right: Int[Array, "K J"]
    weight: Complex[Array, "P K J"]

    def on_device(self, layout: Layout) -> "Feed":
        fit = layout.fit
        jumps = fit(self.rows, "pairs D"), fit(self.others, "pairs D"), fit(self.rates, "P pairs D", True)
        return Feed(*jumps, fit(self.left, "B J"), fit(self.right, "B J"), fit(self.weight, "P B J", True))

    def totals(self, y: Array) -> None:
        return None

    def __call__(self, y: State, totals: None, node: Node) -> tuple[State, None]:
        one, other = (gather(y, (slice(None), columns)) for columns in (self.left, self.right))
        outer = (gather(one, self.rows) * gather(other, self.others).conj() * self.weight[None, None]).sum(3)
        # The pairs come with their mirror images, which supply each source's adjoint half.
        gain = 2 * node.weight[None, None] * (self.rates[:, :, None] * outer).sum(0).real
        return y + pad(gain, y.shape).astype(y.dtype), None


class Diagonal(Treatment):
    name = "diagonal"
    integrates = True

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> Solution:
        probe, size, columns = lowered.probe, lowered.basis.size, np.arange(lowered.probe.count)
        vectors, kets = lowered.damped, probe.kets(columns)
        rows, others, left, right = lowered.channels.sandwich(probe.backward)
        rates, (diagonal, flux, _, driven, _) = (left * right).sum(2), vectors.generator
        inflow = Sparse(np.where(rows == others, rows, -1), (-1j if probe.backward else 1j) * rates * (rows == others))
        undriven = Sparse(driven.source[:0], driven.weight[:, :0])
        equation = stacked(vectors, Generator(2j * diagonal.imag, 0 * flux, inflow, undriven))

        def below(table: Array) -> Array:
            return join([0 * table, table], -1)

        found = base.evolve_probe(
            *(equation, probe, grid, backend, pad(kets, (len(kets), 2 * size, self._columns(probe))), probe.kick),
            readers=(
                probe.ket_reader(np.arange(probe.count // probe.members)),
                probe.matrix_reader(size + np.arange(size)),
            ),
            integrand=Feed(below(rows.clip(0)), below(others.clip(0)), below(rates), *probe.sources()),
            nodes="quadrature",
        )
        projections = base.projections(found.final[:, :size, : probe.count], columns) / base.norm(kets)
        return Solution(probe.finish(probe.collect(*found.readings)), projections)

    def error(self, losses: Losses, correction: Any) -> Array:
        return 2 * losses.bound

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * sizes.states * self._columns(probe) * entry_operations(sizes.slots + sizes.pairs)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * sizes.states * (COPIES + 2 * sizes.pairs) * self._columns(probe)

    @staticmethod
    def _columns(probe: Probe) -> int:
        return max(probe.count, probe.matrices)
