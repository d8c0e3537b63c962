"""Paths: "NAME.KEY" for a number of a named mode, coupling or pulse, and "duration" for the final time."""

import copy
from collections.abc import Mapping
from typing import Any

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.network import Network
from jaxboson.numerics import take
from jaxboson.tasks.question import Problem
from jaxboson.trees import Number, assign

UNITS = (
    dict.fromkeys(("frequency", "anharmonicity", "strength", "amplitude", "carrier"), "GHz")
    | dict.fromkeys(("t1", "t2", "duration", "start", "drag", "rise", "sigma"), "ns")
    | {"temperature": "K", "phase": "rad", "samples": ""}
)


def key_of(path: str) -> str:
    return checks.choice(path.rpartition(".")[2], f"key in the path {path!r},", UNITS)


def unit_of(path: str) -> str:
    return UNITS[key_of(path)]


def value_at(problem: Problem, path: str) -> Number:
    value = problem.duration if path == "duration" else network_of(problem)[path if "." in path else path + "."]
    if value is None:
        raise InputError(f"{path} has no value to start from; give it one")
    return value


def with_values(problem: Problem, values: Mapping[str, Number]) -> Problem:
    """The problem as if these values had been typed in, so that defaults follow them."""
    of_model = {path: value for path, value in values.items() if path != "duration"}
    model = network_of(problem).replace(of_model) if of_model else problem.model
    duration = checks.time(values["duration"], "duration", least=0) if "duration" in values else problem.duration
    return Problem(model, problem.task, duration)


def network_of(problem: Problem) -> Network:
    if not isinstance(problem.model, Network):
        raise InputError("paths name the parts of a Network; for a System, use jax.vmap or jax.grad with a plan")
    return problem.model


def one_point(network: Any, k: Number) -> Network:
    """The k-th point of a batch. A number varies if it has one more axis than it can be typed with."""

    def chosen(part: Any) -> Any:
        part = copy.copy(part)
        varied = {
            key: v for key, v in vars(part).items() if key in UNITS and getattr(v, "ndim", 0) > (key == "samples")
        }
        assign(part, **{key: take(value, k % len(value), 0) for key, value in varied.items()})
        return part

    return Network(*([chosen(part) for part in parts] for parts in (network.modes, network.couplings, network.pulses)))
