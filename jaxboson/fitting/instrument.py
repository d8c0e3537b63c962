"""What lies between an observable and its measured values: a gain, an offset and a cable's delay."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

_DELAYS_IN_A_TURN = 8
"""So many are tried for each turn of the phase across the carriers."""
_MOST_TURNS = 512


class Curve(NamedTuple):
    """The real or the imaginary part of one observable of one experiment."""

    job: int
    label: str
    read: np.ndarray
    """The rows that have it."""
    values: np.ndarray
    sigma: np.ndarray | None
    detunings: np.ndarray
    """Of the carrier at each from the middle one, where a cable's delay is fitted, and otherwise 0."""

    @property
    def observable(self) -> str:
        return self.label.removeprefix("Im ")

    @property
    def unit(self) -> complex:
        """The direction in the complex plane that it measures."""
        return 1 if self.label == self.observable else 1j


class Instrument(NamedTuple):
    """It measures one observable as (gain·value + offset)·exp(2πi·detuning·delay).

    Its numbers are none, or the gain and the offset, or for complex data their real parts and then their imaginary
    parts, and then perhaps the delay.
    """

    curves: tuple[Curve, ...]
    is_scaled: bool
    has_a_delay: bool

    @property
    def size(self) -> int:
        return 2 * len(self.curves) * self.is_scaled + self.has_a_delay

    def gain_and_offset(self, numbers: np.ndarray) -> tuple[complex, complex]:
        if not self.is_scaled:
            return 1.0, 0.0
        if len(self.curves) == 1:
            return float(numbers[0]), float(numbers[1]) * self.curves[0].unit
        return complex(numbers[0], numbers[2]), complex(numbers[1], numbers[3])

    def measured(
        self, curve: Curve, numbers: np.ndarray, table: Complex[np.ndarray, "rows 1+parameters"]
    ) -> tuple[Float[np.ndarray, "rows 1+parameters"], Float[np.ndarray, "rows numbers"]]:
        """From the observable and its derivatives, the same of the curve. Also its derivatives by the numbers."""
        gain, offset = self.gain_and_offset(numbers)
        delay = numbers[-1] if self.has_a_delay else 0.0
        scaled = gain * table
        scaled[:, 0] += offset
        turned = scaled * self._turn(curve, delay)[:, None]
        by_delay = 2j * math.pi * curve.detunings[:, None] * turned[:, :1]
        by_numbers = np.concatenate([self._columns(curve, table[:, 0], delay), by_delay.real], 1)
        return turned.real, by_numbers[:, : self.size]

    def best(
        self, predicted: Sequence[Complex[np.ndarray, "M rows"]], sigmas: Sequence[np.ndarray | float]
    ) -> tuple[Float[np.ndarray, "M numbers"], Float[np.ndarray, " M"]]:
        """The numbers that fit its curves best to each of these predictions, and the sum of squares then."""
        own = list(zip(self.curves, predicted, sigmas, strict=True))
        wanted = np.concatenate([curve.values / sigma for curve, _, sigma in own])
        count = len(predicted[0])
        numbers = np.zeros((count, self.size))
        least = np.full(count, np.inf)
        for delay in self._likely_delays():
            columns = np.concatenate([self._columns(c, v, delay) / np.reshape(s, (-1, 1)) for c, v, s in own], 1)
            is_finite = np.isfinite(columns).all((1, 2))
            columns = np.where(is_finite[:, None, None], columns, 0)
            if self.is_scaled:
                norms = np.linalg.norm(columns, axis=1).clip(1e-300)
                linear = np.linalg.pinv(columns / norms[:, None], 1e-6) @ wanted / norms
            else:
                linear = np.tile([1.0, 0.0] + [0.0, 0.0] * (len(self.curves) - 1), (count, 1))
            squares = (((columns * linear[:, None]).sum(2) - wanted) ** 2).sum(1)
            better = is_finite & (squares < least)
            least[better] = squares[better]
            numbers[better] = np.append(linear, np.full((count, 1), delay), 1)[better, : self.size]
        return numbers, least

    def _turn(self, curve: Curve, delay: float) -> np.ndarray:
        """The real part of a value times this is what the curve measures."""
        return np.exp(2j * math.pi * curve.detunings * delay) / curve.unit

    def _columns(self, curve: Curve, values: Complex[np.ndarray, "... rows"], delay: float) -> np.ndarray:
        """What the parts of the gain and of the offset each multiply."""
        ones = np.ones_like(values)
        terms = [values, curve.unit * ones] if len(self.curves) == 1 else [values, ones, 1j * values, 1j * ones]
        return (np.stack(terms, -1) * self._turn(curve, delay)[:, None]).real

    def _likely_delays(self) -> np.ndarray:
        """Near that at which the data's Fourier transform peaks, which is when the first signal arrives."""
        if not self.has_a_delay:
            return np.zeros(1)
        detunings = np.concatenate([curve.detunings for curve in self.curves])
        values = np.concatenate([curve.unit * curve.values for curve in self.curves])
        spacing = 1 / np.ptp(detunings) / _DELAYS_IN_A_TURN
        count = _DELAYS_IN_A_TURN * min(len(np.unique(detunings)) - 1, _MOST_TURNS) // 2
        delays = spacing * np.arange(-count, count)
        heights = [abs(np.exp(-2j * math.pi * detunings * delay) @ values) for delay in delays]
        return delays[np.argmax(heights)] + spacing * np.arange(-2 * _DELAYS_IN_A_TURN, 2 * _DELAYS_IN_A_TURN + 1)
