"""Damped vectors, and the equation for R kept on R's diagonal alone.

The core steps the vectors and, in the rows below them, the diagonals under their rate equation. What the
vectors' jumps feed into the diagonals is added node by node.
"""

import numpy as np

from jaxboson.numerics import Array, join, pad, squared, take
from jaxboson.solver.former.core import Generator
from jaxboson.solver.former.equation import Equation, beside
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.kernel import Sparse
from jaxboson.solver.former.march import Watch
from jaxboson.solver.former.outcome import Outcome, Route, follow, witness
from jaxboson.solver.former.probe import Probe


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    flow, sources, columns = equation.damped(probe.backward), probe.sources(), np.arange(probe.count)
    kets, (rows, others, left, right) = probe.kets(columns), equation.channels.sandwich(probe.backward)
    size, width, weights = kets.shape[1], max(probe.count, probe.matrices), (left * right).sum(2)

    def feed(y: Array, node: Nodes) -> Array:
        # The pairs come with their mirror images, which supply each source's adjoint half.
        one, other = take(y, rows.clip(0)), take(y, others.clip(0))
        outer = take(one, sources.left, 3) * take(other, sources.right, 3).conj() * sources.weight[:, None, None]
        gain = 2 * node.weight[..., None] * (weights[..., None] * outer.sum(4)).sum(1).real
        return y + join([np.zeros((1, size, width)), pad(gain, (len(gain), size, width))])

    def read(y: Array, t: Array) -> Array:
        return probe.read_diagonals(y[:, :, :size, : probe.count], y[:, :, size:, : probe.matrices].real, t)

    inflow = Sparse(np.where(rows == others, rows, -1), (-1j if probe.backward else 1j) * weights * (rows == others))
    flow = flow._replace(generator=_with_populations(flow.generator, inflow), charge=None)
    found = follow(equation, flow, probe, pad(kets, (len(kets), 2 * size, width)), Watch(read, visit=feed))
    projections = witness(found.final[:, :size, : probe.count], columns) / squared(kets).sum((1, 2))[:, None] ** 0.5
    return Outcome(found.readings, projections)


def _with_populations(generator: Generator, inflow: Sparse) -> Generator:
    diagonal, flux, fixed, driven, _ = generator
    size = diagonal.shape[1]

    def placed(matrix: Sparse, below: bool) -> Sparse:
        source, order = np.where(matrix.source < 0, -1, matrix.source + size * below), -1 if below else 1
        return Sparse(
            join([source, np.full_like(source, -1)][::order]), join([matrix.weight, 0 * matrix.weight][::order], 2)
        )

    both = beside(placed(fixed, False), placed(inflow, True))
    return Generator(
        join([diagonal, 2j * diagonal.imag]), pad(flux, (len(flux), 2 * size)), both, placed(driven, False)
    )
