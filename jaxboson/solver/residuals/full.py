"""All of R: the conventional master equation, on Hermitian matrices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxboson.solver.devices import spread, unchunk
from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import Node
from jaxboson.solver.kernel import apart, einsum, scale, squared, sum_slots, take
from jaxboson.solver.probe import Outcome, Probe, Sources, blank, kicked, readings, record, witness
from jaxboson.solver.route import Route
from jaxboson.solver.stepper import Stages, march, rk4


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    kets, sources = probe.kets(jnp.arange(probe.count)), probe.sources()
    if probe.series:
        final, log = _evolve(equation, probe, _matrices(kets, sources))
    else:
        chunks = spread(lambda some, _: _evolve(equation, probe, _matrices(kets, some))[0], sources, route.inner)
        final, log = unchunk(chunks, probe.matrices), None
    size = jnp.sqrt(squared(sources.weight).sum() * squared(kets).sum() / probe.count)
    projections = witness(final.swapaxes(0, 1).reshape(len(kets), -1), jnp.arange(final.size // len(kets)))
    return Outcome(readings(log, functools.partial(probe.read_matrices, final)), projections / (2 * size).clip(1), {})


def _matrices(kets: Array, sources: Sources) -> Array:
    half = einsum("akj,bkj->kab", kets[:, sources.left] * sources.weight, kets[:, sources.right].conj())
    return half + half.conj().mT


def _evolve(equation: Equation, probe: Probe, matrices: Array) -> tuple[Array, Any]:
    backward = probe.backward
    rows, columns, left, right = equation.channels.sandwich(backward)
    weights = einsum("pmi,pmj->pij", left, right) * (-0.5 if backward else 0.5)

    def half_slope(drives: Array, rho: Array) -> Array:
        def jumped(row: Array, column: Array, weight: Array) -> Array:
            return scale(weight, take(take(rho, row), (slice(None), column)))

        return equation.damped_slope(drives, rho, backward) + sum_slots(jumped, (rows, columns, weights), rho)

    def turn(factor: Array, rho: Array) -> Array:
        return factor[:, None] * factor.conj() * rho

    def visit(state: tuple[Array, Any], node: Node, stages: Stages) -> tuple[Array, Any]:
        def slope(drives: Array, rho: Array) -> Array:
            # ρ is Hermitian, so ρH is the adjoint of Hρ and costs no second product.
            half = apart(node.moves, lambda: jax.vmap(half_slope, (None, 0))(drives, rho), rho)
            return half + half.conj().mT

        rho = kicked(probe, node, probe.kick_matrices, rk4(slope, turn, state[0], node, stages))
        return rho, record(state[1], node, functools.partial(probe.read_matrices, rho))

    start = matrices, blank(probe, functools.partial(probe.read_matrices, matrices))
    return march(equation.grid, functools.partial(equation.stages, damped=True), visit, start, backward)
