"""Paths: "NAME.KEY" for a number of a named mode, coupling or pulse, and "duration" for the final time."""

from collections.abc import Mapping

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.network import Network
from jaxboson.solver.solve import Inputs
from jaxboson.trees import Number

UNITS = (
    dict.fromkeys(("frequency", "anharmonicity", "strength", "amplitude", "carrier"), "GHz")
    | dict.fromkeys(("t1", "t2", "duration", "start", "drag", "rise", "sigma"), "ns")
    | {"temperature": "K", "phase": "rad", "samples": ""}
)


def key_of(path: str) -> str:
    return checks.choice(path.rpartition(".")[2], f"key in the path {path!r},", UNITS)


def unit_of(path: str) -> str:
    return UNITS[key_of(path)]


def value_at(inputs: Inputs, path: str) -> Number:
    value = inputs.duration if path == "duration" else network_of(inputs)[path if "." in path else path + "."]
    if value is None:
        raise InputError(f"{path} has no value to start from; give it one")
    return value


def with_values(inputs: Inputs, values: Mapping[str, Number]) -> Inputs:
    """The inputs as if these values had been typed in, so that defaults follow them."""
    of_model = {path: value for path, value in values.items() if path != "duration"}
    model = network_of(inputs).replace(of_model) if of_model else inputs.model
    duration = checks.time(values["duration"], "duration", least=0) if "duration" in values else inputs.duration
    return Inputs(model, inputs.task, duration)


def network_of(inputs: Inputs) -> Network:
    if not isinstance(inputs.model, Network):
        raise InputError("paths name the parts of a Network; for a System, use jax.vmap or jax.grad with a plan")
    return inputs.model
