"""Pieces that are crossed by a matrix, their propagator, and not stepped.

A wait is a piece in which the generator is constant, in the solver's frame or in a carrier's, so that its propagator
is an exponential. Pieces that differ only in the phase of their drives share one, as the pulses of a train do.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Float, Int

from jaxboson import compiler
from jaxboson.numerics import Array, add, cis, namespace
from jaxboson.solver import rk4
from jaxboson.solver.controls import Pulses, controls
from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import Nodes
from jaxboson.solver.kernel import gather, pack, product, scale
from jaxboson.solver.rk4 import Controls, Generator, State

_NORM = 0.3
"""A matrix is halved down to this norm, where twelve terms of Taylor's series leave 3e-17."""
_MOST_SQUARINGS = 40


class Blocks(NamedTuple):
    """Groups of rows that the generator does not mix."""

    rows: Int[Array, "blocks size"]
    """Padded with −1."""
    place: Int[Array, " D"]
    """Of each row among those."""
    charge: Float[Array, "blocks size"]

    @classmethod
    def of(cls, charge: np.ndarray, driven: bool) -> "Blocks":
        """Without drives the charge is conserved. Small groups share a block, so that little is padding."""
        _, group, sizes = np.unique(charge * (not driven), return_inverse=True, return_counts=True)
        room, block = np.full(len(sizes), sizes.max()), np.zeros(len(sizes), int)
        for k in np.argsort(-sizes, kind="stable"):
            block[k] = np.argmax(room >= sizes[k])
            room[block[k]] -= sizes[k]
        rows = pack(block[group], block.max() + 1).T
        return cls(rows, np.argsort(rows.ravel())[(rows < 0).sum() :], 1.0 * charge[rows])


class Propagators(NamedTuple):
    blocks: Blocks
    matrices: Complex[Array, "kinds blocks size size P"]
    kind: Int[Array, " pieces"]
    turns: Float[Array, "pieces P"]
    """By which the phase of each piece's drives differs from that in its kind's matrix."""

    def cross(self, piece: Int[jax.Array, ""], y: State) -> State:
        """A piece of −1 leaves the state as it is."""
        rows, known = self.blocks.rows, jnp.maximum(piece, 0)
        phase = rk4.cis(self.blocks.charge[..., None] * self.turns[known][None, None])[:, :, None]
        before = jnp.where(rows[..., None, None] >= 0, phase.conj() * gather(y, jnp.maximum(rows, 0)), 0)
        after = phase * product(self.matrices[self.kind[known]], before)
        return jnp.where(piece >= 0, gather(after.reshape(-1, *y.shape[1:]), self.blocks.place), y)


def carriers(equation: Equation) -> Float[Array, "P pieces"]:
    """The carrier of a drive that is on, or 0: the frequency of the frame in which a wait stands still."""
    tones, found = equation.timeline.tones, np.zeros((1, equation.timeline.lengths.shape[1]))
    for k in np.flatnonzero(equation.gains == 1):
        found = namespace(found, tones.on, tones.carrier).where(tones.on[..., k], tones.carrier[..., k], found)
    return found


def is_constant(equation: Equation, robustly: bool) -> Bool[Array, "P pieces"]:
    """Which pieces could be waits. A derivative needs them to stay so `robustly`, when the numbers change a little."""
    tones, gains, frame = equation.timeline.tones, equation.gains[None, None], carriers(equation)[..., None]
    unknown = np.isnan(gains)
    still = (tones.bandwidth == 0) & (tones.carrier == np.nan_to_num(gains) * frame) & (~unknown | (frame == 0))
    if robustly:
        signals = equation.timeline.signals
        fixed = np.array([[[signal.carrier is None for signal in signals]]], bool) | (gains == 1)
        still = (
            still & fixed & np.array([[[not (signal.envelope.function or signal.follows) for signal in signals]]], bool)
        )
        still = still & ((tones.on & (gains != 0)).sum(2, keepdims=True) <= 1)
    return (still | ~tones.on).all(2)


def kinds(
    equation: Equation, counts: np.ndarray, among: Bool[np.ndarray, " pieces"]
) -> tuple[Int[np.ndarray, " pieces"], Float[np.ndarray, "P pieces"]]:
    """For each of these pieces the first that is like it, and by how many turns its drives' phase differs."""
    first = np.arange(len(counts))
    if among.sum() < 3:
        return first, np.zeros((1, len(counts)))
    (shapes, turns), seen = equation.once("shapes", lambda: _shapes(equation)), dict[tuple[bytes, int], int]()
    first[among] = [seen.setdefault((shapes[k], counts[k]), k) for k in np.flatnonzero(among).tolist()]
    return first, turns - turns[:, first]


def _shapes(equation: Equation) -> tuple[list[bytes], Float[np.ndarray, "P pieces"]]:
    """Each piece's pulses without their phase, and that phase. Built-in shapes that agree at a few times are equal."""
    timeline, gains, lengths = equation.timeline, equation.gains, equation.timeline.lengths
    values = timeline.values(np.array([0.0823, 0.3107, 0.5303, 0.9419])) * lengths[..., None, None]
    uneven = np.sqrt(1 + np.arange(math.prod(values.shape[2:]))).reshape(values.shape[2:])  # so that nothing cancels
    turns = np.angle((values * (gains == 1) * uneven).sum((2, 3))) / (2 * math.pi)
    turns = turns * ~(timeline.tones.on & np.isnan(gains)).any(2)
    values = values * np.where(gains == 1, cis(-turns)[..., None, None], 1)
    rounded = [np.rint(1e10 * values).view(float), np.rint(lengths / (100 * timeline.shortest + 1e-300))]
    keys = np.concatenate([part.swapaxes(0, 1).reshape(lengths.shape[1], -1) for part in rounded], 1) + 0.0
    return [key.tobytes() for key in keys], turns


@functools.cache
def compiled() -> Any:
    return jax.jit(
        functools.partial(exponentials, False), static_argnums=0, compiler_options=compiler.options(hasty=True)
    )


def exponentials(
    reversible: bool,
    points: int,
    generator: Generator,
    pulses: Pulses,
    nodes: Nodes,
    functions: Array | None,
    turns: Float[Array, "waits 1 P"],
    blocks: Blocks,
) -> Complex[jax.Array, "waits blocks size size P"]:
    """For nodes that step over a whole wait each, in which the carrier's frame makes so many turns."""

    def one(wait: tuple[Nodes, Array | None, Array]) -> jax.Array:
        node, function, turn = wait
        control = jax.tree.map(lambda rows: rows[0], controls(pulses, node, function, node.piece))
        angle = blocks.charge[..., None] * turn[None]
        frame = scale(
            2 * math.pi * angle[:, :, None], 1j * jnp.eye(angle.shape[1], dtype=control.drives.dtype)[None, ..., None]
        )
        half = rk4.cis(-angle / 2)  # the drives were read in the middle of the wait
        found = (
            half[:, :, None] * exponential(dense(generator, control, blocks.rows) + frame, reversible) * half[:, None]
        )
        return jnp.broadcast_to(found, (*found.shape[:-1], points))

    generator, pulses, blocks = jax.tree.map(jnp.asarray, (generator, pulses, blocks))
    return lax.map(jax.checkpoint(one, prevent_cse=False), (nodes, functions, turns))


def dense(
    generator: Generator, control: Controls, rows: Int[Array, "blocks size"]
) -> Complex[jax.Array, "blocks size size _"]:
    """The generator in the middle of a step, times its size, within these blocks of rows."""
    fixed, driven, kept = generator.fixed, generator.driven, jnp.maximum(rows, 0)
    if control.active is not None:
        driven = jax.tree.map(lambda table: gather(table, control.active), driven)
    drives, h = control.drives[1][:, None], control.h[None, None].astype(control.drives.dtype)
    diagonal = 2 * math.pi * rk4.turns(generator, control).sum(0)[None].astype(h.dtype)
    parts = [
        (jnp.arange(diagonal.shape[1], dtype=rows.dtype)[None], diagonal),
        (fixed.source, scale(fixed.weight, h)),
        (driven.source, scale(driven.weight, h * drives)),
    ]
    hits = (
        (gather(source, (slice(None), kept))[..., None] == rows[None, :, None]) & (rows >= 0)[None, ..., None]
        for source, _ in parts
    )
    entries = (gather(weight, (slice(None), kept))[:, :, :, None] for _, weight in parts)
    return -1j * add(*(jnp.where(hit[..., None], entry, 0).sum(0) for hit, entry in zip(hits, entries, strict=True)))


def exponential(matrices: Complex[jax.Array, "... n n P"], reversible: bool = False) -> Complex[jax.Array, "... n n P"]:
    """By scaling and squaring. JAX's own holds conditionals, and gives up at a norm of 1e5."""
    norm = jnp.nan_to_num(lax.stop_gradient(abs(matrices.real) + abs(matrices.imag)).sum(-2)).max()
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / _NORM, 1)))
    small = scale(jnp.where(squarings <= _MOST_SQUARINGS, 0.5**squarings, np.nan), matrices)
    # The identity is kept apart, so that a slow decay is not rounded away beside it.
    # The series is summed as a polynomial in the cube, by Paterson and Stockmeyer's rule.
    second = product(small, small)
    cube, terms = product(second, small), 1 / np.cumprod(np.arange(1.0, 13)).reshape(4, 3)[::-1]
    parts = (first * small + middle * second + last * cube for first, middle, last in terms.tolist())
    change = functools.reduce(lambda change, part: part + product(cube, change), parts)

    def square(k: jax.Array, change: jax.Array) -> jax.Array:
        return jnp.where(k < squarings.astype(int), 2 * change + product(change, change), change)

    count = _MOST_SQUARINGS if reversible else jnp.minimum(squarings, _MOST_SQUARINGS).astype(int)
    identity = jnp.eye(matrices.shape[-2], dtype=matrices.dtype)[..., None]
    return lax.fori_loop(0, count, square, change) + lax.expand_dims(identity, range(matrices.ndim - 3))
