"""Pieces that are crossed in one leap, by a matrix.

Where the generator is constant, in the solver's frame or in a carrier's, that is its exponential. On the host,
pieces that differ only by the phase of their drives share one matrix, so a train's pulse is stepped once.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from jaxboson.numerics import Array, cis, combine, dot, frozen, join, namespace, repeat, take
from jaxboson.solver.former.flow import Flow
from jaxboson.solver.former.grid import Grid, Nodes
from jaxboson.solver.former.kernel import pack

_TAYLOR = 1 / np.cumprod(np.arange(1.0, 13)).reshape(4, 3)
_RADIUS = 0.3
"""At this norm the twelve terms leave 3e-17."""
SERIES_PRODUCTS = 5
_MOST_SQUARINGS = 40
_GLIMPSES = np.array([[0.31, 0.23], [0.94, 0.41]])
"""Two steps within a piece, as fractions: where each ends, and its size. Built-in shapes that agree there are equal."""
_DIGITS = 1e10
_MOST_ROWS = 400
_LEAP_STEPS, _BLOCK_STEPS, _IDENTITY_STEPS = 5, 200, 1000
"""What a leap, starting a block of steps, and starting a march for a matrix cost, in steps of a small state."""
_MOSTLY = 0.2
_DEAR_BLOCK = 2e4
"""Multiply-adds in a product, above which they outweigh the cost of a call."""


def exponential(matrices: Array) -> Array:
    """By scaling and squaring. JAX's own holds conditionals, and gives up at a norm of 1e5."""
    xp, norm = namespace(matrices), frozen(abs(matrices).sum(-1).max())
    squarings = xp.ceil(xp.log2(xp.maximum(xp.nan_to_num(norm) / _RADIUS, 1)))
    small = matrices * xp.where(squarings <= _MOST_SQUARINGS, 0.5**squarings, np.nan)
    # The identity is kept apart, so that a slow decay is not rounded away beside it.
    # The series is summed as a polynomial in the cube, by Paterson and Stockmeyer's rule.
    second = dot(small, small)
    powers = xp.stack([small, second, cube := dot(second, small)])
    *parts, change = dot(_TAYLOR, powers.reshape(3, -1)).reshape(len(_TAYLOR), *small.shape)
    for part in reversed(parts):
        change = part + dot(cube, change)

    def square(k: Array, change: Array) -> Array:
        squared = 2 * change + dot(change, change)
        return squared if xp is np else xp.where(k < squarings, squared, change)

    count = int(min(squarings, _MOST_SQUARINGS)) if xp is np else _MOST_SQUARINGS
    return repeat(square, count, change, xp is not np) + np.eye(matrices.shape[-1])


def _by_blocks(matrices: Array, sizes: np.ndarray) -> Array:
    """The exponentials of [P, blocks, size, size] matrices. The host leaves out the padding where that is dear."""
    if namespace(matrices) is not np or len(matrices) * sizes.max() ** 3 < _DEAR_BLOCK:
        return exponential(matrices)
    found = np.zeros_like(matrices)
    for size in set(sizes.tolist()):
        found[:, sizes == size, :size, :size] = exponential(matrices[:, sizes == size, :size, :size])
    return found


def blocks(charge: np.ndarray) -> np.ndarray:
    """[blocks, size]: the rows of each charge, padded with −1."""
    charges, block = np.unique(charge, return_inverse=True)
    return pack(block, len(charges)).T


def likeness(flow: Flow, lengths: Array, starts: Array, counts: np.ndarray) -> tuple[np.ndarray, Array]:
    """Each piece's class, and the [P, pieces] turns by which its drives' phase differs from the class's own."""
    pieces, (source, _), charge = np.arange(len(counts)), flow.generator.driven, flow.charge
    t, h = (starts[..., None] + lengths[..., None] * _GLIMPSES[:, 0], lengths[..., None] * _GLIMPSES[:, 1])
    seen = flow.controls(Nodes(pieces.repeat(2), pieces.repeat(2), t.reshape(len(t), -1), h.reshape(len(h), -1), None))
    gain = ((charge - charge[source]) * (source >= 0)).sum(1) / (source >= 0).sum(1).clip(1)  # type: ignore[index]
    gain = gain if seen.active is None else gain[seen.active][:, None]
    drives = seen.drives.reshape(len(seen.drives), len(counts), 6, seen.drives.shape[3])
    gain = np.broadcast_to(gain, seen.drives.shape[1:]).reshape(drives.shape[1:])
    uneven = np.sqrt(1 + np.arange(math.prod(drives.shape[2:]))).reshape(drives.shape[2:])  # so that nothing cancels
    turns = np.angle((drives * (gain == 1) * uneven).sum((2, 3))) / (2 * math.pi)
    drives = drives * cis(-turns[..., None, None] * gain) * lengths[..., None, None]
    parts = [drives.real, drives.imag, seen.flux, lengths, counts[None]]
    parts += [] if seen.active is None else [seen.active[None]]
    parts = [part.reshape(len(part), len(counts), part[0].size // len(counts)) for part in parts]
    keys = np.concatenate([part.swapaxes(0, 1).reshape(len(counts), -1) for part in parts], 1)
    keys, classes = np.rint(keys * _DIGITS) + 0.0, {}  # type: ignore[var-annotated]
    return np.array([classes.setdefault(key.tobytes(), len(classes)) for key in keys]), turns


class Leaps:
    """A flow's leaps on one grid. `through(flow, counts, y)` steps a state over the pieces that have a count."""

    def __init__(self, flow: Flow, grid: Grid, width: int, repeats: bool, through: Callable[..., Array]) -> None:
        self.grid, self.through, self.leaping = grid, through, grid.waits
        timeline, counts, staged = grid.timeline, grid.given, flow.engine.staged
        rows = flow.generator.diagonal.shape[1]
        repeats = (
            repeats
            and not staged
            and timeline.smooth
            and flow.charge is not None
            and flow.flat is None
            and rows <= _MOST_ROWS
        )
        repeats = repeats and counts.sum() > 2 * _IDENTITY_STEPS and np.count_nonzero(counts) > 2 * rows / width
        if not (repeats or self.leaping.any()):
            return
        self.flow = flow = flow.flat() if flow.flat else flow
        self.matrices: dict[int, Array] = {}
        driven = bool((counts < 0).any())
        if not staged:
            self.classes, self.turns = likeness(flow, timeline.lengths, timeline.edges[:, :-1], counts)
            self.crowds = np.bincount(self.classes)[self.classes]
            if repeats:
                making = counts * 2 * rows / width + _IDENTITY_STEPS
                worth = self.leaping | (self.crowds * (counts - _LEAP_STEPS) > making)
                # A short piece between leaps would start the core for itself alone.
                alone = _BLOCK_STEPS * (worth[counts > 0].mean() > _MOSTLY)
                self.leaping = self.leaping | (self.crowds * (counts + alone - _LEAP_STEPS) > making) & (counts > 0)
            driven = len(flow.generator.driven.source) > 0 and bool((self.leaping & timeline.driven).any())
        self.rows = blocks(flow.charge * (not driven))  # type: ignore[operator, arg-type]
        self.charge, self.place = flow.charge[self.rows], np.argsort(self.rows.ravel())[(self.rows < 0).sum() :]  # type: ignore[index]

    def __call__(self, y: Array, nodes: Nodes) -> Array:
        """The [P, n, *rows, B] states after each of these nodes' leaps. A staged march takes one at a time."""
        shape, states = y.shape, []
        y = take(y.reshape(len(y), -1, shape[-1]), self.rows.clip(0)) * (self.rows >= 0)[..., None]
        if self.flow.engine.staged:
            states = [dot(self._wait(nodes), y)]
        else:
            turns = take(self.turns, nodes.piece).T[..., None, None, None]
            phases = cis(turns * self.charge[..., None]) if (turned := turns.any()) else turns + 1
            for k, (piece, phase, back) in enumerate(zip(nodes.piece.tolist(), phases, phases.conj(), strict=True)):
                matrix = self.matrices.get(self.classes[piece])
                if matrix is None:
                    matrix = back * self._matrix(piece, nodes.part(k, k + 1)) * phase.swapaxes(2, 3)
                    if self.crowds[piece] > 1:
                        self.matrices[self.classes[piece]] = matrix
                y = phase * (matrix @ (back * y)) if turned else matrix @ y
                states.append(y)
        found = namespace(states[0]).stack(states, 1)
        return take(found.reshape(*found.shape[:2], -1, shape[-1]), self.place, 2).reshape(*found.shape[:2], *shape[1:])

    def _matrix(self, piece: int, node: Nodes) -> Array:
        counts = self.grid.given
        if counts[piece] <= 0:
            return self._wait(node)
        timeline = self.grid.timeline.between(np.full((1, 1), piece), np.full((1, 1), piece + 1))
        whole = self.through(self.flow, Grid(timeline, counts, self.grid.sign < 0), np.eye(len(self.place))[None] + 0j)
        return (
            whole[:, self.rows[..., None], self.rows[:, None]] * (self.rows >= 0)[..., None] * (self.rows >= 0)[:, None]
        )

    def _wait(self, node: Nodes) -> Array:
        """The piece's exponential, taken in the carrier's frame as it stands at the piece's middle."""
        turns = (take(self.flow.carriers(), node.piece) * node.h)[..., None] * self.charge  # type: ignore[misc]
        exponent = dense_step(self.flow, node, self.rows) + 2j * math.pi * turns[..., None] * np.eye(self.rows.shape[1])
        half = cis(-turns / 2)
        return half[..., None] * _by_blocks(exponent, (self.rows >= 0).sum(1)) * half[:, :, None]


def dense_step(flow: Flow, node: Nodes, rows: np.ndarray) -> Array:
    """[P, blocks, size, size]: the generator in the middle of one step times its size, within these blocks of rows."""
    (diagonal, flux, fixed, driven, _), control = flow.generator, flow.controls(node)
    h, drives, size = node.h[..., None], control.drives[:, 0, 1], rows.shape[1]
    if control.active is not None:
        drives = dot(drives, 1.0 * (control.active[0][:, None] == np.arange(len(driven.source))))
    turns = node.h * diagonal + dot(control.flux[:, 0].sum(1), flux)
    weights = join([2 * math.pi * turns[:, None], h * fixed.weight, h * drives[..., None] * driven.weight])
    source = np.concatenate([np.arange(diagonal.shape[1])[None], fixed.source, driven.source])
    place = np.argsort(rows.ravel())[(rows < 0).sum() :]
    slot, row = np.nonzero((source >= 0) & (place[source] // size == place // size))
    entries = place[row] * size + place[source[slot, row]] % size, slot * source.shape[1] + row
    spread = scipy.sparse.csr_array((np.ones(len(row)), entries), shape=(rows.size * size, source.size))
    return -1j * combine(spread, weights.reshape(len(weights), -1)).reshape(len(weights), len(rows), size, size)
