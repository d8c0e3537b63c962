"""Paths: "NAME.KEY" for a network's number, a name for a `System`'s, and "duration" for the final time."""

from collections.abc import Mapping
from typing import Any

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.functions import PerPoint, at_point
from jaxboson.model.network import Network
from jaxboson.model.system import Model, System, has_units
from jaxboson.numerics import take
from jaxboson.tasks.dressed import with_dressed_carriers
from jaxboson.tasks.question import Problem
from jaxboson.trees import Number, changed

UNITS = (
    dict.fromkeys(("frequency", "anharmonicity", "strength", "amplitude", "carrier", "energies"), "GHz")
    | dict.fromkeys(("t1", "t2", "duration", "start", "delay", "drag", "rise", "sigma"), "ns")
    | {"temperature": "K", "phase": "rad", "samples": ""}
)
LISTS = ("samples", "energies")


def key_of(path: str) -> str:
    """One of `UNITS`, or "" for a number that the user has named."""
    key = path.rpartition(".")[2].strip().lower()
    return key if key in UNITS and ("." in path or path == "duration") else ""


def unit_of(path: str) -> str:
    return UNITS.get(key_of(path), "")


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


def one_point(model: Model, k: Number) -> Model:
    """The k-th point of a batch. A number varies if it has one more axis than it can be typed with."""

    def chosen(key: str, value: Any) -> Any:
        if callable(value):
            return at_point(value, k)
        return take(value, k % len(value), 0) if getattr(value, "ndim", 0) > (key in LISTS) else value

    if isinstance(model, System):
        return changed(
            model, numbers=model.numbers and {name: chosen("", value) for name, value in model.numbers.items()}
        )
    return changed(
        model,
        **{
            group: tuple(changed(part, **{key: chosen(key, v) for key, v in vars(part).items()}) for part in parts)
            for group, parts in vars(model).items()
        },
    )
