"""Reads an experiment file into the arguments of `Experiment`."""

import functools
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxboson.algebra.parser import plain
from jaxboson.errors import InputError, brief
from jaxboson.fitting.fit import Fit
from jaxboson.io import document
from jaxboson.io.ibm import ibm_network
from jaxboson.model.inputs import checks, schema
from jaxboson.model.inputs.schema import within
from jaxboson.model.inputs.units import quantity
from jaxboson.model.modes.mode import Mode
from jaxboson.model.network import Coupling, Network
from jaxboson.model.noise import Noise
from jaxboson.model.paths import UNITS, key_of, unit_of
from jaxboson.model.pulses.line import Line
from jaxboson.model.pulses.pulse import Pulse
from jaxboson.studies.objective import Optimize
from jaxboson.studies.sweep import Sweep
from jaxboson.tasks.catalogue import TASKS

MAX_BYTES = 4 * 10**6
_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})


def read(text: str, folder: Path) -> dict[str, Any]:
    """Paths in the text are relative to `folder`."""
    given = schema.validated(document.Document, _toml(text)).given()
    network = _network(given, folder)
    kinds = [kind for kind in TASKS if kind in given]
    if len(kinds) != 1:
        has = " and ".join(kinds) or "none"
        raise InputError(f"a file needs exactly one task of [{'], ['.join(TASKS)}], and this has {has}")
    with within(f"[{kinds[0]}]"):
        table = given.pop(kinds[0])
        given["task"] = table.task(**table.arguments())
    studies: dict[str, Any] = {"sweep": _sweep, "optimize": _optimize, "fit": functools.partial(_fit, folder)}
    for key, build in studies.items():
        if key in given:
            with within(f"[{key}]"):
                given[key] = build(given[key], network)
    return {"model": network, **given}


def _toml(text: str) -> dict[str, Any]:
    try:
        if re.search(r"""(?:\. *[\w"'-]+ *){100}""", re.sub(r"(?m)^ *#.*", "", text)):
            raise RecursionError
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # a word processor's quotes, spaces and minus signs
            tables = tomllib.loads("\n".join(map(plain, text.translate(_QUOTES).split("\n"))))
    except RecursionError:
        raise InputError("the file is nested past the limit of about 100 levels") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        quoted = f" in {brief(text.split(chr(10))[int(line[1]) - 1].strip())}" if line else ""
        raise InputError(
            f'not valid TOML{quoted}: {error}. Give each key once, and quote quantities: "5 GHz"'
        ) from None
    if not tables:
        raise InputError("the file is empty; `jaxboson example expect` prints one to start from")
    return tables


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
            with within(f"{key}[{number}]"):
                if {"after", "start"} <= fields.keys():
                    raise InputError("after takes the place of start; remove start, and use delay")
                yield kind(**fields)

    modes = list(build(Mode, "mode"))
    couplings = list(build(Coupling, "coupling"))
    if "device" in given:
        fields = given.pop("device").given()
        for key in fields.keys() & {"configuration", "properties"}:
            fields[key] = _beside(folder, fields[key])
        with within("[device]"):
            for key in fields.keys() & {"frequency", "anharmonicity", "strength"}:
                fields[key] = _one_or_by_name(fields[key], key)
            device = ibm_network(**fields)
        modes = [*device.modes, *modes]
        couplings = [*device.couplings, *couplings]
    if not modes:
        raise InputError("the file has no mode; add a [[mode]] or a [device]")
    others = (list(build(kind, key)) for kind, key in ((Pulse, "pulse"), (Line, "line"), (Noise, "noise")))
    return Network(modes, couplings, *others)


def _one_or_by_name(given: Any, key: str) -> float | dict[str, float]:
    with within(key):
        if isinstance(given, dict):
            return {name: quantity(value, "GHz") for name, value in given.items()}
        return quantity(given, "GHz")


def _values(given: Any, unit: str, path: str) -> Any:
    """Those that a path takes in a sweep, its offsets, or its bounds."""
    key = key_of(path)
    if isinstance(given, dict) or key not in ("energies", "band", "crosstalk", "samples"):
        return schema.quantities(given, unit, path)
    with within(path):
        entries = schema.listed(given)
        if key == "samples":
            return list(map(_samples, entries))
        if key == "crosstalk":
            return [z if z.imag else z.real for z in map(schema.complex_number, entries)]
        return [schema.quantities(row, unit, "each list") for row in entries]


def _samples(entry: Any) -> Any:
    return list(map(schema.complex_number, entry)) if isinstance(entry, list) else schema.complex_number(entry).real


def _by_path(table: dict[str, Any], network: Network) -> dict[str, Any]:
    flat = list(_flattened(table, ""))
    checks.distinct((path for path, _ in flat), "the path")
    for path in (path for path, _ in flat if key_of(path) != "crosstalk"):
        checks.choice(path.rpartition(".")[2], f"key in the path {path!r},", UNITS)
    return {path: _values(value, unit_of(path, network), path) for path, value in flat}


def _flattened(table: dict[str, Any], start: str) -> Iterator[tuple[str, Any]]:
    """A path typed without quotes reaches us as a table within the table."""
    for name, value in table.items():
        path = start + name
        unfinished = ("." not in path and path != "duration") or re.search(r"\.(crosstalk|settling(\.\d+)?)$", path)
        yield from _flattened(value, path + ".") if isinstance(value, dict) and unfinished else [(path, value)]


def _sweep(table: dict[str, Any], network: Network) -> Sweep:
    grid = table.pop("grid") if isinstance(table.get("grid"), bool) else True
    return Sweep(_by_path(table, network), grid=grid)


def _optimize(table: document.Optimize, network: Network) -> Optimize:
    fields = table.given()
    for key in fields.keys() & {"offsets", "bounds"}:
        fields[key] = _by_path(fields[key], network)
    return Optimize(**fields)


def _fit(folder: Path, table: document.Fit, network: Network) -> Fit:
    data = table.data if "\n" in table.data else _beside(folder, table.data)
    fields: dict[str, Any] = {"data": data, "bounds": _by_path(table.bounds or {}, network)}
    return Fit(**table.given() | fields)


def _beside(folder: Path, typed: str) -> Path:
    return folder / Path(typed.replace("\\", "/")).expanduser()
