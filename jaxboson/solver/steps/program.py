"""The traced solver. `run()` calls it a stretch of time at a time, and `solve(plan)` traces it once for the whole.

Its loops lie within each other. A group of segments ends in a reading, a segment is a run of blocks, and a block is one
`lax.scan` of RK4 steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxboson.numerics import Array
from jaxboson.solver.device.kernel import gather
from jaxboson.solver.device.layout import State, placed
from jaxboson.solver.equations.equation import Generator
from jaxboson.solver.readings.interfaces import Integrand, Node, Reader
from jaxboson.solver.steps import adjoint, rk4
from jaxboson.solver.steps.controls import Pulses, controls, double_steps
from jaxboson.solver.steps.propagators import Propagators
from jaxboson.solver.steps.rk4 import Controls
from jaxboson.solver.steps.schedule import Nodes

T = TypeVar("T")
Carry: TypeAlias = tuple[State, PyTree]
"""The state, and the integrand's totals."""
Index: TypeAlias = tuple[jax.Array, ...]
"""Into the leading axes. It is empty where there is only one copy of the state, with no axis for copies."""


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
    """The part of a schedule that one call covers. Its columns are packed, since each array costs a transfer."""

    nodes: Float[Array, "blocks 5 n"]
    """The columns of `Nodes`."""
    functions: Array | None
    segments: Float[Array, "segments 5"]
    """The first five columns of `Segments`."""
    bounds: Int[Array, " groups+1"]
    """The state is read after the segments from each of these to the next."""
    counts: Int[Array, " 3"]
    """The groups that are not padding, the blocks that came before, and the copies of the state that are in use."""


class Options(NamedTuple):
    rows: int
    """How many readings a call can return."""
    unrolled: bool
    sliced: bool
    """Whether the integrand is called only in the middle of each slice, and not after each step."""
    doubling: bool
    """Whether the state, the totals and each reading have a first axis of two copies, for step doubling."""
    devices: int
    axis: int
    """That of the state which the devices share out."""


def advance(
    options: Options, tables: Tables, stretch: Stretch, y: State, totals: PyTree
) -> tuple[State, PyTree, PyTree]:
    """The state and the integrand's totals after a stretch, and the readings within it."""
    loops = _Loops(options, *jax.tree.map(jnp.asarray, (tables, stretch)))
    copies = y.shape[: options.doubling]
    like = loops.read.eval_shape(jax.ShapeDtypeStruct(y.shape[len(copies) :], y.dtype))
    readings = jax.tree.map(lambda leaf: jnp.zeros((options.rows, *copies, *leaf.shape), leaf.dtype), like)
    if loops.reversible:
        # With one block to a group, and the root of the steps in each, a gradient's memory grows as that root.
        group = jax.checkpoint(loops.group, prevent_cse=False)
        (y, totals), readings = lax.fori_loop(0, len(stretch.segments), group, ((y, totals), readings))
    else:
        (y, totals), readings = lax.fori_loop(0, loops.groups, loops.group, ((y, totals), readings))
    return jax.tree.map(lambda leaf: placed(leaf, options.devices, None), (y, totals, readings))


class _Loops:
    """The body of each loop, from the outermost in."""

    def __init__(self, options: Options, tables: Tables, stretch: Stretch) -> None:
        self.options = options
        self.tables = tables
        self.stretch = stretch
        self.groups, self.earlier_blocks, self.copies = stretch.counts
        self.reversible = tables.transposed is not None
        self.read = jax.jit(lambda y: tuple(reader(y) for reader in tables.readers))

    def group(self, k: jax.Array, found: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, readings = found
        first = gather(self.stretch.bounds, k)
        last = gather(self.stretch.bounds, k + 1)
        carry = self._repeat(first, last, self.segment, carry)
        row = gather(self.stretch.segments, first)[4].astype(first.dtype)

        def read(copy: Index, readings: PyTree) -> PyTree:
            return _with_entry(readings, (row, *copy), self.read(_entry(carry[0], copy)))

        return carry, self._for_each_copy(read, readings)

    def segment(self, k: jax.Array, carry: Carry) -> Carry:
        columns = gather(self.stretch.segments, k)
        first, blocks, piece = columns[:3].astype(self.stretch.bounds.dtype)
        carry = self._repeat(first, first + blocks, self.block, carry)

        propagators = self.tables.propagators
        if propagators is None and not self.options.sliced:
            return carry
        node = Node(columns[3] * self.tables.pulses.lengths[piece], piece)

        def stop(copy: Index, both: Carry) -> Carry:
            y, totals = _entry(both, copy)
            if propagators is not None:
                y = propagators.cross(piece, _entry(propagators.kind, copy), y)
            return _with_entry(both, copy, self._integrate(y, totals, node))

        return self._for_each_copy(stop, carry)

    def block(self, k: jax.Array, carry: Carry) -> Carry:
        piece, *columns = gather(self.stretch.nodes, k)
        nodes = Nodes(piece.astype(k.dtype), *columns)
        functions = jax.tree.map(lambda table: gather(table, k), self.stretch.functions)
        n = len(piece)
        number = (self.earlier_blocks + k) * n + jnp.arange(n, dtype=k.dtype)
        single, turns = controls(self.tables.pulses, nodes, functions, number)
        lengths = gather(self.tables.pulses.lengths, nodes.piece)
        fine = single, Node(nodes.weight[:, None] * lengths, nodes.piece)
        if not self.options.doubling:
            return self._scan(carry, fine)

        # The first copy takes n steps and the second n/2. Those are three scans of one length, which compile as one.
        coarse = double_steps(single, turns), Node((nodes.coarse_weight[:, None] * lengths)[1::2], nodes.piece[1::2])
        thirds = jax.tree.map(lambda *rows: jnp.concatenate(rows).reshape(3, n // 2, *rows[0].shape[1:]), fine, coarse)

        def third(j: jax.Array, both: Carry) -> Carry:
            copy = (lax.shift_right_logical(j, jnp.ones_like(j)),)
            return _with_entry(both, copy, self._scan(_entry(both, copy), _entry(thirds, (j,))))

        return lax.fori_loop(0, 1 + self.copies, third, carry)

    def step(self, carry: Carry, row: tuple[Controls, Node]) -> tuple[Carry, None]:
        y, totals = carry
        control, node = row
        if self.reversible:
            y = adjoint.step(self.tables.generator, y, control, self.tables.transposed)
        else:
            y = rk4.step(self.tables.generator, y, control, self.options.unrolled)[0]
        if self.options.sliced:
            return (y, totals), None
        return self._integrate(y, totals, node), None

    def _scan(self, carry: Carry, rows: tuple[Controls, Node]) -> Carry:
        y, totals = carry
        return lax.scan(self.step, (placed(y, self.options.devices, self.options.axis), totals), rows)[0]

    def _integrate(self, y: State, totals: PyTree, node: Node) -> Carry:
        integrand = self.tables.integrand
        return (y, totals) if integrand is None else integrand(y, totals, node)

    def _repeat(self, first: jax.Array, last: jax.Array, body: Callable[[jax.Array, T], T], carry: T) -> T:
        """Reverse mode needs loops of a fixed length, and a traced schedule makes each of these a single turn."""
        return body(first, carry) if self.reversible else lax.fori_loop(first, last, body, carry)

    def _for_each_copy(self, body: Callable[[Index, T], T], carry: T) -> T:
        """Of those that are in use."""
        if not self.options.doubling:
            return body((), carry)
        return lax.fori_loop(0, self.copies, lambda copy, carry: body((copy,), carry), carry)


def _entry(tree: PyTree, index: Index) -> PyTree:
    def of_leaf(leaf: jax.Array) -> jax.Array:
        shape = leaf.shape[len(index) :]
        sizes = (1,) * len(index) + shape
        return lax.dynamic_slice(leaf, _corner(leaf, index), sizes, allow_negative_indices=False).reshape(shape)

    return jax.tree.map(of_leaf, tree) if index else tree


def _with_entry(tree: PyTree, index: Index, entry: PyTree) -> PyTree:
    def in_leaf(leaf: jax.Array, new: jax.Array) -> jax.Array:
        block = lax.expand_dims(new, range(len(index)))
        return lax.dynamic_update_slice(leaf, block, _corner(leaf, index), allow_negative_indices=False)

    return jax.tree.map(in_leaf, tree, entry) if index else entry


def _corner(leaf: jax.Array, index: Index) -> list[Array]:
    """Where the entry starts on every axis."""
    return [*(number.astype(np.int32) for number in index), *np.zeros(leaf.ndim - len(index), np.int32)]
