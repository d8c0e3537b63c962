"""R = 0: independent vectors, each damped by −½ΣL†L."""

import functools
from typing import Any

import jax
import numpy as np

from jaxboson.numerics import Array, dot, each, namespace, squared
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.march import Watch
from jaxboson.solver.former.outcome import Outcome, Route, chunks, follow, witness
from jaxboson.solver.former.probe import Probe


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    flow = equation.damped(probe.backward)

    def chunk(columns: Array) -> tuple[Any, ...]:
        real, columns = columns < probe.count, namespace(columns).minimum(columns, probe.count - 1)
        kets = probe.kets(columns) * real
        norm = squared(kets).sum((1, 2))[:, None]
        watch = Watch(
            read=functools.partial(probe.read, columns=columns) if probe.bundle else None,
            integrand=_occupancy if route.survey else None,
            norm=norm if route.conditional else None,
            rough=not equation.channels.rates.size,
        )
        found = follow(equation, flow, probe, kets, watch, probe.kick)
        return found.readings if probe.bundle else found.final, witness(found.final, columns), found.integral, norm

    kept, *sums = each(chunk, chunks(probe.count, route.chunk), flow.engine.staged)
    projections, occupancy, norm = jax.tree.map(lambda parts: parts.sum(0), sums)
    if probe.bundle:
        reading = jax.tree.map(lambda parts: parts.sum(0), kept)
    else:
        final = kept.transpose(1, 2, 0, 3).reshape(kept.shape[1], 1, kept.shape[2], -1)[..., : probe.count]
        reading = probe.read(final, equation.timeline.duration, np.arange(probe.count))
    return Outcome(reading, projections / norm**0.5, occupancy / norm if route.survey else None)


def _occupancy(kets: Array, nodes: Nodes) -> Array:
    populations = squared(kets)
    total = dot(nodes.weight[:, None], populations.reshape(*kets.shape[:2], -1))
    return total.reshape(len(total), *kets.shape[2:]).sum(2)
