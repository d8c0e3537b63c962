"""What the residuals share: the route that they are given, the way through a probe's marks, and what they return."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxboson.numerics import Array, add, cis, join, namespace
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.flow import Flow
from jaxboson.solver.former.grid import Grid
from jaxboson.solver.former.march import Marched, Watch, march
from jaxboson.solver.former.probe import Probe

TREATMENTS = ("none", "diagonal", "first-order", "sampled", "full")


class Route(NamedTuple):
    treatment: str
    low_rank: bool = False
    """For first-order: from forward and backward vectors, not from a matrix."""
    survey: bool = False
    """For none and full: also note the time spent in each state."""
    conditional: bool = False
    """For none: keep the norm at 1, to follow the history with no jump however unlikely it is."""
    chunk: int = 1
    """How many vectors, matrices or histories are stepped at once."""
    rounds: int = 0
    """For sampled: how many chunks of histories are drawn."""
    seed: int = 0


class Outcome(NamedTuple):
    reading: Any
    witness: Array
    """[P, 4]: random projections of the final state. Two grids can agree on a value by chance, not on these."""
    occupancy: Array = None
    """[P, D]: ∫ population dt."""
    lossless: Any = None
    """The reading without loss, whose distance from the answer measures the next order."""
    variance: Array = None
    """Of the values."""
    doubt: Array = 0.0
    """[P]: how far a steady state may be from the true one, in norm."""


def follow(
    equation: Equation, flow: Flow, probe: Probe, y: Array, watch: Watch, kick: Callable[[Array], Array] | None = None
) -> Marched:
    """Marches y through the probe's marks and its kick. Nodes are numbered on through the kick."""
    timeline, sided = equation.timeline, watch.visit is not None or watch.record is not None
    first, done = None, 0
    if probe.kicks and kick:
        before = Grid(timeline.between(0, timeline.marks[:, :1]), equation.counts, sided=sided)
        first, done = march(flow, before, y, watch._replace(read=None)), before.size
        timeline, y = timeline.between(timeline.marks[:, :1], len(equation.counts)), kick(first.final)
    if watch.visit and done:
        visit = watch.visit
        watch = watch._replace(visit=lambda y, node: visit(y, node._replace(number=node.number + done)))
    grid = Grid(timeline, equation.counts, probe.backward, sided)
    found = march(flow, grid, y, watch if probe.series else watch._replace(read=None))
    if watch.read and not probe.series:
        reading = watch.read(found.final[:, None], timeline.duration)
        found = found._replace(readings=reading, stops=np.full((1, 1), grid.size - 1))
    if first is None:
        return found
    record = jax.tree.map(lambda *parts: join(parts), first.record, found.record)
    return found._replace(integral=add(first.integral, found.integral), record=record, stops=found.stops + done)


def chunks(count: int, chunk: int) -> np.ndarray:
    """[rounds, chunk]: the numbers below `count`, and beyond it where the last chunk is not full."""
    return np.arange(count + -count % chunk).reshape(-1, chunk)


def witness(state: Array, columns: Array) -> Array:
    """Four projections of [P, D, columns] states, each about as large as their norm. Only the planner needs them."""
    if namespace(state) is not np:
        return np.zeros((1, 4))
    return ((_row_phases(state.shape[1]) @ state) * _phases(columns + 1)).sum(2)


def _phases(index: np.ndarray) -> np.ndarray:
    return cis((index % 4093) ** 2 % 4093 * np.array([[0.137], [0.291], [0.419], [0.743]]) + index * 0.31)


@functools.lru_cache(maxsize=8)
def _row_phases(size: int) -> np.ndarray:
    return _phases(np.arange(size))
