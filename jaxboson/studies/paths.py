"""Reads and sets a problem's numbers by their paths."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.envelopes.functions import PerPoint
from jaxboson.model.inputs import checks
from jaxboson.model.network import Network
from jaxboson.model.paths import key_of
from jaxboson.model.system import Model, has_units
from jaxboson.tasks.idle.idle_spectrum import with_dressed_carriers
from jaxboson.tasks.question import Problem
from jaxboson.trees import Number


def listed(given: Any, purpose: str) -> tuple[str, ...]:
    """One path or several, to tune or to fit."""
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"parameters must list at least one path to {purpose}")
    checks.distinct(names, "in parameters, the path")
    return names


def checked_bounds(given: Any, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    bounds = {path: np.asarray(checks.real(v, f"bounds: {path}")) for path, v in checks.table(given, "bounds").items()}
    for path, limits in bounds.items():
        if path not in names or limits.shape != (2,) or limits[0] >= limits[1]:
            raise InputError(f"bounds: {path} must be one of parameters, with [lowest, highest]")
    return bounds


def value_at(problem: Problem, path: str) -> Number:
    model = with_dressed_carriers(problem.model) if key_of(path) == "carrier" else problem.model
    value = (
        problem.duration if path == "duration" else model[path + "." * (isinstance(model, Network) and "." not in path)]
    )
    if value is None:
        raise InputError(f"{path} has no value to start from; give it one")
    return value.values if isinstance(value, PerPoint) else value


def with_values(problem: Problem, values: Mapping[str, Number]) -> Problem:
    """The problem as if these values had been typed in, so that defaults follow them."""
    of_model = {path: value for path, value in values.items() if path != "duration"}
    model = problem.model.replace(of_model) if of_model else problem.model
    duration = checked_duration(values["duration"], model) if "duration" in values else problem.duration
    return Problem(model, problem.task, duration)


def checked_duration(duration: Any, model: Model) -> Number:
    if not has_units(model):
        return checks.real(duration, "duration", least=0)
    duration = checks.time(duration, "duration", least=0)
    checks.likely(duration, "duration", "ns", (1e-4, 0.05))
    return duration
