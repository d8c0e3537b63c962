"""Which pieces are waits: those whose generator is constant, in the solver's frame or in a carrier's."""

import numpy as np
from jaxtyping import Bool, Float

from jaxboson.numerics import Array, namespace
from jaxboson.solver.equations.equation import Equation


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
