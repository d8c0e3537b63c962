"""R = 0: independent vectors, each damped by −½ΣL†L."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxboson.solver import reversible
from jaxboson.solver.devices import spread
from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import Node
from jaxboson.solver.kernel import scale, squared
from jaxboson.solver.probe import Outcome, Probe, blank, kicked, readings, record, witness
from jaxboson.solver.route import Route
from jaxboson.solver.stepper import Stages, march


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    """With `route.survey`, the notes hold ∫|ψ_j|² dt for each state j, and the loss that they meet."""

    def chunk(columns: Array, real: Array) -> tuple[Any, ...]:
        kets = probe.kets(columns) * real
        final, log, occupancy = _damp(equation, probe, route, kets)
        kept = readings(log, functools.partial(probe.read, final)) if probe.bundle else final
        return kept, witness(final, columns), occupancy, squared(kets).sum()

    kept, *sums = spread(chunk, jnp.arange(probe.count), route.inner)
    projections, occupancy, norm = jax.tree.map(lambda chunks: chunks.sum(0), sums)
    if probe.bundle:
        reading = jax.tree.map(lambda chunks: chunks.sum(0), kept)
    else:
        reading = probe.read(kept.swapaxes(0, 1).reshape(kept.shape[1], -1)[:, : probe.count], 0)
    notes = _survey(equation, occupancy / norm) if route.survey else {}
    return Outcome(reading, projections / jnp.sqrt(norm), notes)


def _damp(equation: Equation, probe: Probe, route: Route, kets: Array) -> tuple[Array, Any, Any]:
    if not (equation.channels.count or probe.series or route.survey):
        return reversible.sweep(reversible.nothing, probe.backward, equation, kets, None)[0], None, None

    def visit(state: tuple[Array, Any, Any], node: Node, stages: Stages) -> tuple[Array, Any, Any]:
        before, log, occupancy = state
        y = equation.step(before, node, stages, damped=True, backward=probe.backward)
        if route.conditional:
            y = scale(jnp.sqrt(squared(before).sum() / squared(y).sum().clip(1e-30)), y)
        if route.survey:
            occupancy += node.weight * squared(y).sum(1)
        y = kicked(probe, node, probe.kick, y)
        return y, record(log, node, functools.partial(probe.read, y)), occupancy

    log = blank(probe, functools.partial(probe.read, kets))
    start = kets, log, jnp.zeros(len(kets)) if route.survey else None
    return march(equation.grid, functools.partial(equation.stages, damped=True), visit, start, probe.backward)


def _survey(equation: Equation, occupancy: Array) -> dict[str, Array]:
    """The chance of a jump, the rate at which a second would follow it, and the radians turned."""
    channels = equation.channels
    # L†L is at most its diagonal times the number of shifts in L.
    loss = channels.loss * channels.weight.shape[1]
    flow = channels.rates[:, None, None] * squared(channels.weight) * occupancy * channels.weight.shape[1]
    landing = (flow * loss[channels.targets.clip(0)[channels.shift]]).sum()
    chance = (loss * occupancy).sum()
    rate = jnp.maximum((loss**2 * occupancy).sum(), landing) / chance.clip(1e-30)
    phase = 2 * math.pi * jnp.sqrt(equation.grid.pieces.edges[-1] * (equation.energies**2 * occupancy).sum())
    return {"occupancy": occupancy, "chance": chance, "rate": rate, "phase": phase}
