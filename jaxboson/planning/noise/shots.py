"""Noise as a batch: each shot is one more point, whose noise is one more pulse.

A process is a sum of its principal components over the run, each times a standard normal number z. A rule lists
the z of each shot, with a weight.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxboson.model import noise as spectra
from jaxboson.model.network import Shots
from jaxboson.model.noise import Noise
from jaxboson.model.points import repeated
from jaxboson.model.pulses.pulse import NOISE, Pulse
from jaxboson.numerics import Array, dot, frozen, join, namespace, spread
from jaxboson.solver.readings.probe import ADDITIVE, Outputs
from jaxboson.tasks.question import Problem
from jaxboson.trees import changed, recast

KNOTS = 4
"""Of the spline that a shot's noise is, in each cycle of the highest frequency."""

Changes: TypeAlias = dict[str, Array]
"""Of each additive output, by its name."""

_TASK_RANKS = {"target": 2, "frame": 1}
"""A task's numbers that may differ between points, with their axes at one point."""
_PULSE = Pulse("mode", "square", 1.0, 1.0, kind="detuning")


class Components(NamedTuple):
    """Of one process, below the frequency cycles/duration."""

    cycles: int
    breaks: np.ndarray
    """The frequencies at which the features of its spectrum need a panel to end."""
    vectors: Float[np.ndarray, "knots K"]
    variances: Float[np.ndarray, " K"]
    """The mean square of each over the run, at the point where it is largest."""

    @classmethod
    def of(cls, noise: Noise, duration: Float[np.ndarray, "P 1"], cycles: int, breaks: np.ndarray) -> "Components":
        waves = _waves(noise, duration, cycles, breaks)
        flat = waves.swapaxes(0, 1).reshape(waves.shape[1], -1)
        vectors = np.linalg.eigh(flat @ flat.T)[1][:, ::-1]
        variances = ((vectors.T @ waves) ** 2).sum(2) / len(vectors)
        return cls(cycles, breaks, vectors, variances.max(0))

    def shapes(self, noise: Noise, duration: Float[Array, "P 1"]) -> Float[Array, "P K knots"]:
        """What each z multiplies. Cholesky's factor keeps the covariance exact when the noise's numbers change."""
        waves = dot(self.vectors.T, _waves(noise, duration, self.cycles, self.breaks))
        xp = namespace(waves)
        covariance = dot(waves, waves.swapaxes(1, 2))
        info = np.finfo(covariance.dtype)
        identity = np.eye(covariance.shape[1])
        jitter = 100 * info.eps * frozen(covariance) + info.tiny**0.5  # a component may have no variance at all
        lower = xp.linalg.cholesky(covariance + identity * jitter)
        return dot(self.vectors, lower).swapaxes(1, 2)


def _waves(noise: Noise, duration: Float[Array, "P 1"], cycles: int, breaks: np.ndarray) -> Float[Array, "P knots 2J"]:
    """The spline's samples for the cosine and the sine of each line. A spline damps a wave by sinc⁴."""
    duration = namespace(duration).maximum(duration, 1e-9)
    f, variances = spectra.slow_lines(noise, duration, cycles, breaks)
    xp = namespace(f, variances, duration)
    knots = np.arange(1 if spectra.is_static(noise) else KNOTS * cycles + 3)
    turns = xp.minimum(f * duration / (KNOTS * cycles), 1 / KNOTS)[:, None]
    # The root has no derivative at 0, so it is not taken there.
    deviations = xp.where(variances > 0, xp.sqrt(xp.where(variances > 0, variances, 1)), 0)
    sizes = deviations[:, None] / xp.sinc(turns) ** 4
    angles = 2 * math.pi * turns * knots[:, None]
    return join([sizes * xp.cos(angles), sizes * xp.sin(angles)], 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    components: tuple[Components, ...]
    z: Float[np.ndarray, "S K"]
    weights: Float[np.ndarray, " S"]
    """Of each shot's difference from the run without noise."""
    headroom: float = 1.0

    @property
    def shots(self) -> int:
        return 1 + len(self.z)

    def samples(self, problem: Problem) -> list[Float[Array, "P S knots"]]:
        ends = np.cumsum([len(part.variances) for part in self.components])
        rows = zip(noise_of(problem), self.components, np.split(self.z, ends[:-1], 1), strict=True)
        return [dot(z, part.shapes(noise, problem.final_time())) for noise, part, z in rows]

    def batch(self, problem: Problem) -> Problem:
        return with_shots(problem, self.samples(problem))

    def mean(self, outputs: Outputs) -> Outputs:
        quiet, changes = differences(outputs, self.weights[None], self.shots)
        return with_changes(quiet, {key: change[0] for key, change in changes.items()})

    def covers(self, problem: Problem) -> Array:
        """Whether the noise has stayed about as weak as the rule was made for."""
        found = np.True_
        for noise, part in zip(noise_of(problem), self.components, strict=True):
            variance = (frozen(part.shapes(noise, problem.final_time())) ** 2).mean(2).sum(1)
            found = found & (variance <= 1.2 * self.headroom * part.variances.sum() + 1e-18).all()
        return found


def noise_of(problem: Problem) -> Sequence[Noise]:
    return getattr(problem.model, "noise", ())


def with_shots(problem: Problem, samples: Sequence[Float[Array, "P S knots"]]) -> Problem:
    """Each point without noise, and then with each of these shots of every process."""
    shots = 1 + samples[0].shape[1]
    duration = problem.final_time()[:, 0]
    network, points = repeated(changed(problem.model, noise=()), shots)  # type: ignore[arg-type]
    task = problem.task
    varying = {key: vars(task)[key] for key, rank in _TASK_RANKS.items() if np.ndim(getattr(task, key, 0)) > rank}
    points = max(points, len(duration), *map(len, samples), *map(len, varying.values()))
    duration = duration.repeat(shots) if len(duration) > 1 else duration[0]
    pulses = []
    for noise, own in zip(noise_of(problem), samples, strict=True):
        own = spread(join([0 * own[:, :1], own]), points).reshape(points * shots, -1)
        pulses.append(changed(_PULSE, mode=noise.mode, kind=noise.kind, shape=NOISE, duration=duration, samples=own))
    task = changed(task, **{key: spread(value, points).repeat(shots, 0) for key, value in varying.items()})
    return Problem(recast(Shots, network, pulses=(*network.pulses, *pulses), shots=shots), task, duration)


def with_changes(quiet: Outputs, changes: Changes) -> Outputs:
    return quiet._replace(**{key: getattr(quiet, key) + change for key, change in changes.items()})


def differences(outputs: Outputs, weights: Float[np.ndarray, "sums S"], shots: int) -> tuple[Outputs, Changes]:
    """The outputs without noise, and [sums, P, ...]: these weighted sums of what each shot changes."""

    def summed(rows: Array) -> Array:
        flat = rows.reshape(len(rows) // shots, shots, -1)
        found = dot(weights, flat[:, 1 : 1 + weights.shape[1]] - flat[:, :1])
        return found.swapaxes(0, 1).reshape(len(weights), len(flat), *rows.shape[1:])

    changes = {key: summed(rows) for key in ADDITIVE if (rows := getattr(outputs, key)) is not None}
    return jax.tree.map(lambda rows: rows[::shots], outputs), changes
