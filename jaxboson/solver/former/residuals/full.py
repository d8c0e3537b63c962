"""All of R: the conventional master equation, on Hermitian matrices."""

import numpy as np

from jaxboson.numerics import Array, dagger, dot, each, namespace, squared, take
from jaxboson.solver.former import matrices
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.march import Watch
from jaxboson.solver.former.outcome import Outcome, Route, chunks, follow, witness
from jaxboson.solver.former.probe import Probe


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    flow, survey = matrices.whole(equation, probe.backward), _occupancy if route.survey else None
    start = initial_matrices(probe)
    if probe.series or route.chunk >= probe.matrices:
        watch = Watch(lambda rho, t: probe.read_matrices(rho[..., 0, :], t), survey, rough=True)
        found = follow(
            equation, flow, probe, start, watch, lambda rho: probe.kick_matrices(rho[..., 0, :])[..., None, :]
        )
        final, reading, occupancy = found[:3]
    else:

        def chunk(columns: Array) -> tuple[Array, Array]:
            some = take(start, namespace(columns).minimum(columns, probe.matrices - 1), 4) * (columns < probe.matrices)
            found = follow(equation, flow, probe, some, Watch(integrand=survey, rough=True))
            return found.final, found.integral

        parts, occupancy = each(chunk, chunks(probe.matrices, route.chunk), flow.engine.staged)
        final = parts.transpose(1, 2, 3, 4, 0, 5).reshape(*parts.shape[1:5], -1)[..., : probe.matrices]
        reading = probe.read_matrices(final[:, None, ..., 0, :], equation.timeline.duration)
        occupancy = occupancy.sum(0) if survey else None
    if survey:
        occupancy = occupancy / (abs(start[..., 0, :].diagonal(0, 1, 2)).sum((1, 2))[:, None] + 1e-30)
    return Outcome(reading, matrix_witness(start, final), occupancy)


def initial_matrices(probe: Probe) -> Array:
    """[P, D, D, 1, K]: the probe's sources."""
    kets, (left, right, weight) = probe.kets(np.arange(probe.count)), probe.sources()
    half = dot((take(kets, left, 2) * weight[:, None]).swapaxes(1, 2), dagger(take(kets, right, 2).swapaxes(1, 2)))
    return (half + dagger(half)).transpose(0, 2, 3, 1)[:, :, :, None]


def matrix_witness(start: Array, final: Array) -> Array:
    rows = final[..., 0, :].reshape(*final.shape[:2], -1)
    size = squared(start).sum((1, 2, 3, 4))[:, None] ** 0.5
    return witness(rows, np.arange(rows.shape[2])) / namespace(size).maximum(size, 1)


def _occupancy(rho: Array, nodes: Nodes) -> Array:
    return dot(nodes.weight[:, None], abs(rho[..., 0, :].diagonal(0, 2, 3)).sum(2))[:, 0]
