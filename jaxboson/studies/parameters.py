"""Maps the optimiser's free real numbers to physical ones, which stay within their limits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.model.paths import key_of, unit_of
from jaxboson.model.system import Model
from jaxboson.numerics import Array, namespace
from jaxboson.studies import paths
from jaxboson.tasks.question import Problem

_UNKNOWN_SCALE = 0.01
_INSIDE = 0.999
"""A start right on a limit would have no slope."""


class Parameter(NamedTuple):
    """value = centre + radius·sin(stiffness·u) if it has limits, else centre + radius·u.

    The scale makes a unit step in any u turn the state by about a radian, so that one optimiser
    suits amplitudes, times and samples at once.
    """

    path: str
    start: np.ndarray
    """The u of the given value. Complex samples have a trailing axis of 2."""
    centre: float
    radius: float
    stiffness: float | None
    planar: bool = False

    def value(self, u: Array) -> Array:
        xp = namespace(u)
        if self.stiffness is None:
            return self.centre + self.radius * (u[..., 0] + 1j * u[..., 1] if self.planar else u)
        if not self.planar:
            return self.centre + self.radius * xp.sin(self.stiffness * u)
        u = self.stiffness * u
        length = xp.sqrt((u**2).sum(-1) + 1e-30)
        # The last factor keeps rounding from putting a magnitude above the limit.
        return (u[..., 0] + 1j * u[..., 1]) * xp.sinc(length / math.pi) * self.radius * (1 - 1e-12)


def parameters(problem: Problem, names: Sequence[str], bounds: Mapping[str, Any]) -> list[Parameter]:
    return [_parameter(problem, path, bounds.get(path)) for path in names]


def flat_start(free: Sequence[Parameter]) -> np.ndarray:
    return np.concatenate([parameter.start.ravel() for parameter in free])


def physical(free: Sequence[Parameter], u: Array, problem: Problem) -> dict[str, Array]:
    """Each path's value for these [..., size] flat vectors."""
    xp = namespace(u)
    parts = xp.split(u, np.cumsum([parameter.start.size for parameter in free])[:-1], -1)
    values = {
        p.path: p.value(part.reshape((*u.shape[:-1], *p.start.shape))) for p, part in zip(free, parts, strict=True)
    }
    for path in (path for path in values if key_of(path) == "rise"):
        duration = path.partition(".")[0] + ".duration"
        values[path] = xp.minimum(
            values[path], (values[duration] if duration in values else paths.value_at(problem, duration)) / 2
        )
    return values


def _parameter(problem: Problem, path: str, bounds: Any) -> Parameter:
    value = paths.value_at(problem, path)
    key = key_of(path)
    duration = problem.final_time().item()
    if key == "crosstalk" and np.iscomplexobj(value):
        if bounds is not None:
            raise InputError(f"{path} is complex, so it takes no bounds; leave them out")
        return Parameter(path, np.zeros(2), value, _UNKNOWN_SCALE, None, planar=True)
    if key == "band":
        raise InputError(f"{path} cannot be tuned or fitted; use the noise's static or pink instead")
    if not key or key == "energies":
        return _named(path, value, bounds, 1 / (2 * math.pi * duration) if key else None, is_rate(problem.model, path))
    part = None if path == "duration" else problem.model[path.partition(".")[0]]
    if key == "samples":
        return _samples(path, part, bounds)
    unit = unit_of(path, problem.model)
    scale = scale_of(problem, path)
    low, high = _natural_limits(key, value, part, duration)
    if bounds is not None:
        if not bounds[0] <= value <= bounds[1]:
            raise InputError(f"{path} starts at {value:g} {unit}, outside its bounds; change one or the other")
        low = max(bounds[0], low if low < value else value)
        high = bounds[1] if key != "rise" else min(bounds[1], high)
    return _between(path, value, scale, low, high)


def scale_of(problem: Problem, path: str) -> float:
    """The change of one number that turns the state by about a radian, or else a sixth of its size."""
    value = float(np.max(abs(paths.value_at(problem, path))))
    key = key_of(path)
    duration = float(problem.final_time().max())
    radian = 1 / (2 * math.pi * (duration or 1))
    if key in ("", "static", "pink"):
        return value / 6 or (radian / 6 if key else _UNKNOWN_SCALE)
    # A circuit's frequency moves by some GHz per flux quantum, and by a tenth of EJ's change or ten times EC's.
    scales = {"phase": 1.0, "drag": 1.0, "ej": 10 * radian, "ec": radian / 10, "height": 0.02, "crosstalk": 0.02}
    by_unit = {"GHz": radian, "": radian / 4}.get(unit_of(path, problem.model))
    return scales.get(key, by_unit or (value or duration) / 6)


def is_rate(model: Model, path: str) -> bool:
    return any(isinstance(rate, str) and rate == path for rate, _ in getattr(model, "jumps", ()))


def _named(path: str, value: Any, bounds: Any, scale: float | None, rate: bool) -> Parameter:
    """A number whose meaning only its user knows, so its own size sets the scale."""
    value = np.asarray(checks.real(value, f"{path}, to be tuned,"))
    low, high = bounds if bounds is not None else (0.0, 4 * value.max() or 1.0) if rate else (-math.inf, math.inf)
    if not np.all((low <= value) & (value <= high)):
        raise InputError(f"{path} starts outside its bounds; change one or the other")
    return _between(path, value, scale or abs(value).max() / 6 or min((high - low) / 6, _UNKNOWN_SCALE), low, high)


def _between(path: str, value: Any, scale: float, low: float, high: float) -> Parameter:
    if math.isinf(high - low):
        return Parameter(path, np.zeros(np.shape(value)), value, scale, None)
    centre = (low + high) / 2
    radius = (high - low) / 2
    stiffness = min(scale / radius, 1.0)
    start = np.arcsin(np.clip((value - centre) / radius, -_INSIDE, _INSIDE)) / stiffness
    return Parameter(path, start, centre, radius, stiffness)


def _natural_limits(key: str, value: float, part: Any, duration: float) -> tuple[float, float]:
    """Times must stay positive, and a flattop must hold its own rise and fall."""
    if key in ("start", "delay"):
        return 0.0, value + duration
    if key == "rise":
        return value / 100, part.duration / 2
    if key in ("duration", "sigma", "t1", "t2", "temperature", "time"):
        rise = getattr(part, "rise", None) if key == "duration" else None
        return max(value / 100, 2 * (rise or 0)), 4 * value or 1.0
    if key in ("static", "pink"):
        return 0.0, 4 * value or 1 / duration
    return (-1.0, 1.0) if key == "asymmetry" else (-math.inf, math.inf)


def _samples(path: str, pulse: Any, bounds: Any) -> Parameter:
    low, high = (-1.0, 1.0) if bounds is None else (max(bounds[0], -1.0), min(bounds[1], 1.0))
    planar = pulse.kind == "drive"
    if planar and low != -high:
        raise InputError(f"{path}: a drive's samples are complex, so their bounds are a magnitude, as in [-0.5, 0.5]")
    centre = (low + high) / 2
    radius = (high - low) / 2
    reach = (
        2
        * math.pi
        * abs(pulse.amplitude)
        * (4 if pulse.kind == "flux" else 1)
        * radius
        * pulse.duration
        / math.sqrt(len(pulse.samples))
    )
    stiffness = 1 / max(reach, 1.0)
    scaled = (pulse.samples - centre) / radius
    u = np.sign(scaled) * np.arcsin(np.minimum(np.abs(scaled), _INSIDE)) / stiffness
    return Parameter(path, np.stack([u.real, u.imag], -1) if planar else u, centre, radius, stiffness, planar)
