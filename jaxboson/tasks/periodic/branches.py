"""Follows a Floquet state as a drive grows, through the narrow crossings and along the wide ones.

One period's propagator U(x) is a Chebyshev series in the fraction x of the drive. A quasienergy is counted in turns for
each period, so that U has the eigenvalue exp(−2πi·turns).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.linalg only when it is used
from jaxtyping import Bool, Complex, Float
from numpy.polynomial import chebyshev

_LONGEST_STEP = 1 / 16
_SHORTEST_STEP = 1e-9
_MOST_STEPS = 5000
_LEAST_OVERLAP = 0.8
_CLEAR_OVERLAP = 0.6
_NEGLIGIBLE = 1 / 30
"""Of the resolution. Seen from a step away, a gap may be misjudged by much."""
_NEAR = 10
"""In resolutions. From so near, a gap is judged rightly."""
_DEGENERATE = 1e-11
_WIDEST = 0.25
"""Two states that trade places over more of the ramp than this are merely pushing each other apart."""


class Spectrum:
    """The Floquet states at one fraction."""

    def __init__(self, fraction: float, propagator: np.ndarray, derivative: np.ndarray) -> None:
        triangle, self.states = scipy.linalg.schur(propagator, check_finite=False)  # orthogonal even if degenerate
        self.fraction = fraction
        self.turns = -np.angle(triangle.diagonal()) / (2 * math.pi)
        pulls = self.states.conj().T @ derivative @ self.states
        self.pulls = 1j / (2 * math.pi) * np.exp(2j * math.pi * self.turns)[:, None] * pulls
        """The derivative of the Floquet Hamiltonian, whose diagonal has the slopes of the quasienergies."""

    def weights(self, vector: np.ndarray) -> Float[np.ndarray, " D"]:
        return abs(vector.conj() @ self.states) ** 2

    def projected(self, vector: np.ndarray, members: Bool[np.ndarray, " D"]) -> np.ndarray:
        states = self.states[:, members]
        found = states @ (vector @ states.conj())
        return found / np.linalg.norm(found)


class Ramp:
    def __init__(self, series: Complex[np.ndarray, "terms D D"]) -> None:
        self.series = series
        self._derivative = 2 * chebyshev.chebder(series)
        self.at = functools.cache(self._at)

    def _at(self, fraction: float) -> Spectrum:
        polynomials = np.cos(np.arange(len(self.series)) * math.acos(2 * fraction - 1))
        propagator = np.tensordot(polynomials, self.series, 1)
        return Spectrum(fraction, propagator, np.tensordot(polynomials[:-1], self._derivative, 1))


class Approaches(NamedTuple):
    """How one state meets each of the others, if the two were alone and their Hamiltonian linear in the fraction."""

    splitting: np.ndarray
    slope: np.ndarray
    """Of the splitting."""
    distance: np.ndarray
    """To where the splitting is least, in the fraction."""
    gap: np.ndarray
    width: np.ndarray
    """The distance from there at which the splitting is √2 times the gap."""

    @classmethod
    def of(cls, spectrum: Spectrum, index: int) -> "Approaches":
        splitting = _wrapped(spectrum.turns - spectrum.turns[index])
        slopes = spectrum.pulls.diagonal().real
        slope = slopes - slopes[index]
        coupling = 2 * abs(spectrum.pulls[index])
        coupling[index] = 0
        speed = np.hypot(slope, coupling).clip(1e-100)
        gap = abs(splitting) * coupling / speed
        return cls(splitting, slope, -splitting * slope / speed**2, gap, gap / speed)


class Place(NamedTuple):
    """The followed state at one fraction."""

    spectrum: Spectrum
    column: int
    """Its place among the states of the spectrum."""
    turns: float
    """Continuous along the ramp."""
    vector: np.ndarray
    """Within a narrow crossing, it is not an eigenstate but the state that passes straight through."""
    approaches: Approaches
    passing: Bool[np.ndarray, " D"]
    """The state itself, and those that it is just passing through."""

    @property
    def eigenstate(self) -> np.ndarray:
        return self.spectrum.projected(self.vector, abs(self.approaches.splitting) <= _DEGENERATE)

    @property
    def resolvent(self) -> np.ndarray:
        """(λ − U)⁻¹ among the other states, by which a change of U changes this one."""
        states = self.spectrum.states
        eigenvalues = np.exp(-2j * math.pi * self.spectrum.turns)
        apart = abs(self.approaches.splitting) > _DEGENERATE
        inverse = apart / np.where(apart, eigenvalues[self.column] - eigenvalues, 1)
        return (states * inverse) @ states.conj().T


class Crossing(NamedTuple):
    fraction: float
    gap: float
    partner: int
    """The bare state that the other has most of, when it is followed back to no drive."""


class Branch:
    """One state's way along the ramp."""

    def __init__(self, ramp: Ramp, vector: np.ndarray, turns: float, resolution: float, stops: np.ndarray) -> None:
        """It starts from the idle state of these turns, and stops at each of some rising fractions."""
        self.ramp = ramp
        self.resolution = resolution
        self.crossings: list[Crossing] = []
        self.lost_at = math.nan
        """The first fraction at which no one state continued it."""
        self.populations = abs(vector) ** 2
        """The most that each bare state had on the way."""
        self._steps = 0
        self._step = _LONGEST_STEP
        self._place = self._placed(ramp.at(0.0), vector, turns)
        self.stops = [self._advanced(float(stop)) for stop in stops]

    def _advanced(self, stop: float) -> Place:
        while (here := self._place).spectrum.fraction < stop:
            self._steps += 1
            start = here.spectrum.fraction
            gives_up = self._steps > _MOST_STEPS
            step = _LONGEST_STEP if gives_up else max(min(self._step, self._reach(here, 1)), _SHORTEST_STEP)
            there = self._stepped(here, min(start + step, stop))
            step = there.spectrum.fraction - start
            is_sure = self._continues(here, there) and step <= 1.3 * self._reach(there, -1)
            if not (is_sure or gives_up or step < 2 * _SHORTEST_STEP):
                self._step = step / 2
                continue

            if not is_sure or there.spectrum.weights(here.vector)[there.passing].sum() < _CLEAR_OVERLAP:
                self.lost_at = float(np.fmin(self.lost_at, start))
            else:
                self._note_crossings(here, there)
            self.populations = np.maximum(self.populations, abs(there.vector) ** 2)
            self._step = min(4 * self._step, _LONGEST_STEP)
            self._place = there
        return here

    def _stepped(self, here: Place, fraction: float) -> Place:
        slope = here.spectrum.pulls[here.column, here.column].real
        return self._placed(
            self.ramp.at(fraction), here.vector, here.turns + slope * (fraction - here.spectrum.fraction)
        )

    def _placed(self, spectrum: Spectrum, vector: np.ndarray, expected_turns: float) -> Place:
        index = int(spectrum.weights(vector).argmax())
        approaches = Approaches.of(spectrum, index)
        passing = (approaches.gap < self.resolution) & (abs(approaches.splitting) < _NEAR * self.resolution)
        turns = expected_turns + float(_wrapped(spectrum.turns[index] - expected_turns))
        return Place(spectrum, index, turns, spectrum.projected(vector, passing), approaches, passing)

    def _continues(self, here: Place, there: Place) -> bool:
        """Whether one is mostly the other, and the quasienergy has moved as its slopes say, and by no whole turn."""
        overlaps = (a.spectrum.weights(b.vector)[a.passing].sum() for a, b in ((here, there), (there, here)))
        slopes = [place.spectrum.pulls[place.column, place.column].real for place in (here, there)]
        bend = (slopes[1] - slopes[0]) * (there.spectrum.fraction - here.spectrum.fraction)
        return max(overlaps) >= _LEAST_OVERLAP and abs(bend) < 0.25

    def _reach(self, place: Place, direction: int) -> float:
        """How far a step may go: up to a wide crossing and then slowly through it, and right to a doubtful one."""
        approaches = place.approaches
        distance = direction * approaches.distance
        is_wide = approaches.gap >= self.resolution
        reach = np.where(is_wide, np.maximum(distance - approaches.width, approaches.width / 2), distance)
        matters = (distance > 0) & (approaches.gap >= _NEGLIGIBLE * self.resolution) & ~place.passing
        # A state that moves away comes back from the other side after a whole turn.
        fastest = abs(approaches.slope[approaches.gap >= _NEGLIGIBLE * self.resolution]).max(initial=1e-100)
        return min(float(reach[matters].min(initial=np.inf)), 0.25 / fastest)

    def _note_crossings(self, here: Place, there: Place) -> None:
        """Those wide ones whose least splitting lies within this step."""
        step = there.spectrum.fraction - here.spectrum.fraction
        before = here.approaches
        after = there.approaches
        ahead = (before.distance > 0) & (before.distance < 2 * step + before.width)
        for other in np.flatnonzero(ahead & (before.gap >= self.resolution / 2) & (before.width < 2 * _WIDEST)):
            partner = here.spectrum.states[:, other]
            later = there.spectrum.weights(partner).argmax()
            if after.distance[later] <= 0 < before.splitting[other] * after.splitting[later]:
                self._note_crossing(here, partner, step, (before.distance[other], after.distance[later]))

    def _note_crossing(self, here: Place, partner: np.ndarray, step: float, distances: tuple[float, float]) -> None:
        """Its centre is where the distance to it is 0, which the rule of false position finds."""
        ends = here.spectrum.fraction + np.array([0, step])
        sizes = abs(np.array(distances))
        for _ in range(3):
            fraction = min(float(ends @ sizes[::-1] / sizes.sum()), 1.0)
            spectrum = self.ramp.at(fraction)
            own, other = (int(spectrum.weights(vector).argmax()) for vector in (here.vector, partner))
            found = Approaches.of(spectrum, own)
            side = int(found.distance[other] <= 0)
            ends[side] = fraction
            sizes[side] = abs(found.distance[other])
        if found.gap[other] >= self.resolution and found.width[other] < _WIDEST:
            self.crossings.append(Crossing(fraction, found.gap[other], self._origin(partner, here.spectrum.fraction)))

    def _origin(self, vector: np.ndarray, fraction: float) -> int:
        for count in range(math.ceil(2 * fraction / _LONGEST_STEP - 0.5) - 1, -1, -1):
            spectrum = self.ramp.at(count * _LONGEST_STEP / 2)
            vector = spectrum.states[:, spectrum.weights(vector).argmax()]
        return int(abs(vector).argmax())


def _wrapped(turns: np.ndarray) -> np.ndarray:
    return turns - np.rint(turns)
