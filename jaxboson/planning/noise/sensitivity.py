"""Which frequencies of a noise matter: bounds from its spectrum, and trial shots of those that are left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxboson.model import noise as spectra
from jaxboson.model.modes import circuit
from jaxboson.model.network import Network
from jaxboson.model.noise import Noise
from jaxboson.planning.noise.shots import KNOTS
from jaxboson.tasks.question import Problem

MOST_CYCLES = 4096
"""Of noise within a run. What faster noise does is only bounded."""
TRIALS = 7
_FAST_PANELS = 16


class PhaseScales(NamedTuple):
    """The most radians by which a constant unit of noise turns the state: in proportion to it, and to its square."""

    linear: float
    quadratic: float


def phase_scales(problem: Problem, noise: Noise, tolerance: float) -> PhaseScales:
    network = cast(Network, problem.model)
    levels = max(problem.question.needs(network, tolerance).levels.get(noise.mode, 0), 2)
    levels = min(levels, (network.levels[noise.mode] or levels + 1) - 1)
    time = _memory(network, tolerance) if problem.question.timeless else float(problem.final_time().max())
    phase = 2 * math.pi * levels * time
    if noise.kind == "detuning":
        return PhaseScales(phase, 0.0)
    mode = network[noise.mode]
    if mode.el is not None:  # the lines of two wells bend most where they avoid each other
        slope = np.max(circuit.steepest(mode))
        return PhaseScales(phase * slope, phase * slope**2 / np.min(mode.frequency) / 2)
    pulses = (p for p in network.pulses if (p.kind, p.mode) == ("flux", noise.mode))
    reach = max((np.max(np.abs(pulse.amplitude * getattr(pulse, "gain", 1.0))) for pulse in pulses), default=0)
    fluxes = (reach + 1e-3) * np.linspace(-1, 1, 65)
    # The plasma frequency √(8·E_J·E_C) is near enough for a bound.
    frequency = np.reshape(mode.ec, (-1, 1)) * 8**0.5 * circuit.depth(mode, fluxes[None]) ** 2
    slope, curvature = (abs(np.diff(frequency, k)).max() / (fluxes[1] - fluxes[0]) ** k for k in (1, 2))
    return PhaseScales(phase * slope, phase * curvature / 2)


def _memory(network: Network, tolerance: float) -> float:
    """The time over which a steady state has gathered its phase: until the longest coherence has died away."""
    times = (2 * mode.t1 if mode.t2 is None else mode.t2 for mode in network.modes if mode.t1 is not None)
    return max(math.log(1 / tolerance) / 2, 1) * float(max(map(np.max, times), default=1.0))


def cycles_in_band(noise: Noise, duration: np.ndarray) -> float:
    return 0.0 if spectra.is_static(noise) else float((spectra.band_of(noise)[1] * duration).max())


def fast_shots(
    noise: Noise, duration: Float[np.ndarray, "P 1"], cycles: int, breaks: np.ndarray, seed: Sequence[int] | int
) -> Float[np.ndarray, "P S n"]:
    """Opposite pairs of shots of noise above cycles/duration: waves of random phase, with a period of two runs."""
    top = min(math.ceil(cycles_in_band(noise, duration)), MOST_CYCLES)
    if top <= cycles:
        return np.zeros((1, 2 * TRIALS, 1))
    k = np.arange(2 * top + 1)
    period = 2 * duration.clip(1e-9)
    f, variances = spectra.lines(noise, k[2 * cycles :] / period, breaks)
    # Each line is shared between the two waves beside it, since one of them may just cancel over the run.
    below, share = np.divmod((f * period).clip(max=2 * top), 1)
    by_wave = np.zeros((len(variances), len(k) + 1))
    points = np.arange(len(variances))[:, None]
    np.add.at(by_wave, (points, below.astype(int)), variances * (1 - share))
    np.add.at(by_wave, (points, below.astype(int) + 1), variances * share)
    sizes = np.sqrt(2 * by_wave[:, :-1])
    phases = np.exp(2j * math.pi * np.random.default_rng(seed).random((TRIALS, len(k))))
    length = 2 * KNOTS * top
    spectrum = sizes[:, None] * phases / np.sinc(k / length) ** 4  # a spline damps a wave by that factor
    found = np.fft.irfft(spectrum, length)[..., : KNOTS * top + 3] * length / 2
    return np.concatenate([found, -found], 1)


def beyond_trials(problem: Problem, noise: Noise, breaks: np.ndarray, phase: float) -> float:
    """A bound on what noise too fast for those shots does. It averages out, except while states are being turned."""
    network = cast(Network, problem.model)
    duration = float(problem.final_time().max())
    if cycles_in_band(noise, problem.final_time()) <= MOST_CYCLES:
        return 0.0
    low, high = spectra.band_of(noise)
    edges = np.geomspace(max(MOST_CYCLES / duration, low.min()), high.max(), _FAST_PANELS + 1)
    f, variances = spectra.lines(noise, edges[None], breaks)
    density = spectra.density(noise, f) * (variances > 0)
    busy = duration if network.couplings else min(sum(np.max(pulse.duration) for pulse in network.pulses), duration)
    variance = variances.sum(1).max()
    idling = (variances / (math.pi * f) ** 2).sum(1).max()
    turning = min(density.max() * busy / 2, variance * busy**2)  # on resonance with a pulse, or else as if static
    return float((phase / duration) ** 2 / 2 * (turning + idling))
