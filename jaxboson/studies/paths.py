"""Paths: "NAME.KEY" for a network's number, a name for a `System`'s, and "duration" for the final time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.functions import PerPoint
from jaxboson.model.network import Network
from jaxboson.model.system import Model, has_units
from jaxboson.tasks.dressed import with_dressed_carriers
from jaxboson.tasks.question import Problem
from jaxboson.trees import Number

UNITS = (
    dict.fromkeys(("frequency", "anharmonicity", "strength", "amplitude", "carrier", "energies", "ej", "ec"), "GHz")
    | dict.fromkeys(("static", "pink", "band"), "GHz")
    | dict.fromkeys(("t1", "t2", "duration", "start", "delay", "drag", "rise", "sigma", "time"), "ns")
    | dict.fromkeys(("samples", "asymmetry", "flux", "height", "crosstalk"), "")
    | {"temperature": "K", "phase": "rad"}
)


def key_of(path: str) -> str:
    """One of `UNITS`, or "" for a number that the user has named."""
    key = "crosstalk" if ".crosstalk." in path else path.rpartition(".")[2].strip().lower()
    return key if key in UNITS and ("." in path or path == "duration") else ""


def unit_in(part: Any, key: str) -> str:
    """The size of a pulse or of noise is a bare number where it is a flux."""
    in_flux = key in ("amplitude", "static", "pink") and getattr(part, "kind", None) == "flux"
    return "" if in_flux else UNITS.get(key, "")


def unit_of(path: str, model: Any) -> str:
    name = path.partition(".")[0]
    parts: Any = (*model.pulses, *model.noise) if isinstance(model, Network) else ()
    return unit_in(next((part for part in parts if part.name == name), None), key_of(path))


def labelled(path: str, model: Any) -> str:
    """With its unit, for a table or an axis."""
    return f"{path} ({unit})" if (unit := unit_of(path, model)) else path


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
