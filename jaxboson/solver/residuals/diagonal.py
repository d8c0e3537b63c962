"""Damped vectors, and the equation for R kept on R's diagonal alone."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import Node
from jaxboson.solver.kernel import squared, sum_slots, take
from jaxboson.solver.probe import Outcome, Probe, blank, readings, record, witness
from jaxboson.solver.route import Route
from jaxboson.solver.stepper import Stages, march, rk4, turn_vectors

State = tuple[Array, Array]
"""The vectors [D, B], and each source's diagonal [D, K]."""


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    sources, backward = probe.sources(), probe.backward
    rows, columns, left, right = equation.channels.sandwich(backward)
    weights = (left * right).sum(1)

    def slope(drives: Array, state: State) -> State:
        vectors, diagonals = state

        def inflow(row: Array, column: Array, weight: Array) -> Array:
            # The pairs come with their mirror images, which supply each source's adjoint half.
            outer = take(vectors, row)[:, sources.left] * take(vectors, column)[:, sources.right].conj()
            residual = take(diagonals, row) * (row == column)[:, None]
            return (weight[:, None] * (2 * (sources.weight * outer).sum(2) + residual)).real

        gain = sum_slots(inflow, (rows, columns, weights), diagonals)
        return equation.damped_slope(drives, vectors, backward), -gain if backward else gain

    def turn(factor: Array, state: State) -> State:
        return turn_vectors(factor, state[0]), turn_vectors(squared(factor), state[1])

    def read(state: State, mark: Any) -> Any:
        return probe.read(state[0], mark, state[1].T)

    def visit(carry: tuple[State, Any], node: Node, stages: Stages) -> tuple[State, Any]:
        state = rk4(slope, turn, carry[0], node, stages)
        return state, record(carry[1], node, functools.partial(read, state))

    index = jnp.arange(probe.count)
    kets = probe.kets(index)
    start = kets, jnp.zeros((len(kets), probe.matrices))
    carry = start, blank(probe, functools.partial(read, start))
    final, log = march(equation.grid, functools.partial(equation.stages, damped=True), visit, carry, backward)
    projections = witness(final[0], index) / jnp.sqrt(squared(kets).sum())
    return Outcome(readings(log, functools.partial(read, final)), projections, {})
