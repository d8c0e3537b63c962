"""Reads an experiment file into the arguments of `Experiment`."""

import contextlib
import functools
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxboson.algebra.parser import plain
from jaxboson.errors import InputError, brief
from jaxboson.fitting.fit import Fit
from jaxboson.io import schema
from jaxboson.io.ibm import ibm_network
from jaxboson.model import checks
from jaxboson.model.line import Line
from jaxboson.model.mode import Mode
from jaxboson.model.network import Coupling, Network
from jaxboson.model.noise import Noise
from jaxboson.model.pulse import Pulse
from jaxboson.model.states import Coherent, Thermal
from jaxboson.model.units import quantity
from jaxboson.studies import paths
from jaxboson.studies.objective import Optimize
from jaxboson.studies.sweep import MAX_POINTS, Sweep
from jaxboson.tasks.correlate import Correlate
from jaxboson.tasks.density import Density
from jaxboson.tasks.entropy import EntropyProduction
from jaxboson.tasks.expect import Expect
from jaxboson.tasks.gate import Gate
from jaxboson.tasks.layer import Layer
from jaxboson.tasks.operator import Operator
from jaxboson.tasks.question import Task
from jaxboson.tasks.readout import Readout
from jaxboson.tasks.steady import Steady

MAX_BYTES = 4 * 10**6
TASKS = {
    "operator": Operator,
    "expect": Expect,
    "correlate": Correlate,
    "gate": Gate,
    "entropy": EntropyProduction,
    "steady": Steady,
    "layer": Layer,
    "density": Density,
    "readout": Readout,
}
_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})


def read(text: str, folder: Path) -> dict[str, Any]:
    """Paths in the text are relative to `folder`."""
    given = schema.validated(schema.Document, _toml(text)).given()
    network = _network(given, folder)
    kinds = [kind for kind in TASKS if kind in given]
    if len(kinds) != 1:
        has = " and ".join(kinds) or "none"
        raise InputError(f"a file needs exactly one task of [{'], ['.join(TASKS)}], and this has {has}")
    with _within(f"[{kinds[0]}]"):
        given["task"] = _task(kinds[0], given.pop(kinds[0]).given())
    studies: dict[str, Any] = {"sweep": _sweep, "optimize": _optimize, "fit": functools.partial(_fit, folder)}
    for key, build in studies.items():
        if key in given:
            with _within(f"[{key}]"):
                given[key] = build(given[key], network)
    return {"model": network, **given}


@contextlib.contextmanager
def _within(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _toml(text: str) -> dict[str, Any]:
    try:
        if re.search(r"""(?:\. *[\w"'-]+ *){100}""", re.sub(r"(?m)^ *#.*", "", text)):
            raise RecursionError
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # a word processor's quotes, spaces and minus signs
            document = tomllib.loads("\n".join(map(plain, text.translate(_QUOTES).split("\n"))))
    except RecursionError:
        raise InputError("the file is nested past the limit of about 100 levels") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        quoted = f" in {brief(text.split(chr(10))[int(line[1]) - 1].strip())}" if line else ""
        raise InputError(
            f'not valid TOML{quoted}: {error}. Give each key once, and quote quantities: "5 GHz"'
        ) from None
    if not document:
        raise InputError("the file is empty; `jaxboson example expect` prints one to start from")
    return document


def _network(given: dict[str, Any], folder: Path) -> Network:
    def build(kind: Any, key: str) -> Iterator[Any]:
        for number, table in enumerate(given.pop(key, []), 1):
            fields = table.given()
            if fields.get("temperature") == 0:  # a cold bath has half the jumps
                del fields["temperature"]
            if kind is Line:
                fields["settling"] = [term.given() for term in table.settling]
                fields["crosstalk"] = table.crosstalk and {
                    m: z if z.imag else z.real for m, z in table.crosstalk.items()
                }
            with _within(f"{key}[{number}]"):
                if {"after", "start"} <= fields.keys():
                    raise InputError("after takes the place of start; remove start, and use delay")
                yield kind(**fields)

    modes, couplings = list(build(Mode, "mode")), list(build(Coupling, "coupling"))
    if "device" in given:
        fields = given.pop("device").given()
        for key in fields.keys() & {"configuration", "properties"}:
            fields[key] = _beside(folder, fields[key])
        with _within("[device]"):
            device = ibm_network(**fields)
        modes, couplings = [*device.modes, *modes], [*device.couplings, *couplings]
    if not modes:
        raise InputError("the file has no mode; add a [[mode]] or a [device]")
    others = (list(build(kind, key)) for kind, key in ((Pulse, "pulse"), (Line, "line"), (Noise, "noise")))
    return Network(modes, couplings, *others)


def _task(kind: str, fields: dict[str, Any]) -> Task:
    if not isinstance(fields.get("state", ""), dict | str):
        raise InputError(f'state must be a table such as {{ q0 = 1 }}, or "steady", not {brief(fields["state"])}')
    if isinstance(fields.get("state"), dict):
        fields["state"] = {mode: _factor(mode, value) for mode, value in fields["state"].items()}
    if "times" in fields and not isinstance(fields["times"], int):
        fields["times"] = _values(fields["times"], "ns", "times")
    if "observables" in fields:
        listed = fields["observables"]
        entries = listed.values() if isinstance(listed, dict) else listed if isinstance(listed, list) else [listed]
        if not all(isinstance(entry, str) for entry in entries):
            raise InputError(f'observables must be expressions such as "n(q0)", not {brief(listed)}')
    if kind == "gate":
        if "frame" in fields:
            frames = _values(fields["frame"], "GHz", "frame")
            fields["frame"] = frames[0] if len(frames) == 1 else frames
        fields["target"] = _target(fields["target"])
    if kind == "layer" and isinstance(fields["gates"], list | dict):
        tables, gates = fields["gates"], []
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            with _within(f"gates[{number}]"):
                gate = schema.validated(schema.LayerGate, table)
                gates.append(Gate(gate.qubits, _target(gate.target)))
        fields["gates"] = gates
    return TASKS[kind](**fields)


def _target(given: Any) -> Any:
    if isinstance(given, str) or (isinstance(given, list) and given and all(isinstance(name, str) for name in given)):
        return given
    if not isinstance(given, list) or not all(isinstance(row, list) for row in given):
        raise InputError(f"target must be a gate's name, a list of names or a list of rows, not {brief(given)}")
    with _within("target"):
        return [list(map(schema.complex_number, row)) for row in given]


def _factor(mode: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    with _within(f"state.{mode}"):
        fields = schema.validated(schema.Factor, value).given()
        if len(fields) != 1:
            raise InputError("give one of coherent, thermal and occupation")
        if "coherent" in fields:
            return Coherent(fields["coherent"])
        return Thermal(fields.get("thermal"), fields.get("occupation"))


def _values(given: Any, unit: str, key: str) -> Any:
    """A list of quantities, one quantity, or { from, to, count }."""
    with _within(key):
        if isinstance(given, dict):
            span = schema.validated(schema.Range, given).given()
            count = checks.whole(span["count"], "count", 1, MAX_POINTS)
            first, last = _values([span["from"], span["to"]], unit, "from, to")
            return np.linspace(first, last, count)
        listed = given if isinstance(given, list) else [given]
        if paths.key_of(key) in ("energies", "band"):
            return [_values(row, unit, "each list") for row in listed]
        if paths.key_of(key) == "crosstalk":
            return [z if z.imag else z.real for z in map(schema.complex_number, listed)]
        return [_samples(entry) if paths.key_of(key) == "samples" else quantity(entry, unit) for entry in listed]


def _samples(entry: Any) -> Any:
    return list(map(schema.complex_number, entry)) if isinstance(entry, list) else schema.complex_number(entry).real


def _by_path(table: dict[str, Any], network: Network) -> dict[str, Any]:
    flat = list(_flattened(table, ""))
    checks.distinct((path for path, _ in flat), "the path")
    for path in (path for path, _ in flat if paths.key_of(path) != "crosstalk"):
        checks.choice(path.rpartition(".")[2], f"key in the path {path!r},", paths.UNITS)
    return {path: _values(value, paths.unit_of(path, network), path) for path, value in flat}


def _flattened(table: dict[str, Any], start: str) -> Iterator[tuple[str, Any]]:
    """A path typed without quotes reaches us as a table within the table."""
    for name, value in table.items():
        path = start + name
        unfinished = ("." not in path and path != "duration") or re.search(r"\.(crosstalk|settling(\.\d+)?)$", path)
        yield from _flattened(value, path + ".") if isinstance(value, dict) and unfinished else [(path, value)]


def _sweep(table: dict[str, Any], network: Network) -> Sweep:
    grid = table.pop("grid") if isinstance(table.get("grid"), bool) else True
    return Sweep(_by_path(table, network), grid=grid)


def _optimize(table: schema.Optimize, network: Network) -> Optimize:
    fields = table.given()
    for key in fields.keys() & {"offsets", "bounds"}:
        fields[key] = _by_path(fields[key], network)
    return Optimize(**fields)


def _fit(folder: Path, table: schema.Fit, network: Network) -> Fit:
    fields: dict[str, Any] = {"data": _beside(folder, table.data), "bounds": _by_path(table.bounds or {}, network)}
    return Fit(**table.given() | fields)


def _beside(folder: Path, typed: str) -> Path:
    return folder / Path(typed.replace("\\", "/")).expanduser()
