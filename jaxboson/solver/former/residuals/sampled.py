"""R without bias, from quantum-jump histories.

The history with no jump is exact. The others are stratified over the first jump's channel and time,
two to a stratum, so the error scales with the chance of a jump and each pair measures its variance.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxboson.numerics import Array, add, namespace, pick, put, repeat, spread, squared, take, uniform
from jaxboson.solver.former.channels import Channels
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.flow import Flow
from jaxboson.solver.former.grid import Grid, Nodes
from jaxboson.solver.former.march import Watch, march
from jaxboson.solver.former.outcome import Outcome, Route, follow, witness
from jaxboson.solver.former.probe import Probe


def evolve(equation: Equation, probe: Probe, route: Route) -> Outcome:
    flow, columns, count = equation.damped(False), np.arange(probe.count), route.chunk * route.rounds
    kets = probe.kets(columns)

    def chances(y: Array, nodes: Nodes) -> Array:
        return nodes.weight[..., None] * equation.channels.flows(y, squared(y).sum(3))

    exact = follow(
        equation, flow, probe, kets, Watch(functools.partial(probe.read, columns=columns), record=chances), probe.kick
    )
    xp, (points, nodes, _) = namespace(exact.record), exact.record.shape
    cumulative = xp.cumsum(exact.record.clip(0).swapaxes(1, 2).reshape(points, -1), 1)
    total, values = cumulative[:, -1:], probe.finish(exact.readings).values

    stratum = np.arange(count) // 2
    where = total * ((stratum + 1 - uniform((route.seed,), (count,))) / (count // 2)).clip(max=1)
    first_jumps = xp.stack([xp.searchsorted(*row) for row in zip(cumulative, where, strict=True)])
    # Until its first jump a history is the one without, so the host sorts the pairs and starts each round late.
    late = xp is np and not probe.kicks
    if late:
        order = np.argsort((first_jumps % nodes).reshape(points, -1, 2).min(2), axis=1, kind="stable")
        first_jumps = pick(first_jumps.reshape(points, -1, 2), order)
    first_jumps = first_jumps.reshape(points, route.rounds, route.chunk)

    def add_round(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (sums, start, done), (channel, when) = carry, xp.divmod(take(first_jumps, index), nodes)
        if late and when.min() > done:
            grid = Grid(equation.timeline, equation.counts, sided=True)
            start, done = march(flow, grid, start, Watch(span=(done, when.min()))).final, when.min()
        span = (done, nodes) if late else None
        found = _with_jumps(equation, flow, probe, start, channel, when, (route.seed, index), span)
        found = jax.tree.map(lambda reading: (reading.T * total.T / count).T, found)
        change = jax.tree.map(lambda base, each: base[:, None] + each[:, ::2] - each[:, 1::2], exact.readings, found)
        variance = squared(_each_value(probe, change) - values[:, None]).sum(1)
        return add(sums, (jax.tree.map(lambda reading: reading.sum(1), found), variance)), start, done

    nothing = exact.readings, 0 * values.real
    reading, variance = repeat(add_round, route.rounds, (nothing, kets, 0), flow.engine.staged)[0]
    projections = witness(exact.final, columns) / squared(kets).sum((1, 2))[:, None] ** 0.5
    return Outcome(reading, projections, variance=variance)


def _each_value(probe: Probe, readings: Any) -> Array:
    """[P, N, ...]: the values of [P, N, ...] readings."""
    points, count = jax.tree.leaves(readings)[0].shape[:2]
    values = probe.finish(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), readings)).values
    return values.reshape(points, count, *values.shape[1:])


def _with_jumps(
    equation: Equation, flow: Flow, probe: Probe, kets: Array, channel: Array, when: Array, key: tuple, span: Any
) -> Any:
    """[P, N, ...]: each history's reading for a unit norm, where its first jump is `channel` at the node `when`."""
    channels, (points, size), width = equation.channels, when.shape, probe.count
    xp = namespace(when)

    def branch(y: Array, weight: Array, may: Array, must: Array, luck: Array) -> tuple[Array, Array]:
        """Draws one term of ρ + weight·ΣLρL†, and gives it the trace of the whole."""
        populations = squared(y).sum(3)
        flows = xp.cumsum(weight[..., None] * channels.flows(y, populations).clip(0), 2) * may[..., None]
        before = populations.sum(2)
        trace = before + flows[..., -1]
        jumps = must | (luck * trace < flows[..., -1])
        which = xp.where(must, channel, (flows <= (luck * trace)[..., None]).sum(2).clip(max=flows.shape[2] - 1))
        y, after = _leap(channels, y, jumps, which, before)
        return y * xp.sqrt(xp.where(must, 1.0, trace) / after.clip(1e-37))[..., None, None], jumps

    def visit(y: Array, node: Nodes) -> Array:
        y, luck = (
            y.reshape(points, -1, width, size).transpose(0, 3, 1, 2),
            uniform((*key, 1 + node.number[0]), (2, size)),
        )
        y, jumped = branch(y, node.weight, when < node.number, when == node.number, luck[0])
        # exp(wJ) = 1 + wJ(1 + wJ/2 + …), so one that has jumped may do so again here.
        if xp is not np or jumped.any():
            y = branch(y, node.weight / 2, jumped, jumped & False, luck[1])[0]
        return y.transpose(0, 2, 3, 1).reshape(points, -1, width * size)

    def read(y: Array, t: Array) -> Any:
        each = y.reshape(*y.shape[:3], width, size).transpose(0, 1, 4, 2, 3).reshape(points, -1, y.shape[2], width)
        found = probe.read(each, t.repeat(size, 1), np.arange(width))
        return jax.tree.map(lambda leaf: leaf.reshape(points, y.shape[1], size, *leaf.shape[2:]), found)

    def kick(y: Array) -> Array:
        """A probe wants each history's kets side by side."""
        kicked = probe.kick(y.reshape(points, -1, width, size).swapaxes(2, 3).reshape(y.shape))
        return kicked.reshape(points, -1, size, width).swapaxes(2, 3).reshape(y.shape)

    start = xp.repeat(spread(kets, points), size, 2)  # histories on the minor axis, which is the longer
    found = follow(equation, flow, probe, start, Watch(read, visit=visit, span=span), kick)
    begun = when[:, :, None] <= found.stops[:, None]
    return jax.tree.map(lambda leaf: (leaf.swapaxes(1, 2).T * begun.T).T, found.readings)


def _leap(channels: Channels, y: Array, jumps: Array, which: Array, norms: Array) -> tuple[Array, Array]:
    """[P, N, D, B] histories with L applied to those that jump, and their norms. The host touches no others."""
    chosen = np.nonzero(jumps if namespace(jumps) is np else np.ones(jumps.shape))
    if not len(chosen[0]):
        return y, norms
    table, some = channels.table, y[chosen]
    terms = take(table.terms, which[chosen], 0)
    weight = pick(spread(channels.coefficients, len(y))[chosen[0]], terms.clip(0)) * (terms >= 0)
    source, unit = (take(part, terms.clip(0), 0) for part in table.rows)
    leapt = ((weight[..., None] * unit)[..., None] * pick(some, source.clip(0))).sum(1)
    leapt = namespace(leapt).where(jumps[chosen][:, None, None], leapt, some)
    return put(y, chosen, leapt), put(norms, chosen, squared(leapt).sum((1, 2)))
