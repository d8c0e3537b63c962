"""Which pieces are waits: those whose generator is constant, in the solver's frame or in a carrier's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxboson.numerics import Array, cis, dot, join, namespace
from jaxboson.solver.equations.equation import Equation


class Constants(NamedTuple):
    """What the pulses add to the generator of each wait, in a frame that turns from time 0 on."""

    frame: Float[Array, "P pieces"]
    """Its frequency. A row of the state turns by that times its charge."""
    drives: Complex[Array, "P pieces slots"]
    flux: Float[Array, "P pieces fluxes"]

    @classmethod
    def of(cls, equation: Equation) -> "Constants":
        return equation.once("constants", lambda: _constants(equation))

    def diagonal(self, equation: Equation, piece: int) -> Inexact[np.ndarray, "P D"]:
        """Of this wait's generator, in GHz."""
        generator = equation.generator
        return generator.diagonal + self.flux[:, piece] @ generator.flux - self.frame[:, piece, None] * equation.charge

    def equal_in_size(self, among: Bool[np.ndarray, " pieces"]) -> list[Int[np.ndarray, " some"]]:
        """These pieces in groups, within which only the drives' phases differ by more than single precision shows."""
        sizes = join([self.frame[..., None], abs(self.drives), self.flux], 2).astype(np.float32)
        groups: dict[bytes, list[int]] = {}
        for piece in np.flatnonzero(among).tolist():
            groups.setdefault(sizes[:, piece].tobytes(), []).append(piece)
        return [np.array(pieces) for pieces in groups.values()]


def _constants(equation: Equation) -> Constants:
    timeline = equation.timeline
    middle = timeline.edges[:, :-1] + timeline.lengths / 2
    tones = timeline.values(np.array([0.5]))[:, :, 0] * cis(timeline.tones.carrier * middle[..., None])
    quadratures = join([tones.real, tones.imag], 2)

    def wired(wiring: Inexact[Array, "P operators 2 tones"]) -> Array:
        return dot(quadratures, wiring.reshape(*wiring.shape[:2], quadratures.shape[2]).swapaxes(1, 2))

    return Constants(carriers(equation), wired(equation.drives), wired(equation.fluxes))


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
        is_function = np.array([[[bool(signal.envelope.function) for signal in signals]]], bool)
        one_drive = (tones.on & (gains != 0)).sum(2, keepdims=True) <= 1
        nothing_turns = (no_carrier | ~tones.on).all(2, keepdims=True)
        still = still & (no_carrier | (gains == 1)) & ~is_function & (one_drive | nothing_turns)
    return (still | ~tones.on).all(2)
