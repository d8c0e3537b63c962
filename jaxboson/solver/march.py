"""Carries a state along the grid, a block of steps at a time: from the host, or in a scan under a transformation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxboson import progress
from jaxboson.numerics import Array, add, join, namespace, pick, scan, take
from jaxboson.solver.core import Controls, Generator
from jaxboson.solver.engine import Engine, Stepper
from jaxboson.solver.grid import Grid, Nodes

BLOCK_ENTRIES = 2**17
"""Of all the states in one of the host's blocks, which then stay in cache while they are read."""
STAGED_ENTRIES = 2**24
"""The same in a staged block, where a gradient's memory is least with the root of the steps."""
_MOST_NODES = 4096


class Flow(NamedTuple):
    """An equation as the core takes it."""

    generator: Generator
    controls: Callable[[Nodes], Controls]
    points: int
    engine: Engine


class Watch(NamedTuple):
    """What is done along the way. All but `visit` take [P, n, ...] states, and return pytrees."""

    read: Callable[[Array, Array], Any] | None = None
    """Of states and their times: the readings at the timeline's marks."""
    integrand: Callable[[Array, Nodes], Any] | None = None
    """Its results are added up."""
    record: Callable[[Array, Nodes], Any] | None = None
    """Its results are kept for every node."""
    visit: Callable[[Array, Nodes], Array] | None = None
    """Changes the state at each node, before it is read."""


class Marched(NamedTuple):
    final: Array
    readings: Any
    integral: Any
    record: Any
    stops: Array
    """[P, M]: the nodes at which the readings were taken."""


def march(flow: Flow, grid: Grid, y: Array, watch: Watch) -> Marched:
    """From the state y of shape [P, *rows, B]."""
    shape = (max(flow.points, len(y)), *y.shape[1:])
    stepper = Stepper(flow.generator, shape, grid.size, flow.engine, chunk=int(watch.visit is not None))
    marked = take(grid.at_edge, grid.timeline.marks, 0)
    stops = np.unique(marked if namespace(marked) is np else grid.at_edge) if watch.read else np.zeros(0, int)

    def block(y: Array, number: Array, places: Array) -> tuple[Array, tuple[Any, ...]]:
        nodes = grid.nodes(number)
        controls = stepper.fit(flow.controls(nodes))
        y, chunks = _visited(stepper, y, controls, nodes, watch.visit) if watch.visit else stepper(y, controls)
        if not (len(places) or watch.integrand or watch.record):
            return y, (None, None, None)
        states = stepper.unload(chunks[0] if len(chunks) == 1 else np.concatenate(chunks))[:, : len(number)]
        readings = watch.read(take(states, places), take(nodes.t, places)) if watch.read and len(places) else None
        return y, (readings, *(look and look(states, nodes) for look in (watch.integrand, watch.record)))

    loop = _staged if flow.engine.staged else _from_host
    y, rows, (readings, integral, record) = loop(block, stepper, stepper.load(y), grid.size, stops, any(watch))
    if watch.read:
        row = take(rows, namespace(marked).searchsorted(stops, marked), 0)
        readings = jax.tree.map(lambda found: pick(found, row), readings)
    final = stepper.unload((y if flow.engine.staged else np.asarray(y))[None])[:, 0]
    return Marched(final, readings, integral, record, marked)


def _from_host(block: Any, stepper: Stepper, y: Array, size: int, stops: np.ndarray, _: bool) -> tuple[Any, ...]:
    length = stepper.chunk * max(min(BLOCK_ENTRIES // math.prod(stepper.shape), _MOST_NODES) // stepper.chunk, 1)
    readings, integral, records = [], None, []
    for first in range(0, size, length):
        number, before = np.arange(first, min(first + length, size)), y
        low, high = np.searchsorted(stops, (first, first + length))
        y, (reading, part, record) = block(y, number, stops[low:high] - first)
        readings += [reading] * (reading is not None)
        integral = part if integral is None else add(integral, part)
        records.append(record)
        jax.block_until_ready(before)  # the host keeps one block ahead, so that Ctrl-C finds little queued
        progress.report(len(number))

    def joined(parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: join(leaves), *parts) if parts else None

    return y, np.arange(len(stops)), (joined(readings), integral, joined(records))


def _staged(block: Any, stepper: Stepper, y: Array, size: int, stops: np.ndarray, watched: bool) -> tuple[Any, ...]:
    length = min(math.isqrt(size), max(STAGED_ENTRIES // math.prod(stepper.shape), 1) if watched else size)
    blocks = -(-size // length)
    length = -(-size // blocks)
    owner, place = np.divmod(stops, length)
    slot = np.arange(len(stops)) - np.searchsorted(owner, owner)
    places = np.zeros((blocks, slot.max(initial=-1) + 1), np.int32)
    places[owner, slot] = place

    def one(y: Array, row: tuple[Array, Array]) -> tuple[Array, Any]:
        return block(y, row[0] + jnp.arange(length), row[1])

    def in_order(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(leaf.shape[1], blocks * leaf.shape[2], *leaf.shape[3:])

    firsts = np.arange(blocks, dtype=np.int32) * length
    y, (readings, parts, record) = lax.scan(jax.checkpoint(one, prevent_cse=False), y, (firsts, places))
    integral = jax.tree.map(lambda leaf: leaf.sum(0), parts)
    record = jax.tree.map(lambda leaf: in_order(leaf)[:, :size], record)
    return y, owner * places.shape[1] + slot, (jax.tree.map(in_order, readings), integral, record)


def _visited(stepper: Stepper, y: Array, controls: Controls, nodes: Nodes, visit: Any) -> tuple[Array, list[Array]]:
    def one(y: Array, k: Array) -> tuple[Array, Array]:
        k = k[None]
        states = stepper(y, Controls(*(part if part is None else take(part, k, 0) for part in controls)))[1][0]
        y = stepper.load(visit(stepper.unload(states)[:, 0], Nodes(*(take(part, k, -1) for part in nodes))))
        return y, y

    y, states = scan(one, y, np.arange(len(nodes.number)), stepper.engine.staged)
    return y, [states]
