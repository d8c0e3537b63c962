"""Vectors that follow H alone, and R to first order in the dissipator."""

from typing import Any

import jax
import numpy as np

from jaxboson.numerics import Array, add, dagger, dot, each, join, namespace, squared, take
from jaxboson.solver.former import matrices
from jaxboson.solver.former.channels import Channels
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.grid import Grid, Nodes
from jaxboson.solver.former.march import Watch, march
from jaxboson.solver.former.outcome import Outcome, Route, follow, witness
from jaxboson.solver.former.probe import Probe
from jaxboson.solver.former.residuals import full

_CACHED = 2**15


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    if not route.low_rank:
        return _from_matrices(equation, probe)
    if not probe.series:
        return _from_vectors(equation, probe)

    def until(mark: Array) -> Outcome:
        timeline = equation.timeline
        return _from_vectors(equation._replace(timeline=timeline.between(0, take(timeline.marks, mark[None]))), probe)

    found = each(until, np.arange(probe.marks.shape[1]), equation.lossless.engine.staged)
    reading, lossless = jax.tree.map(lambda rows: rows[:, :, 0].swapaxes(0, 1), (found.reading, found.lossless))
    return Outcome(reading, found.witness.sum(0) / len(found.witness) ** 0.5, lossless=lossless)


def _from_vectors(equation: Equation, probe: Probe) -> Outcome:
    """Sweeps the bras φ back to 0, then carries φ and ψ forward together: no history is stored."""
    flow, channels, timeline, counts, _ = equation
    columns, end, bras = np.arange(probe.count), timeline.duration, probe.bras()
    kets, loss = probe.kets(columns), channels.loss()

    def dissipation(both: Array, nodes: Nodes) -> tuple[Any, Array]:
        """Σ rate·(the reading of ⟨φ|L|ψ⟩), and ⟨φ|Σ rate·L†L|ψ⟩, each times the nodes' weights."""
        phi, psi = both[..., : probe.rank].conj(), both[..., probe.rank :] + 0
        weights = nodes.weight[..., None] * channels.rates[:, None]
        jumped = _jumped(channels, phi, psi)
        gained = probe.read_overlaps(
            jumped.reshape(len(jumped), -1, *jumped.shape[3:]), weights.reshape(len(weights), -1), end
        )
        lost = (loss[0][:, None] * nodes.weight[..., None])[..., None] * psi
        for source, weight in zip(loss[1].source.clip(0), loss[1].weight.swapaxes(0, 1), strict=True):
            lost = lost + (weight[:, None] * nodes.weight[..., None])[..., None] * take(psi, source, 2)
        return gained, dot(
            phi.reshape(len(phi), -1, probe.rank).swapaxes(1, 2), lost.reshape(len(lost), -1, probe.count)
        )

    start = join([march(flow, Grid(timeline, counts, backward=True), bras, Watch()).final, kets], 2)
    found = march(flow, Grid(timeline, counts), start, Watch(integrand=dissipation))
    (gained, lost), final = found.integral, found.final[..., probe.rank :]
    overlaps = dot(dagger(bras), final)[:, None]
    # A reading is quadratic in the overlaps, so this difference is exactly its change along −½⟨φ|L†L|ψ⟩.
    shifted = overlaps + np.array([-0.5, 0.5])[:, None, None] * lost[:, None]
    damping, lossless = (
        probe.read_overlaps(shifted, np.array([[0.5, -0.5]]), end),
        probe.read_overlaps(overlaps, np.ones((1, 1)), end),
    )
    projections = witness(final, columns) / squared(kets).sum((1, 2))[:, None] ** 0.5
    return Outcome(add(lossless, damping, gained), projections, lossless=lossless)


def _jumped(channels: Channels, phi: Array, psi: Array) -> Array:
    """[P, n, C, rank, B]: ⟨φ|L|ψ⟩, for φ that is already conjugated."""
    (_, nodes, size, _), count = phi.shape, channels.rates.shape[1]
    # With the nodes beside the vectors, each gather copies long rows. The host takes what fits its cache.
    phi, psi = (side.swapaxes(1, 2).reshape(len(side), 1, size, -1) for side in (phi, psi))
    few, parts = max(_CACHED // psi.size, 1) if namespace(phi, psi) is np else count, []
    for first in range(0, count, few):
        rows, jumped = channels.jumped(psi, slice(first, first + few))
        left, right = (side.reshape(len(side), *rows.shape, nodes, -1) for side in (take(phi, rows, 2), jumped))
        parts.append(dot(left.transpose(0, 3, 1, 4, 2), right.transpose(0, 3, 1, 2, 4)))
    return join(parts, 2)


def _from_matrices(equation: Equation, probe: Probe) -> Outcome:
    start = full.initial_matrices(probe)

    def read(rho: Array, t: Array) -> list[Any]:
        return [probe.read_matrices(matrix, t) for matrix in (rho[..., 0, :], rho.sum(-2))]

    def kick(rho: Array) -> Array:
        return namespace(rho).stack([probe.kick_matrices(rho[..., order, :]) for order in range(2)], 3)

    flow = matrices.two_orders(equation, probe.backward)
    found = follow(equation, flow, probe, join([start, 0 * start], 3), Watch(read), kick)
    return Outcome(found.readings[1], full.matrix_witness(start, found.final), lossless=found.readings[0])
