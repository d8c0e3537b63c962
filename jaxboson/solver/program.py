"""The traced solver. `run()` calls it a stretch of time at a time, and `solve(plan)` traces it once for the whole."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxboson import compiler
from jaxboson.numerics import Array
from jaxboson.solver import adjoint, rk4
from jaxboson.solver.controls import Pulses, controls
from jaxboson.solver.grid import Nodes, Segments
from jaxboson.solver.kernel import gather
from jaxboson.solver.layout import Layout, placed
from jaxboson.solver.propagators import Propagators
from jaxboson.solver.rk4 import Controls, Generator, State


class Node(NamedTuple):
    weight: Float[jax.Array, " P"]
    """In ns, for an integral over time."""
    piece: Int[jax.Array, ""]


class Integrand(Protocol):
    """A pytree of tables that is called at every node. It adds to its totals, and may change the state."""

    def on_device(self, layout: Layout) -> Any: ...

    def totals(self, y: Array) -> Any:
        """Those to start from, for the state as the device has it."""

    def __call__(self, y: State, totals: Any, node: Node) -> tuple[State, Any]: ...


class Reader(Protocol):
    """A pytree of tables that turns the state into the numbers that are kept, with P last."""

    def on_device(self, layout: Layout) -> Any: ...

    @property
    def size(self) -> int:
        """How many numbers it makes for each point."""

    def __call__(self, y: State) -> Any: ...


class Tables(NamedTuple):
    """All that stays the same from call to call."""

    generator: Generator
    transposed: Generator | None
    """Given where the program may be differentiated. Its loops then have fixed lengths."""
    pulses: Pulses
    propagators: Propagators | None
    integrand: Integrand | None
    readers: tuple[Reader, ...]


class Stretch(NamedTuple):
    """The part of a schedule that one call covers."""

    nodes: Nodes
    functions: Array | None
    segments: Segments
    bounds: Int[Array, " groups+1"]
    """The state is read after the segments from each of these to the next."""
    count: Any
    """Of the groups that are not padding."""
    offset: Any
    """How many blocks came before."""


class Options(NamedTuple):
    rows: int
    """How many readings a call can return."""
    unrolled: bool
    sliced: bool
    """Whether the integrand is called only in the middle of each slice, and not after each step."""
    devices: int
    axis: int
    """That of the state which the devices share out."""


def advance(options: Options, tables: Tables, stretch: Stretch, y: State, totals: Any) -> tuple[State, Any, Any]:
    """The state and the integrand's totals after a stretch, and the readings within it."""
    tables, arrays = jax.tree.map(jnp.asarray, (tables, stretch))
    generator, integrand, fixed = tables.generator, tables.integrand, tables.transposed is not None

    def visit(y: State, totals: Any, node: Node) -> tuple[State, Any]:
        return (y, totals) if integrand is None or options.sliced else integrand(y, totals, node)

    def step(carry: tuple[State, Any], row: tuple[Controls, Node]) -> tuple[tuple[State, Any], None]:
        (y, totals), (control, node) = carry, row
        if fixed:
            return visit(adjoint.step(generator, y, control, tables.transposed), totals, node), None
        return visit(rk4.step(generator, y, control, options.unrolled)[0], totals, node), None

    def block(k: jax.Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        nodes, functions = jax.tree.map(lambda table: gather(table, k), (arrays.nodes, arrays.functions))
        number = (arrays.offset + k) * len(nodes.piece) + jnp.arange(len(nodes.piece), dtype=k.dtype)
        weight = nodes.weight[:, None] * gather(tables.pulses.lengths, nodes.piece)
        rows = controls(tables.pulses, nodes, functions, number), Node(weight, nodes.piece)
        return lax.scan(step, (placed(carry[0], options.devices, options.axis), carry[1]), rows)[0]

    def loop(first: jax.Array, last: jax.Array, body: Any, carry: Any) -> Any:
        return body(first, carry) if fixed else lax.fori_loop(first, last, body, carry)

    def segment(k: jax.Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        first, blocks, piece, share, _ = (gather(column, k) for column in arrays.segments)
        y, totals = loop(first, first + blocks, block, carry)
        if tables.propagators is None and not options.sliced:
            return y, totals
        y = y if tables.propagators is None else tables.propagators.cross(piece, y)
        node = Node(share * tables.pulses.lengths[piece], piece)
        return (y, totals) if integrand is None else integrand(y, totals, node)

    def group(k: jax.Array, carry: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
        first, last = gather(arrays.bounds, k), gather(arrays.bounds, k + 1)
        (y, totals), row = loop(first, last, segment, carry[:2]), gather(arrays.segments.row, first)
        readings = jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, row, 0), carry[2], read(y))
        return y, totals, readings

    read = jax.jit(lambda y: tuple(reader(y) for reader in tables.readers))
    like = read.eval_shape(y)
    readings = jax.tree.map(lambda leaf: jnp.zeros((options.rows, *leaf.shape), leaf.dtype), like)
    # With one block to a group, and the root of the steps in each, a gradient's memory grows as that root.
    body = jax.checkpoint(group, prevent_cse=False) if fixed else group
    y, totals, readings = lax.fori_loop(0, stretch.count, body, (y, totals, readings))
    return jax.tree.map(lambda leaf: placed(leaf, options.devices, None), (y, totals, readings))


@functools.cache
def compiled(threaded: bool, hasty: bool) -> Any:
    return jax.jit(advance, static_argnums=0, compiler_options=compiler.options(threaded, hasty))
