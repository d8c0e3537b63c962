"""Damped vectors, and the equation for R kept on R's diagonal alone.

The state holds the vectors and, in the rows below them, the diagonals, which follow their rate equation. What the
vectors' jumps feed into the diagonals is added node by node.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Int

from jaxboson.numerics import Array, join, pad, squared
from jaxboson.solver.device.kernel import Sparse, beside, gather
from jaxboson.solver.device.layout import Backend, Layout, State
from jaxboson.solver.equations.equation import Generator, stacked
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.loss.lowered import Lowered, evolve_probe, norm, projections
from jaxboson.solver.loss.treatment import COPIES, Evidence, Losses, Solution, Treatment
from jaxboson.solver.readings.interfaces import Node
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.steps.costs import entry_operations
from jaxboson.solver.steps.grid import Grid


class Feed(NamedTuple):
    """The diagonal of Σ rate·L·S·L† for each source S. Its tables are 0 in the vectors' own rows."""

    rows: Int[Array, "pairs D"]
    others: Int[Array, "pairs D"]
    rates: Inexact[Array, "P pairs D"]
    left: Int[Array, "K J"]
    right: Int[Array, "K J"]
    weight: Complex[Array, "P K J"]

    def on_device(self, layout: Layout) -> "Feed":
        return Feed(
            layout.fit(self.rows, "pairs D"),
            layout.fit(self.others, "pairs D"),
            layout.fit(self.rates, "P pairs D", complex_=True),
            layout.fit(self.left, "B J"),
            layout.fit(self.right, "B J"),
            layout.fit(self.weight, "P B J", complex_=True),
        )

    def totals(self, y: Array) -> None:
        return None

    def __call__(self, y: State, totals: None, node: Node) -> tuple[State, None]:
        kets = gather(gather(y, (slice(None), self.left)), self.rows)
        bras = gather(gather(y, (slice(None), self.right)), self.others).conj()
        entries = (kets * bras * self.weight[None, None]).sum(3)
        # The pairs come with their mirror images, which supply each source's adjoint half.
        gain = 2 * node.weight[None, None] * (self.rates[:, :, None] * entries).sum(0).real
        return y + pad(gain, y.shape).astype(y.dtype), None


class Diagonal(Treatment):
    name = "diagonal"
    description = "state vectors, with jumps in the populations alone"
    automatic = False
    integrates = True
    error_is_a_bound = True

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        probe = lowered.probe
        size = lowered.basis.size
        rows, others, left, right = lowered.channels.sandwich(probe.backward)
        rates = (left * right).sum(2)

        vectors = lowered.damped.generator
        between_populations = rows == others
        sign = -1j if probe.backward else 1j
        inflow = Sparse(np.where(between_populations, rows, -1), sign * rates * between_populations)
        if wide := lowered.channels.factored(probe.backward):
            for k, (source, weight) in enumerate(wide.matrices()):
                inflow = beside(inflow, Sparse(source, sign * wide.rates[:, k, None, None] * squared(weight)))
        undriven = Sparse(vectors.driven.source[:0], vectors.driven.weight[:, :0])
        rate_equation = Generator(2j * vectors.diagonal.imag, 0 * vectors.flux, inflow, undriven)

        def below(table: Array) -> Array:
            return join([0 * table, table], -1)

        columns = np.arange(probe.count)
        kets = probe.kets(columns)
        groups = np.arange(probe.count // probe.members)
        copies = evolve_probe(
            stacked(lowered.damped, rate_equation),
            probe,
            grid,
            backend,
            pad(kets, (len(kets), 2 * size, _columns(probe))),
            probe.kick,
            readers=(probe.ket_reader(groups), probe.matrix_reader(size + np.arange(size))),
            integrand=Feed(below(rows.clip(0)), below(others.clip(0)), below(rates), *probe.sources()),
            nodes="quadrature",
        )
        return [
            Solution(
                probe.finish(probe.collect(*evolved.readings)),
                projections(evolved.final[:, :size, : probe.count], columns) / norm(kets),
            )
            for evolved in copies
        ]

    def error(self, losses: Losses, evidence: Evidence) -> Array:
        return 2 * losses.bound

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * sizes.states * _columns(probe) * entry_operations(sizes.slots + sizes.pairs)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        return 2 * sizes.states * _columns(probe) * (COPIES + 2 * sizes.pairs)


def _columns(probe: Probe) -> int:
    return max(probe.count, probe.matrices)
