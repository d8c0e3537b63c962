"""Pieces whose generator is periodic. By Floquet's theorem, powers of one period's propagator cross them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxboson.model.envelopes.signals import in_segment
from jaxboson.numerics import Array, cis, dot, frozen, join, namespace, numpy_rules, take
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps.costs import EVOLUTION_OPERATIONS, product_operations, step_operations
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.propagators import Blocks, Propagators, SteppedIdentity
from jaxboson.solver.steps.waits.constant import carriers

MOST_GROWTH = 2
"""Under a plan, a piece may come to hold so many times the periods that its grid was made for."""
_MOST_DRIFT = 1e-10
"""In turns over a whole piece, between two tones whose frequencies count as multiples of each other."""


class Periods(NamedTuple):
    """In a frame that turns each row by its charge, the generator of each piece repeats with some frequency."""

    frame: Float[Array, "P pieces"]
    frequency: Float[Array, "P pieces"]
    """It is 0 where the generator is constant, or does not repeat."""
    robust: Bool[Array, "P pieces"]
    """Whether it still would when the numbers change a little, as a derivative needs."""
    lengths: Float[Array, "P pieces"]

    @classmethod
    def of(cls, equation: Equation) -> "Periods":
        return equation.once("periods", lambda: _periods(equation))

    @property
    def period(self) -> Float[Array, "P pieces"]:
        """A piece that has none is its own."""
        xp = namespace(self.frequency, self.lengths)
        repeats = self.frequency > 0
        return xp.where(repeats, 1 / xp.where(repeats, self.frequency, 1), self.lengths)

    @property
    def whole(self) -> Float[Array, "P pieces"]:
        """How many periods fit into each piece."""
        cycles = frozen(self.lengths * self.frequency)
        return namespace(cycles).floor(cycles)

    @property
    def rest(self) -> Float[Array, "P pieces"]:
        """The time that is left after those. It is never quite 0, so that it is always gone through."""
        return self.lengths - self.whole * self.period + 1e-30

    def propagators(
        self,
        pieces: np.ndarray,
        charge: np.ndarray,
        of_period: Complex[Array, "P pieces D D"],
        of_rest: Complex[Array, "P pieces D D"],
        most: int,
        backward: bool,
    ) -> Complex[Array, "P pieces D D"]:
        """Across these pieces, of at most so many periods, from the propagators across their beginnings.

        If the frame turns by R in a period T, then U(nT + τ) = Rⁿ·U(τ)·(R†·U(T))ⁿ. The way back undoes each factor.
        """
        whole = take(self.whole, pieces)[..., None]
        turns = take(self.frame * self.period, pieces)[..., None] * charge
        once = cis(-turns)
        in_all = cis(-turns * whole)
        if backward:
            repeated = _power(of_period * once[..., None, :], whole[..., None], most)
            return dot(repeated, of_rest) * in_all.conj()[..., None, :]
        repeated = _power(once.conj()[..., None] * of_period, whole[..., None], most)
        return in_all[..., None] * dot(of_rest, repeated)


def _periods(equation: Equation) -> Periods:
    timeline = equation.timeline
    tones = timeline.tones
    signals = timeline.signals
    xp = namespace(timeline.edges, *tones)
    # A tone that follows others repeats when they do.
    leading = tones.on & np.array([not signal.follows for signal in signals], bool)
    has_one_gain = ~np.isnan(equation.gains)
    may_turn = (has_one_gain | ~tones.on).all(2)
    frame = carriers(equation) * may_turn
    of_carrier = abs(tones.carrier - np.nan_to_num(equation.gains) * frame[..., None]) * leading
    of_envelope = _envelope_frequencies(equation) * leading
    is_aperiodic = leading & (tones.bandwidth > 0) & (of_envelope == 0)

    frequencies = join([of_carrier, of_envelope], 2)
    lowest = xp.where(frequencies > 0, frequencies, np.inf).min(2, initial=np.inf)
    lowest = xp.where(lowest < np.inf, lowest, 0)
    harmonics = xp.rint(frozen(frequencies / xp.where(lowest > 0, lowest, 1)[..., None]))
    drift = abs(frequencies - harmonics * lowest[..., None]) * timeline.lengths[..., None]
    repeats = ~(is_aperiodic.any(2) | (drift > _MOST_DRIFT).any(2))

    has_carrier = leading & np.array([signal.carrier is not None for signal in signals], bool)
    sets_frame = may_turn & (leading & (equation.gains == 1)).any(2)
    is_function = leading & np.array([bool(signal.envelope.function) for signal in signals], bool)
    robust = (has_carrier.sum(2) == 1 + sets_frame) & ~is_function.any(2)
    return Periods(*xp.broadcast_arrays(frame, lowest * repeats, robust, timeline.lengths))


def _envelope_frequencies(equation: Equation) -> Float[Array, "P pieces tones"]:
    timeline = equation.timeline
    found = [timeline.tones.on[..., :0]]
    for k, signal in enumerate(timeline.signals):
        segment = timeline.segments[..., k, None]
        found.append(in_segment(signal.envelope.frequency, 0 * segment, segment))
    return join(found, 2)


def _power(matrices: Complex[Array, "... D D"], exponents: Float[Array, "... 1 1"], most: int) -> Array:
    """By repeated squaring."""
    xp = namespace(matrices, exponents)
    found = xp.where(exponents % 2 == 1, matrices, np.eye(matrices.shape[-1], dtype=matrices.dtype))
    for bit in range(1, most.bit_length()):
        matrices = dot(matrices, matrices)
        found = xp.where(exponents // 2**bit % 2 == 1, dot(matrices, found), found)
    return found


@numpy_rules()
def _across(
    equation: Equation, grid: Grid, backward: bool, of_period: Array, of_rest: Array
) -> Complex[Array, "P pieces D D"]:
    most = MOST_GROWTH * int(grid.periods.max())
    pieces = np.flatnonzero(grid.periods)
    return Periods.of(equation).propagators(pieces, equation.charge, of_period, of_rest, most, backward)


def crossing(equation: Equation, grid: Grid, layout: Layout, backward: bool, stepped: SteppedIdentity) -> Propagators:
    periods = Periods.of(equation)
    is_periodic = grid.periods > 0
    of_period, of_rest = (
        stepped(equation.timeline.replace(beginnings=lengths), grid.counts_in_a_period, np.flatnonzero(is_periodic))
        for lengths in (periods.period, periods.rest)
    )
    by_copy = [_across(equation, grid, backward, *pair) for pair in zip(of_period, of_rest, strict=True)]
    kind = np.cumsum(is_periodic) * is_periodic
    return Propagators.of(Blocks.of(equation.charge, driven=True), by_copy, kind, np.zeros((1, len(kind))), layout)


def operations(equation: Equation, points: int, periods: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, " pieces"]:
    """To cross each piece, of so many periods with so many steps in each."""
    rows = len(equation.charge)
    entries = points * rows**2
    stepping = 2 * steps * step_operations(equation, entries)
    each_product = product_operations(entries, rows)
    evolutions = 2 * EVOLUTION_OPERATIONS / max(int(np.count_nonzero(periods)), 1)  # all pieces share them
    return stepping + 2 * np.log2(2 * periods.clip(1)) * each_product + evolutions
