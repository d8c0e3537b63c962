"""Pieces that are crossed by a matrix, their propagator, and not stepped.

A wait is a piece in which the generator is constant, in the solver's frame or in a carrier's, so that its propagator
is an exponential. Pieces that differ only in the phase of their drives share one, as the pulses of a train do.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxboson.numerics import Array, cis, namespace
from jaxboson.solver.device.kernel import gather, pack, product
from jaxboson.solver.device.layout import Layout, State
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps import rk4

_IRREGULAR_TIMES = np.array([0.0823, 0.3107, 0.5303, 0.9419])
"""Built-in shapes that agree at these fractions of a piece are equal."""


class Blocks(NamedTuple):
    """Groups of rows that the generator does not mix."""

    rows: Int[Array, "blocks size"]
    """Padded with −1."""
    place: Int[Array, " D"]
    """Of each row among those."""
    charge: Float[Array, "blocks size"]

    @classmethod
    def of(cls, charge: Int[np.ndarray, " D"], driven: bool) -> "Blocks":
        """Without drives the charge is conserved."""
        return _blocks(charge.astype(int).tobytes(), driven)

    def on_device(self, layout: Layout) -> "Blocks":
        return Blocks(layout.fit(self.rows, "0 0"), layout.fit(self.place, "D"), layout.fit(self.charge, "0 0"))


@functools.lru_cache(maxsize=16)
def _blocks(charges: bytes, driven: bool) -> Blocks:
    """Small groups share a block, so that little is padding."""
    charge = np.frombuffer(charges, int)
    _, group, sizes = np.unique(charge * (not driven), return_inverse=True, return_counts=True)
    room = np.full(len(sizes), sizes.max())
    block = np.zeros(len(sizes), int)
    for k in np.argsort(-sizes, kind="stable"):
        block[k] = np.argmax(room >= sizes[k])
        room[block[k]] -= sizes[k]
    rows = pack(block[group], block.max() + 1).T
    padding = np.count_nonzero(rows < 0)
    return Blocks(rows, np.argsort(rows.ravel())[padding:], 1.0 * charge[rows])


class Propagators(NamedTuple):
    blocks: Blocks
    matrices: Complex[Array, "kinds blocks size size P"]
    kind: Int[Array, "copies pieces"]
    turns: Float[Array, "pieces P"]
    """By which the phase of each piece's drives differs from that in its kind's matrix."""

    def cross(self, piece: Int[jax.Array, ""], copy: Int[jax.Array, ""], y: State) -> State:
        """For one copy of the state. A piece of −1 leaves the state as it is."""
        rows = self.blocks.rows
        known = jnp.maximum(piece, 0)
        phase = rk4.cis(self.blocks.charge[..., None] * self.turns[known][None, None])[:, :, None]
        before = jnp.where(rows[..., None, None] >= 0, phase.conj() * gather(y, jnp.maximum(rows, 0)), 0)
        after = phase * product(self.matrices[self.kind[copy, known]], before)
        return jnp.where(piece >= 0, gather(after.reshape(-1, *y.shape[1:]), self.blocks.place), y)


def carriers(equation: Equation) -> Float[Array, "P pieces"]:
    """The carrier of a drive that is on, or 0: the frequency of the frame in which a wait stands still."""
    tones = equation.timeline.tones
    xp = namespace(tones.on, tones.carrier)
    found = np.zeros((1, equation.timeline.lengths.shape[1]))
    for k in np.flatnonzero(equation.gains == 1):
        found = xp.where(tones.on[..., k], tones.carrier[..., k], found)
    return found


def is_constant(equation: Equation, robustly: bool) -> Bool[Array, "P pieces"]:
    """Which pieces could be waits. A derivative needs them to stay so `robustly`, when the numbers change a little."""
    tones = equation.timeline.tones
    gains = equation.gains[None, None]
    frame = carriers(equation)[..., None]
    has_one_gain = ~np.isnan(gains)
    turns_with_frame = (tones.carrier == np.where(has_one_gain, gains, 0) * frame) & (has_one_gain | (frame == 0))
    still = (tones.bandwidth == 0) & turns_with_frame
    if robustly:
        signals = equation.timeline.signals
        no_carrier = np.array([[[signal.carrier is None for signal in signals]]], bool)
        tabulated = np.array([[[not (signal.envelope.function or signal.follows) for signal in signals]]], bool)
        one_drive = (tones.on & (gains != 0)).sum(2, keepdims=True) <= 1
        still = still & (no_carrier | (gains == 1)) & tabulated & one_drive
    return (still | ~tones.on).all(2)


def kinds(
    equation: Equation, counts: np.ndarray, among: Bool[np.ndarray, " pieces"]
) -> tuple[Int[np.ndarray, " pieces"], Float[np.ndarray, "P pieces"]]:
    """For each of these pieces the first that is like it, and by how many turns its drives' phase differs."""
    first = np.arange(len(counts))
    if among.sum() < 3:
        return first, np.zeros((1, len(counts)))
    shape, turns = equation.timeline.once(("shapes", equation.gains.tobytes()), lambda: _shapes(equation))
    (pieces,) = np.nonzero(among)
    likeness = shape[pieces] + len(shape) * counts[pieces]
    _, example, kind = np.unique(likeness, return_index=True, return_inverse=True)
    first[pieces] = pieces[example][kind]
    return first, turns - turns[:, first]


def _shapes(equation: Equation) -> tuple[Int[np.ndarray, " pieces"], Float[np.ndarray, "P pieces"]]:
    """A number for each piece, which those share whose pulses differ only by a phase. Also that phase, in turns."""
    timeline = equation.timeline
    lengths = timeline.lengths
    is_drive = equation.gains == 1
    values = timeline.values(_IRREGULAR_TIMES) * lengths[..., None, None]
    uneven = np.sqrt(1 + np.arange(math.prod(values.shape[2:]))).reshape(values.shape[2:])  # so that nothing cancels
    turns = np.angle((values * is_drive * uneven).sum((2, 3))) / (2 * math.pi)
    turns = turns * ~(timeline.tones.on & np.isnan(equation.gains)).any(2)
    values = values * np.where(is_drive, cis(-turns)[..., None, None], 1)

    rounded = [np.rint(1e10 * values).view(float), np.rint(lengths / (100 * timeline.shortest + 1e-300))]
    by_piece = [part.swapaxes(0, 1).reshape(lengths.shape[1], -1) for part in rounded]
    keys = np.concatenate(by_piece, 1) + 0.0  # which makes −0 into 0
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys]), turns
