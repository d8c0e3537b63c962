"""R without bias, from quantum-jump trajectories.

The trajectory with no jump is exact. The others are stratified over the first jump's channel and time, two to a
stratum, so the error scales with the probability of a jump and each pair measures its variance.
"""

import dataclasses
import math
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxboson.errors import InputError
from jaxboson.numerics import Array, dot, join, namespace, pick, repeat, spread, squared, take
from jaxboson.solver.device.layout import COMPILING, Backend
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.loss.lowered import Lowered, evolve_probe, norm, projections
from jaxboson.solver.loss.quantum_jumps import EachTrajectory, Jumping, JumpOperators
from jaxboson.solver.loss.treatment import COPIES, Evidence, Losses, Outlook, Solution, Treatment, after_a_jump
from jaxboson.solver.readings.interfaces import Integrand, Reader
from jaxboson.solver.readings.occupancy import Occupancy
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.readings.readers import read_once
from jaxboson.solver.steps.costs import entry_operations
from jaxboson.solver.steps.evolution import Evolved
from jaxboson.solver.steps.grid import Grid

MAX_SAMPLES = 2**22
_DEVIATIONS = 3
"""The error of an estimate counts as so many standard errors."""
_FIRST_SAMPLES = 32, 4096
"""The fewest and the most in a first draw, which shows their variance."""
_CHUNKS = 16, 32, 256, 2048
"""The sizes are few, so that more samples seldom need another program."""


@dataclasses.dataclass(frozen=True)
class Trajectories(Treatment):
    name = "sampled"
    description = "state vectors, with random jumps"
    doubles = False
    integrates = True
    differentiable = False
    overhead = COMPILING / 2
    remedy = "loosen tolerance, since the trajectories grow as its inverse square, or lower levels or max_excitations"

    samples: int = 16
    seed: int = 0
    likely: int = dataclasses.field(default=0, compare=False)
    """How many it will probably take in the end, which is what it costs."""

    @classmethod
    def of(cls, samples: float, seed: int, likely: float = 0) -> Self:
        """With at least so many, in whole chunks."""
        chunk = _chunk(samples)
        return cls(samples=chunk * math.ceil(samples / chunk), seed=seed, likely=int(min(likely, 2.0**60)))

    def facing(self, probe: Probe) -> Probe:
        return probe

    def evolve(self, lowered: Lowered, grid: Grid, backend: Backend) -> list[Solution]:
        probe = lowered.probe
        columns = np.arange(probe.count)
        kets = probe.kets(columns)
        reader = probe.ket_reader(columns[:: probe.members] // probe.members)

        def evolve(y: Array, readers: tuple[Reader, ...], integrand: Integrand) -> Evolved:
            arguments = lowered.damped, probe, grid, backend, y, probe.kick
            return evolve_probe(*arguments, readers=readers, integrand=integrand, nodes="quadrature")[0]

        # The kets are read as `NoJump` reads them, so that its program serves.
        exact = evolve(kets, (reader,) if probe.separable else (), Occupancy(False))
        if probe.separable:
            no_jump = probe.collect(exact.readings[0])
        else:
            no_jump = probe.collect(read_once(reader, exact.final, backend))
        no_jump_values = probe.finish(no_jump).values

        # These may be too large. A trajectory then never meets its threshold, and adds nothing.
        probabilities = dot(lowered.channels.bounds(), exact.totals[:, : kets.shape[1], None])[..., 0]
        rounds = -(-self.samples // self.chunk)
        channels, thresholds = _strata(probabilities, rounds * self.chunk, self.seed)
        weight = probabilities.sum(1) / (rounds * self.chunk)
        operators = JumpOperators.of(lowered.channels)
        marks = lowered.timeline.marks if probe.series else np.full((1, 1), np.inf)

        def add_round(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            own = index * self.chunk + np.arange(self.chunk)
            key = namespace(index).stack([self.seed, index])
            jumping = Jumping(operators, take(channels, own), take(thresholds, own), key, probe.count)
            start = namespace(kets).tile(spread(kets, len(weight)), (1, 1, self.chunk))
            evolved = evolve(start, (EachTrajectory(reader, self.chunk, probe.count),), jumping)

            has_jumped = evolved.totals.piece.T[..., None] < marks[None]
            by_trajectory = evolved.readings[0].transpose(2, 0, 1, 3)
            shares = probe.collect(by_trajectory * (has_jumped * weight[:, None])[..., None])
            # The two of a stratum differ by about as much as their sum does from its mean.
            varied = (no_jump + shares[::2] - shares[1::2]).reshape(-1, *no_jump.shape[1:])
            deviations = probe.finish(varied).values.reshape(-1, *no_jump_values.shape) - no_jump_values
            reading, variance = sums
            return reading + shares.sum(0), variance + squared(deviations).sum(0)

        reading, variance = repeat(add_round, rounds, (no_jump, 0 * no_jump_values.real), backend.traced)
        projected = projections(exact.final, columns) / norm(kets)
        return [Solution(probe.finish(reading), projected, correction=variance**0.5)]

    def error(self, losses: Losses, evidence: Evidence) -> Array:
        """The noise, and what an event could add that should have come twice and was missed."""
        return np.hypot(_DEVIATIONS * evidence.correction, 2 * losses.effect / self.samples)

    def residual_step_error(self, outlook: Outlook, grid: Grid) -> float:
        """Jumps after the first fall on nodes, which has the trapezoid's error of h²/12."""
        scales = outlook.scales
        losses = outlook.losses
        h = scales.length / grid.counts.clip(1)
        mean_shift = (h * np.minimum(scales.strength * h, 1) / 12 * scales.length).sum(1) / scales.duration
        splitting = losses.effect * (1 + losses.second) * losses.second * mean_shift / scales.duration
        return float((after_a_jump(outlook, grid) + splitting).max())

    def prepared(self, outlook: Outlook) -> Self:
        """Strata remove most of the first jump's variance, but not the second's."""
        losses = outlook.losses
        fewest = max(2.1 * losses.effect.max() / outlook.allowed, _FIRST_SAMPLES[0])
        deviation = (losses.effect * np.sqrt(losses.second.clip(0, 1))).max()
        likely = max(fewest, (deviation / outlook.allowed) ** 2)
        return self.of(min(fewest, _FIRST_SAMPLES[1]), outlook.seed, likely)

    def sufficient(self, error: float, allowed: float, earlier: tuple[Self, float] | None) -> Self:
        """Earlier draws are not reused, so it draws enough to be done. Among a few, strata beat the rule of 1/√N."""
        power = 1.5 if self.samples < 1000 else 2
        return self.of(1.3 * self.samples * (error / allowed) ** power, self.seed)

    def towards(self, sufficient: Self, sizes: Sizes, probe: Probe) -> Self:
        if sufficient.samples > MAX_SAMPLES:
            raise InputError(
                f"the sampled residual needs about {sufficient.samples:.0e} histories of {sizes.states:,} states, past "
                f"the limit of {MAX_SAMPLES:,}. Loosen tolerance, or lower levels or max_excitations until "
                "residual = 'full' fits"
            )
        return self.of(np.clip(sufficient.samples, 2 * self.samples, 32 * self.samples), self.seed)

    def operations(self, sizes: Sizes, probe: Probe) -> float:
        trajectories = 1 + max(self.samples, self.likely)
        return sizes.states * probe.count * trajectories * entry_operations(sizes.slots + 8)

    def memory(self, sizes: Sizes, probe: Probe) -> float:
        readings = 4 * max(probe.marks.shape[1], 1) * probe.readings
        each = sizes.states * probe.count * (COPIES + 2) + readings
        return self.chunk * each + 2 * sizes.states * sizes.channels

    def rounds(self, probe: Probe) -> int:
        return 1 + -(-self.samples // self.chunk)

    def chunks(self, sizes: Sizes, probe: Probe, vectors: int) -> list[Self]:
        most = min(max(vectors // probe.count, 2), _chunk(self.samples))
        return [dataclasses.replace(self, chunk=2**power) for power in range(most.bit_length() - 1, 0, -1)]


def _chunk(samples: float) -> int:
    return max(size for size in _CHUNKS if size <= max(samples, _CHUNKS[0]))


def _strata(probabilities: Float[Array, "P C"], count: int, seed: int) -> tuple[Int[Array, "P N"], Float[Array, "P N"]]:
    """Each trajectory's first channel, and the probability that flows into that channel before it jumps."""
    ends = probabilities.cumsum(1)
    stratum = np.arange(count) // 2
    place = ends[:, -1:] * (stratum + np.random.default_rng(seed).random(count)) / (count // 2)
    channel = (ends[:, None, :-1] <= place[..., None]).sum(2)
    starts = join([np.zeros((1, 1)), ends])
    return channel, place - pick(starts, channel)
