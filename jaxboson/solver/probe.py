"""What a task asks of the solver. Every residual answers the same few questions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from jaxboson.model.phases import cis
from jaxboson.solver.grid import Node
from jaxboson.solver.kernel import einsum


class Sources(NamedTuple):
    """K Hermitian matrices made of the kets: Σ_j weight[k, j]·|left[k, j]⟩⟨right[k, j]| + h.c."""

    left: Any
    right: Any
    weight: Any


class Probe:
    """Kets to evolve, and readings that are linear in their outer products. Subclasses are pytrees.

    A reading is a pytree. `mark` is the index of the time at which it is taken.
    """

    backward = False
    """Whether the kets start at the end and evolve by the adjoint equation."""
    series = False
    """Whether to read at each of `marks`, and stack the readings. Otherwise it is read once, at the end."""
    kicks = False
    """Whether `kick` acts at the first mark."""
    bundle = 0
    """Readings are sums over bundles of so many adjacent kets; 0 if one needs all the kets."""
    rank = 0
    """How many `bras` the readings depend on; 0 if they are not of that form."""
    matrices = 1
    """How many `sources` there are."""
    count: int
    """How many kets there are."""

    @property
    def marks(self) -> Array:
        return jnp.zeros(0)

    def facing(self, treatment: str, low_rank: bool) -> "Probe":
        """The probe to use with this treatment, where a task can be asked from either side."""
        return self

    def kets(self, columns: Array) -> Complex[Array, "D columns"]:
        raise NotImplementedError

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Any:
        """The reading of these kets. Each source may have a [K, D] diagonal added to it."""
        raise NotImplementedError

    def sources(self) -> Sources:
        raise NotImplementedError

    def read_matrices(self, matrices: Complex[Array, "K D D"], mark: Any) -> Any:
        raise NotImplementedError

    def bras(self) -> Complex[Array, "D rank"]:
        raise NotImplementedError

    def read_overlaps(self, overlaps: Complex[Array, "rank B"], mark: Any) -> Any:
        """What `read` gives for kets that have these overlaps with the bras."""
        raise NotImplementedError

    def kick(self, kets: Array) -> Array:
        raise NotImplementedError

    def kick_matrices(self, matrices: Array) -> Array:
        raise NotImplementedError

    def finish(self, reading: Any) -> dict[str, Any]:
        """The answer. Its "values" are what the tolerance applies to."""
        return {"values": reading}

    def scales(self, values: Array) -> tuple[Any, Any, Any]:
        """The unit of the tolerance, the most that a jump can change a value, and what it typically does."""
        raise NotImplementedError


class Outcome(NamedTuple):
    """What a residual returns."""

    reading: Any
    witness: Array
    """A few random projections of the final state. Two grids can agree on a value by chance, not on these."""
    notes: dict[str, Array]


def witness(state: Complex[Array, "D B"], columns: Array) -> Array:
    """Four projections, each about as large as the state's norm."""

    def phases(index: Array) -> Array:
        return cis((index % 4093) ** 2 % 4093 * jnp.array([[0.137], [0.291], [0.419], [0.743]]) + index * 0.31)

    return (einsum("wd,db->wb", phases(jnp.arange(len(state))), state) * phases(columns + 1)).sum(1)


def blank(probe: Probe, read: Callable[[Any], Any]) -> Any:
    """An empty record of `read(mark)`, with a spare row for the nodes that reach no mark."""
    if not probe.series:
        return None
    rows = len(probe.marks) + 1
    return jax.tree.map(lambda like: jnp.zeros((rows, *like.shape), like.dtype), jax.eval_shape(read, 0))


def record(log: Any, node: Node, read: Callable[[Any], Any]) -> Any:
    if log is None:
        return None
    nothing = jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), log)
    reading = lax.cond(node.mark >= 0, lambda: read(node.mark.clip(0)), lambda: nothing)
    return jax.tree.map(lambda rows, row: rows.at[node.mark].set(row), log, reading)


def readings(log: Any, read: Callable[[Any], Any]) -> Any:
    """The record of a series, or else the one reading at the end."""
    return read(0) if log is None else jax.tree.map(lambda rows: rows[:-1], log)


def kicked(probe: Probe, node: Node, kick: Callable[[Any], Any], state: Any) -> Any:
    return lax.cond(node.mark == 0, kick, lambda same: same, state) if probe.kicks else state


def add(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *trees)
