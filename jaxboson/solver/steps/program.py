"""The traced solver. `run()` calls it a stretch of time at a time, and `solve(plan)` traces it once for the whole.

Its loops lie within each other. A group of segments ends in a reading, a segment is a run of blocks, and a block is one
`lax.scan` of RK4 steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxboson.numerics import Array
from jaxboson.solver.device.kernel import gather
from jaxboson.solver.device.layout import State, placed
from jaxboson.solver.equations.equation import Generator
from jaxboson.solver.readings.interfaces import Integrand, Node, Reader
from jaxboson.solver.steps import adjoint, rk4
from jaxboson.solver.steps.controls import Pulses, controls
from jaxboson.solver.steps.crossing import Crossing, Span
from jaxboson.solver.steps.rk4 import Controls
from jaxboson.solver.steps.schedule import Nodes

T = TypeVar("T")
Carry: TypeAlias = tuple[State, PyTree]
"""The state, and the integrand's totals."""


class Tables(NamedTuple):
    """All that stays the same from call to call."""

    generator: Generator
    transposed: Generator | None
    """Given where the program may be differentiated. Its loops then have fixed lengths."""
    pulses: Pulses
    crossings: tuple[Crossing, ...]
    integrand: Integrand | None
    readers: tuple[Reader, ...]


class Segment(NamedTuple):
    """What the device needs of `Segments`, which explains these."""

    first: Array
    blocks: Array
    piece: Array
    share: Array
    passed: Array
    row: Array
    copy: Array


class Stretch(NamedTuple):
    """The part of a schedule that one call covers. Its columns are packed, since each array costs a transfer."""

    nodes: Float[Array, "blocks 4 n"]
    """The columns of `Nodes`."""
    samples: Array | None
    """As `host_samples` gives them."""
    segments: Float[Array, "segments 7"]
    """The columns of `Segment`."""
    bounds: Int[Array, " groups+1"]
    """The state is read after the segments from each of these to the next."""
    counts: Int[Array, " 2"]
    """The groups that are not padding, and the blocks that came before."""


class Options(NamedTuple):
    rows: int
    """How many readings a call can return."""
    stepped: bool
    """Whether any piece has steps. If none has, the stepper need not be compiled."""
    unrolled: bool
    sliced: bool
    """Whether the integrand is called only in the middle of each slice, and not after each step."""
    has_copies: bool
    """Whether the state and the totals have a first axis of two copies, for step doubling."""
    devices: int
    axis: int
    """That of the state which the devices share out."""


def advance(
    options: Options, tables: Tables, stretch: Stretch, y: State, totals: PyTree
) -> tuple[State, PyTree, PyTree]:
    """The state and the integrand's totals after a stretch, and the readings within it."""
    loops = _Loops(options, *jax.tree.map(jnp.asarray, (tables, stretch)))
    one_copy = jax.ShapeDtypeStruct(y.shape[1:] if options.has_copies else y.shape, y.dtype)
    like = loops.read.eval_shape(one_copy)
    readings = jax.tree.map(lambda leaf: jnp.zeros((options.rows, *leaf.shape), leaf.dtype), like)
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
        self.groups, self.earlier_blocks = stretch.counts
        self.reversible = tables.transposed is not None
        self.read = jax.jit(lambda y: tuple(reader(y) for reader in tables.readers))

    def group(self, k: jax.Array, found: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        copies, readings = found
        first = gather(self.stretch.bounds, k)
        last = gather(self.stretch.bounds, k + 1)
        opening = self._segment(first)
        carry = _entry(copies, opening.copy) if self.options.has_copies else copies
        carry = self._repeat(first, last, self.segment, carry)
        copies = _with_entry(copies, opening.copy, carry) if self.options.has_copies else carry
        return copies, _with_entry(readings, opening.row, self.read(carry[0]))

    def segment(self, k: jax.Array, carry: Carry) -> Carry:
        segment = self._segment(k)
        if self.options.stepped:
            carry = self._repeat(segment.first, segment.first + segment.blocks, self.block, carry)
        y, totals = carry

        span = Span(segment.piece, segment.share, segment.passed, segment.copy)
        for crossing in self.tables.crossings:
            y = crossing.cross(self.tables.generator, span, y)
        if not (self.tables.crossings or self.options.sliced):
            return y, totals
        weight = segment.share * self.tables.pulses.lengths[segment.piece]
        return self._integrate(y, totals, Node(weight, segment.piece))

    def block(self, k: jax.Array, carry: Carry) -> Carry:
        piece, *columns = gather(self.stretch.nodes, k)
        nodes = Nodes(piece.astype(k.dtype), *columns)
        samples = jax.tree.map(lambda table: gather(table, k), self.stretch.samples)
        n = len(piece)
        number = (self.earlier_blocks + k) * n + jnp.arange(n, dtype=k.dtype)
        weights = nodes.weight[:, None] * gather(self.tables.pulses.lengths, nodes.piece)
        rows = controls(self.tables.pulses, nodes, samples, number), Node(weights, nodes.piece)
        y, totals = carry
        return lax.scan(self.step, (placed(y, self.options.devices, self.options.axis), totals), rows)[0]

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

    def _segment(self, k: jax.Array) -> Segment:
        """All but its fractions of a piece are whole numbers."""
        columns = gather(self.stretch.segments, k)
        exact = Segment(*columns)
        whole = Segment(*columns.astype(self.stretch.bounds.dtype))
        return whole._replace(share=exact.share, passed=exact.passed)

    def _integrate(self, y: State, totals: PyTree, node: Node) -> Carry:
        integrand = self.tables.integrand
        return (y, totals) if integrand is None else integrand(y, totals, node)

    def _repeat(self, first: jax.Array, last: jax.Array, body: Callable[[jax.Array, T], T], carry: T) -> T:
        """Reverse mode needs loops of a fixed length, and a traced schedule makes each of these a single turn."""
        return body(first, carry) if self.reversible else lax.fori_loop(first, last, body, carry)


def _entry(tree: PyTree, index: jax.Array) -> PyTree:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False), tree
    )


def _with_entry(tree: PyTree, index: jax.Array, entry: PyTree) -> PyTree:
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0, allow_negative_indices=False), tree, entry
    )
