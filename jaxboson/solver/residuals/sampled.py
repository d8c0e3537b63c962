"""R without bias, from quantum-jump histories.

The history with no jump is exact. The others are stratified over the first jump's channel and time,
two to a stratum, so the error scales with the chance of a jump and each pair measures its variance.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxboson.errors import InputError
from jaxboson.solver.channels import jump
from jaxboson.solver.devices import Share, spread
from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import Node
from jaxboson.solver.kernel import scale, squared
from jaxboson.solver.probe import Outcome, Probe, add, blank, kicked, readings, record, witness
from jaxboson.solver.route import Route
from jaxboson.solver.stepper import Stages, march


class Draw(NamedTuple):
    """Data, not structure: more samples compile nothing."""

    seed: Any
    rounds: Any
    """Each device draws `route.inner.chunk` histories in a round."""


class _Histories(NamedTuple):
    vectors: Array
    """[D, N, B]: all B kets of one history share its jumps."""
    started: Array
    log: Any


def evolve(equation: Equation, probe: Probe, route: Route, draw: Draw) -> Outcome:
    """The notes hold the sampled part of the reading, and the variance of the values."""
    equation, probe = _no_derivative((equation, probe))
    columns = jnp.arange(probe.count)
    kets = probe.kets(columns)
    final, exact, chances = _without_jumps(equation, probe, kets)
    cumulative = jnp.cumsum(chances.T.ravel())
    lanes, size = route.inner
    count = lanes * size * draw.rounds

    def values(change: Any) -> Array:
        return jax.jvp(lambda reading: probe.finish(reading)["values"], (exact,), (change,))[1]

    def add_round(lane: Array, index: Array, sums: tuple[Any, Array]) -> tuple[Any, Array]:
        chunk = index * lanes + lane
        first_key, later_key = jax.random.split(jax.random.fold_in(jax.random.key(draw.seed), chunk))
        stratum = (chunk * size + jnp.arange(size)) // 2
        where = cumulative[-1] * (stratum + 1 - jax.random.uniform(first_key, (size,))) / (count // 2)
        first = jnp.divmod(jnp.searchsorted(cumulative, jnp.minimum(where, cumulative[-1])), len(chances))
        each = _with_jumps(equation, probe, kets, *first, later_key)
        each = jax.tree.map(lambda reading: reading * cumulative[-1] / count, each)
        changes = jax.vmap(values)(each)
        return add(sums, (jax.tree.map(lambda r: r.sum(0), each), squared(changes[::2] - changes[1::2]).sum(0)))

    def lane(index: Array, _: Array) -> tuple[Any, Array]:
        zero = jax.tree.map(jnp.zeros_like, (exact, values(exact).real))
        return lax.fori_loop(0, draw.rounds, functools.partial(add_round, index[0]), zero)

    sums = spread(lane, jnp.arange(lanes), Share(lanes, 1))
    sampled, variance = jax.tree.map(lambda per_lane: per_lane.sum(0), sums)
    projections = witness(final, columns) / jnp.sqrt(squared(kets).sum())
    return Outcome(add(exact, sampled), projections, {"variance": variance, "sampled": values(sampled)})


def _without_jumps(equation: Equation, probe: Probe, kets: Array) -> tuple[Array, Any, Array]:
    """The final vectors, their reading, and the chance of a first jump by node and channel."""

    def visit(state: tuple[Array, Any, Array], node: Node, stages: Stages) -> tuple[Array, Any, Array]:
        y = equation.step(state[0], node, stages, damped=True)
        chances = state[2].at[node.number].set(node.weight * equation.channels.flows(y[:, None])[:, 0])
        y = kicked(probe, node, probe.kick, y)
        return y, record(state[1], node, functools.partial(probe.read, y)), chances

    chances = jnp.zeros((equation.grid.capacity, equation.channels.count))
    start = kets, blank(probe, functools.partial(probe.read, kets)), chances
    final, log, chances = march(equation.grid, functools.partial(equation.stages, damped=True), visit, start)
    return final, readings(log, functools.partial(probe.read, final)), chances.clip(0)


def _with_jumps(equation: Equation, probe: Probe, kets: Array, channel: Array, when: Array, key: Array) -> Any:
    """The reading of each history, whose first jump is `channel` at the node `when`, for a unit norm."""
    channels, size = equation.channels, len(when)
    sources, weights = channels.rows(backward=False)

    def norms(y: Array) -> Array:
        return squared(y).sum((0, 2))

    def branch(y: Array, weight: Array, may: Array, must: Array, key: Array) -> tuple[Array, Array]:
        """Draws one term of ρ + weight·ΣLρL†, and gives it the trace of the whole."""
        flows = weight * channels.flows(y).clip(0)
        before, total = norms(y), flows.sum(0) * may
        luck = jax.random.uniform(key, (size,)) * (before + total)
        jumps = must | (luck < total)
        which = jnp.where(must, channel, (jnp.cumsum(flows, 0) <= luck).sum(0).clip(max=channels.count - 1))

        def leap() -> Array:
            return jnp.where(jumps[:, None], jax.vmap(jump, (0, 0, 1), 1)(sources[which], weights[which], y), y)

        after = lax.cond(jumps.any(), leap, lambda: y)
        trace = jnp.where(must, 1.0, before + total)
        return scale(jnp.sqrt(trace / norms(after).clip(1e-37))[:, None], after), jumps

    def read(state: _Histories, mark: Any) -> Any:
        return jax.vmap(probe.read, (1, None))(state.vectors * state.started[:, None], mark)

    def visit(state: _Histories, node: Node, stages: Stages) -> _Histories:
        flat = equation.step(state.vectors.reshape(len(kets), -1), node, stages, damped=True)
        once, twice = jax.random.split(jax.random.fold_in(key, node.number))
        due = when == node.number
        y, jumped = branch(flat.reshape(state.vectors.shape), node.weight, state.started, due, once)
        # exp(wJ) = 1 + wJ(1 + wJ/2 + …): a history that has jumped here may do so again.
        y = lax.cond(jumped.any(), lambda: branch(y, node.weight / 2, jumped, due & False, twice)[0], lambda: y)
        state = _Histories(kicked(probe, node, jax.vmap(probe.kick, 1, 1), y), state.started | due, state.log)
        return state._replace(log=record(state.log, node, functools.partial(read, state)))

    start = _Histories(jnp.repeat(kets[:, None], size, 1), jnp.zeros(size, bool), None)
    start = start._replace(log=blank(probe, functools.partial(read, start)))
    final = march(equation.grid, functools.partial(equation.stages, damped=True), visit, start)
    found = readings(final.log, functools.partial(read, final))
    return jax.tree.map(lambda rows: rows.swapaxes(0, 1), found) if probe.series else found


@jax.custom_jvp
def _no_derivative(tree: Any) -> Any:
    return tree


@_no_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError('the sampled residual has no gradient; plan with residual="first-order" or "full"')
