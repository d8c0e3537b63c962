"""Writes an experiment as a file that needs no other file."""

import dataclasses
from typing import Any

import numpy as np
import tomli_w

from jaxboson.algebra.polynomial import Polynomial, format_terms
from jaxboson.errors import InputError
from jaxboson.model.network import PARTS, Network
from jaxboson.model.paths import UNITS, key_of, unit_in, unit_of
from jaxboson.model.states import Coherent, Product, Stationary
from jaxboson.tasks.catalogue import TASKS
from jaxboson.tasks.dynamics.series import Times
from jaxboson.tasks.question import Task

_UNITS = UNITS | {"frame": "GHz", "resolution": "GHz", "memory": "GB"}


def write(experiment: Any) -> str:
    network = experiment.model
    task = experiment._problem.question.task
    if not isinstance(network, Network):
        raise _no_file_form("a System")
    document = _table(experiment, skip=("model", "task", "sweep", "optimize", "fit"))
    for key in (key for key in PARTS if getattr(network, key)):
        document[key.removesuffix("s")] = [_table(part) for part in getattr(network, key)]
    name, table = next((name, table) for name, table in TASKS.items() if isinstance(task, table.task))
    document[name] = _table(task) | {key: _value(key, vars(task)[key]) for key in table.always_written}
    if experiment.sweep:
        document["sweep"] = _by_path(experiment.sweep.axes, network) | _table(experiment.sweep, skip=("axes",))
    if optimize := experiment.optimize:
        by_path = {
            key: _by_path(getattr(optimize, key), network) for key in ("offsets", "bounds") if getattr(optimize, key)
        }
        document["optimize"] = _table(optimize, skip=("offsets", "bounds")) | by_path
    if fit := experiment.fit:
        if fit.together or not isinstance(fit.data, str):
            raise _no_file_form("a fit of arrays, or of several experiments")
        document["fit"] = _table(fit, skip=("bounds",)) | (
            {"bounds": _by_path(fit.bounds, network)} if fit.bounds else {}
        )
    return tomli_w.dumps(document)


def as_comments(text: str) -> str:
    """What stands in for a file, where none can hold the experiment."""
    return "".join(f"# {line}\n" for line in text.splitlines())


def _table(part: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """The fields that are not at their defaults."""
    table = {}
    for field in dataclasses.fields(part):
        given = vars(part)[field.name]
        if field.name in skip or given is None or given is field.default:
            continue
        bare = field.name in UNITS and not unit_in(part, field.name)
        value = _value("" if bare else field.name, given)
        if value not in (None, {}) and (
            field.default is dataclasses.MISSING or value != _value(field.name, field.default)
        ):
            table[field.name] = value
    return table


def _by_path(table: Any, network: Network) -> dict[str, Any]:
    return {p: _value(key_of(p) if unit_of(p, network) else "", values) for p, values in table.items()}


def _value(key: str, value: Any) -> Any:
    if value is None or isinstance(value, bool | int):
        return value
    if isinstance(value, dict):
        return {name: _value(name if key == "settling" else "", entry) for name, entry in value.items()}
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Polynomial):
        return format_terms(value, digits=17)
    if isinstance(value, Task):
        return _table(value)
    if isinstance(value, Times):
        return value.count if value.listed is None else _value("duration", value.listed)
    if isinstance(value, Stationary):
        return "steady"
    if isinstance(value, Product):
        return dict(value.fixed) | {mode: _factor(factor) for mode, factor in value.free.items()}
    if key == "observables":
        return {label: _value("", observable) for label, observable in value}
    if isinstance(value, float | complex):
        if _UNITS.get(key):
            return f"{float(value.real)!r} {_UNITS[key]}"
        return [value.real, value.imag] if value.imag else value.real
    if hasattr(value, "__array__"):
        listed = np.asarray(value).tolist()
        return [_value(key, entry) for entry in listed] if isinstance(listed, list) else _value(key, listed)
    if isinstance(value, list | tuple) and not hasattr(value, "update"):
        return [_value(key, entry) for entry in value]
    raise _no_file_form(f"{key or 'an observable'} given as a function or an array")


def _factor(factor: Any) -> dict[str, Any]:
    if isinstance(factor, Coherent):
        return {"coherent": _value("", factor.alpha)}
    if factor.temperature is None:
        return {"occupation": factor.occupation}
    return {"thermal": _value("temperature", factor.temperature)}


def _no_file_form(what: str) -> InputError:
    return InputError(f"an experiment file cannot hold {what}; keep this experiment in Python")
