"""The error of leaving out a noise's fast part, and its weakest components."""

import math

import numpy as np

from jaxboson.planning.loop import ErrorSource
from jaxboson.planning.noise import sensitivity
from jaxboson.planning.noise.batches import Batches
from jaxboson.planning.noise.features import features_of
from jaxboson.planning.noise.shots import Components, noise_of

_FIRST_CYCLES = 8
_MOST_CYCLES = 512


class Bandwidth(ErrorSource):
    """Each process is kept up to so many cycles in the run. Trial shots of the rest show what that leaves out."""

    def __init__(self, batches: Batches, target: float) -> None:
        request = batches.request
        self.batches = batches
        self.target = target
        self.noise = noise_of(request.problem)
        self.duration = request.problem.final_time()
        self.in_band = [sensitivity.cycles_in_band(noise, self.duration) for noise in self.noise]
        self.phases = [sensitivity.phase_scales(request.problem, noise, request.tolerance) for noise in self.noise]
        self.features = list(map(features_of, self.noise))
        self.too_fast_to_try = sum(
            sensitivity.beyond_trials(request.problem, noise, features.breaks, phase.linear)
            for noise, features, phase in zip(self.noise, self.features, self.phases, strict=True)
        )
        self._try(_FIRST_CYCLES)

    def error(self) -> float:
        return self._error

    def allowed(self) -> float:
        return self.target / 3

    def tighten(self) -> bool:
        if self.most == _MOST_CYCLES:
            return False
        # What is left out of a phase falls as the square of the frequency.
        factor = int(np.clip(math.ceil((self.error() / self.allowed()) ** 0.5), 2, 4))
        self._try(min(self.most * factor, _MOST_CYCLES))
        return True

    def _try(self, most: int) -> None:
        self.most = most
        self._error = 0.0
        if most < max(self.in_band):
            seed = self.batches.request.settings.seed
            shots = [
                sensitivity.fast_shots(noise, self.duration, most, features.breaks, [seed, k])
                for k, (noise, features) in enumerate(zip(self.noise, self.features, strict=True))
            ]
            count = 2 * sensitivity.TRIALS
            changes = self.batches.changes(shots, np.full((1, count), 1 / count))
            self._error = 2 * self.batches.size(changes["values"][0])

    def cycles(self) -> list[int]:
        """For each process."""
        whole = [max(math.ceil(cycles * self.batches.request.headroom), 1) for cycles in self.in_band]
        if self.most >= max(self.in_band):
            return whole
        return [min(cycles, self.most) for cycles in whole]

    def components(self) -> tuple[tuple[Components, ...], float]:
        """Without those that are too weak to matter whatever the pulses. Also the error of all that is left out."""
        kept = []
        error = self.error() + self.too_fast_to_try
        for noise, cycles, features, phase in zip(self.noise, self.cycles(), self.features, self.phases, strict=True):
            every = Components.of(noise, self.duration, cycles, features.breaks)
            from_each_on = np.cumsum(every.variances[::-1])[::-1] * (phase.linear**2 / 2 + phase.quadratic)
            count = max(np.count_nonzero(from_each_on > self.target / 20 / len(self.noise)), 1)
            kept.append(every._replace(vectors=every.vectors[:, :count], variances=every.variances[:count]))
            error += from_each_on[count:].max(initial=0)
        return tuple(kept), float(error)
