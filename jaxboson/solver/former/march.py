"""Carries a state along the grid, a block of nodes at a time: from the host, or in a scan under a transformation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxboson.numerics import Array, add, join, namespace, pick, put, scan, squared, take
from jaxboson.solver.former import progress
from jaxboson.solver.former.core import Controls
from jaxboson.solver.former.engine import Stepper
from jaxboson.solver.former.flow import Flow, reachable, restricted
from jaxboson.solver.former.grid import Grid, Nodes
from jaxboson.solver.former.leaps import Leaps

BLOCK_ENTRIES = 2**17
"""Of all the states in one of the host's blocks, which then stay in cache while they are read."""
_UNREAD = 4
"""A block is this many times as long where few of its states are read."""
STAGED_ENTRIES = 2**24
"""The same in a staged block, where a gradient's memory is least with the root of the steps."""
FLAT_TO_CUT = 48
"""Up to so many states, an undriven matrix is stepped as those of its entries that can be filled."""
_MOST_NODES = 4096
_HELD_NODES = {False: 32, True: 64}
"""A step loses at most a factor e of the norm, so in so many it cannot vanish, in single precision or in double."""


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
    norm: Array = None
    """[P, 1]: the squared norm at which vectors are held, however they decay."""
    rough: bool = False
    """Whether the integrand can do with the ends of a piece alone."""
    span: tuple[int, int] | None = None
    """On the host, only the nodes from the first up to the second are passed. Earlier readings mean nothing."""


class Marched(NamedTuple):
    final: Array
    readings: Any
    integral: Any
    record: Any
    stops: Array
    """[P, M]: the nodes at which the readings were taken."""


def march(flow: Flow, grid: Grid, y: Array, watch: Watch) -> Marched:
    """From the state y of shape [P, *rows, B]."""
    whole, rows, held = y.shape[1:], None, watch.norm is not None
    if watch.visit is None:
        flow, rows = narrowed(flow, y, bool(grid.waits.any()))
        y = y if rows is None else y.reshape(len(y), -1, whole[-1])[:, rows]
    shape = (max(flow.points, len(y)), *y.shape[1:])
    repeats = not (watch.span or watch.visit or watch.record or watch.integrand) or (watch.rough and not watch.visit)
    leaps = Leaps(flow, grid, shape[-1], repeats, lambda flow, grid, y: march(flow, grid, y, Watch()).final)
    grid = grid.with_leaps(leaps.leaping)
    stepper = Stepper(flow.generator, shape, grid.size, flow.engine, chunk=int(watch.visit is not None))
    marked = take(grid.at_edge, grid.timeline.marks, 0)
    grid.span = watch.span or grid.span
    reached = marked.clip(grid.span[0])
    stops = np.unique(reached if namespace(marked) is np else grid.at_edge) if watch.read else np.zeros(0, int)

    def widened(states: Array) -> Array:
        if rows is None:
            return states
        empty = np.zeros((*states.shape[:2], math.prod(whole[:-1]), whole[-1]), states.dtype)
        return put(empty, (slice(None), slice(None), rows), states).reshape(*states.shape[:2], *whole)

    def block(y: Array, number: Array, stepped: int, places: Array) -> tuple[Array, tuple[Any, ...]]:
        """The first `stepped` of these nodes are reached by steps, and the rest by leaps."""
        nodes, watched, parts = grid.nodes(number), len(places) or watch.integrand or watch.record or held, []
        if stepped == 1 and namespace(number) is np and number[0] == 0 and not watch.visit:
            parts = [stepper.unload(y[None])]  # no step leads to the start
        elif stepped:
            controls = stepper.fit(flow.controls(nodes.part(0, stepped)))
            if watch.visit:
                y, chunks = _visited(stepper, y, controls, nodes, watch.visit)
            else:
                y, chunks = stepper(y, controls, bool(watched))
            parts = (
                [stepper.unload(chunks[0] if len(chunks) == 1 else np.concatenate(chunks))[:, :stepped]]
                if watched
                else []
            )
        if stepped < len(number):
            parts.append(leaps(stepper.last(y), nodes.part(stepped, len(number))))
            y = stepper.load(parts[-1][:, -1])
        if not watched:
            return y, (None, None, None)
        states = join(parts)
        if held:
            states = states * ((watch.norm / (squared(states).sum((2, 3)) + 1e-36)) ** 0.5)[..., None, None]
            y = stepper.load(states[:, -1])
        readings = (
            watch.read(widened(take(states, places)), take(nodes.t, places)) if watch.read and len(places) else None
        )
        return y, (readings, *(look and look(widened(states), nodes) for look in (watch.integrand, watch.record)))

    entries = STAGED_ENTRIES if flow.engine.staged else BLOCK_ENTRIES * (1 if any(watch[1:4]) or held else _UNREAD)
    most = max(entries // math.prod(shape), 1) if any(watch[:4]) or not flow.engine.staged else grid.size
    most = min(most, _HELD_NODES[flow.engine.double]) if held else most
    loop = _staged if flow.engine.staged else _from_host
    y, order, (readings, integral, record) = loop(block, stepper, stepper.load(y), grid, stops, most)
    if watch.read:
        row = take(order, namespace(marked).searchsorted(stops, reached), 0)
        readings = jax.tree.map(lambda found: pick(found, row), readings)
    return Marched(widened(stepper.last(y)[:, None])[:, 0], readings, integral, record, marked)


def narrowed(flow: Flow, y: Array, leaping: bool) -> tuple[Flow, np.ndarray | None]:
    """The flow on the rows that y can reach, and those rows; or as it is."""
    if len(flow.generator.driven.source) or (flow.flat and not leaping and y.shape[1] > FLAT_TO_CUT):
        return flow, None
    flat = flow.flat() if flow.flat else flow
    rows = reachable(flat, y.reshape(len(y), -1, y.shape[-1]))
    return (flow, None) if rows is None else (restricted(flat, rows), rows)


def _from_host(block: Any, stepper: Stepper, y: Array, grid: Grid, stops: np.ndarray, most: int) -> tuple[Any, ...]:
    length = min(most, _MOST_NODES)
    length -= length % stepper.chunk * (length > stepper.chunk)
    readings, integral, records = [], None, []
    for first, stepped, leapt in grid.blocks(length, length):
        number, before = np.arange(first, first + stepped + leapt), y
        low, high = np.searchsorted(stops, (first, first + len(number)))
        y, (reading, part, record) = block(y, number, stepped, stops[low:high] - first)
        readings += [reading] * (reading is not None)
        integral = part if integral is None else add(integral, part)
        records.append(record)
        if first:  # the host keeps one block ahead, so that Ctrl-C finds little queued
            jax.block_until_ready(before)
        progress.report(len(number))

    def joined(parts: list[Any]) -> Any:
        return (
            None if not parts else parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: join(leaves), *parts)
        )

    return y, np.arange(len(stops)), (joined(readings), integral, joined(records))


def _staged(block: Any, stepper: Stepper, y: Array, grid: Grid, stops: np.ndarray, most: int) -> tuple[Any, ...]:
    """Each block is so many steps, padded with nodes past the end, and then one leap if the grid has any."""
    size, leaping = grid.size, int(grid.leaping.any())
    length = min(math.isqrt(size), most)
    length = -(-size // -(-size // length))
    firsts, stepped, leapt = np.array(grid.blocks(length, 1), np.int32).T
    owner = np.searchsorted(firsts, stops, side="right") - 1
    slot, place = np.arange(len(stops)) - np.searchsorted(owner, owner), stops - firsts[owner]
    places = np.zeros((len(firsts), slot.max(initial=-1) + 1), np.int32)
    places[owner, slot] = np.where(place < stepped[owner], place, length)

    # The first node is carried: were it a function of the loop's counter, XLA for a GPU would fail to work it out.
    def one(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (y, first), (stepped, leapt, places), k = carry, row, jnp.arange(length + leaping)
        number = jnp.where(k < stepped, first + k, jnp.where((k == length) & (leapt > 0), first + stepped, size))
        y, seen = block(y, number, length, places)
        return (y, first + stepped + leapt), seen

    def in_order(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(leaf.shape[1], len(firsts) * leaf.shape[2], *leaf.shape[3:])

    remade = jax.checkpoint(one, prevent_cse=False)
    (y, _), (readings, parts, record) = lax.scan(remade, (y, firsts[0]), (stepped, leapt, places))
    integral = jax.tree.map(lambda leaf: leaf.sum(0), parts)
    record = jax.tree.map(lambda leaf: in_order(leaf)[:, :size], record)
    return y, owner * places.shape[1] + slot, (jax.tree.map(in_order, readings), integral, record)


def _visited(stepper: Stepper, y: Array, controls: Controls, nodes: Nodes, visit: Any) -> tuple[Array, list[Array]]:
    def one(y: Array, k: Array) -> tuple[Array, Array]:
        k = k[None]
        y = stepper(y, Controls(*(part if part is None else take(part, k, 0) for part in controls)))[0]
        y = stepper.load(visit(stepper.last(y), Nodes(*(take(part, k, -1) for part in nodes))))
        return y, y

    y, states = scan(one, y, np.arange(len(nodes.number)), stepper.engine.staged)
    return y, [states]
