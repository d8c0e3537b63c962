"""Networks from IBM's calibration data."""

import functools
import json
import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxboson import files
from jaxboson.errors import InputError, brief, unknown
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.units import quantity
from jaxboson.model.modes.mode import Mode
from jaxboson.model.network import Coupling, Network

MAX_BYTES = 50 * 10**6
MAX_QUBITS = 100_000
_NAMED = 6
"""So many qubits are named in a message."""

Given: TypeAlias = float | Mapping[Any, float] | None


def ibm_network(
    configuration: Any,
    properties: Any = None,
    *,
    levels: int | None = None,
    qubits: Sequence[int] | None = None,
    frequency: Given = None,
    anharmonicity: Given = None,
    strength: Given = None,
) -> Network:
    """The transmons and couplings of an IBM processor. Qubit i is named "qi", and a coupling "qi-qj".

    Each figure comes from the configuration's Hamiltonian, or else from the properties. IBM withholds many, and you may
    give those. A coupling whose strength stays unknown is left out with a warning. A measured T2 above 2·T1 is lowered
    to 2·T1, with a warning.

    Args:
        configuration: The configuration as a JSON file's path or a dictionary, or a Qiskit backend.
        properties: The properties, likewise, which give T1 and T2. A backend supplies its own.
            Without them there is no loss.
        levels: How many levels each transmon has. By default the solver picks them.
        qubits: The numbers of the qubits to keep, in the order that the modes are to have. All by default.
        frequency: In GHz. One number stands for each that the files withhold. A mapping from names such as "q3" to
            numbers sets those qubits' own, whatever the files say.
        anharmonicity: Likewise.
        strength: Likewise for the couplings, whose names are such as "q3-q4".

    Examples:
        A made-up device of two qubits, with no anharmonicities. IBM gives its figures in radians per ns.

        >>> figures = {"wq0": 31.4, "wq1": 32.0, "delta0": 0, "delta1": 0, "jq0q1": 0.012}
        >>> chip = jb.ibm_network({"hamiltonian": {"vars": figures}}, levels=3, anharmonicity=-0.33)
        >>> print(f"{chip['q0.frequency']:.3f} GHz, {1e3 * chip['q0-q1.strength']:.2f} MHz")
        4.997 GHz, 1.91 MHz
    """
    device = _Device(configuration, properties)
    chosen = device.qubits if qubits is None else [_index(qubit, device.qubits) for qubit in qubits]
    checks.distinct((f"q{qubit}" for qubit in chosen), "in qubits, the qubit")
    pairs = {f"q{i}-q{j}": (i, j) for i, j in device.pairs if i in chosen and j in chosen}

    frequencies = _completed({f"q{i}": device.figure(i, "wq", "frequency") for i in chosen}, frequency, "frequency")
    published = {f"q{i}": device.figure(i, "delta", "anharmonicity") for i in chosen}
    anharmonicities = _completed(published, anharmonicity, "anharmonicity")
    strengths = _completed({name: device.strength(*pair) for name, pair in pairs.items()}, strength, "strength")
    _require({"frequency": frequencies, "anharmonicity": anharmonicities}, device)
    if withheld := [name for name, value in strengths.items() if value is None]:
        message = f"IBM withholds the strength of the couplings {', '.join(withheld)}, so they are left out"
        warnings.warn(f"{message}; give strength to keep them", stacklevel=2)

    modes = []
    for i in chosen:
        lifetimes = _lifetimes(device.properties, i)
        modes.append(Mode(f"q{i}", frequencies[f"q{i}"], anharmonicities[f"q{i}"], levels=levels, **lifetimes))
    couplings = [Coupling(name.split("-"), value, name=name) for name, value in strengths.items() if value is not None]
    return Network(modes, couplings)


class _Device:
    """What the two files say. A figure is in GHz, and None where IBM has left it out or written 0."""

    def __init__(self, configuration: Any, properties: Any) -> None:
        if not isinstance(configuration, str | os.PathLike | Mapping) and not hasattr(configuration, "to_dict"):
            backend = configuration
            configuration = backend.configuration() if hasattr(backend, "configuration") else {}
            properties = properties or (backend.properties() if hasattr(backend, "properties") else None)
        self.configuration = _as_dict(configuration, "configuration")
        self.properties = None if properties is None else _as_dict(properties, "properties")
        hamiltonian = self.configuration.get("hamiltonian")
        variables = hamiltonian.get("vars") if isinstance(hamiltonian, Mapping) else None
        self.variables = variables if isinstance(variables, Mapping) else {}
        self.qubits = self._qubits()
        self.pairs = self._pairs()

        names = [data.get("backend_name") for data in (self.configuration, self.properties or self.configuration)]
        if all(names) and len({str(name).rpartition("_")[2] for name in names}) > 1:
            message = f"configuration is of {names[0]} but properties is of {names[1]}; are they one device?"
            warnings.warn(message, stacklevel=3)

    def _qubits(self) -> list[int]:
        if listed := [int(key[2:]) for key in self.variables if re.fullmatch(r"wq\d+", key)]:
            return sorted(listed)
        if "n_qubits" not in self.configuration:
            raise InputError(
                "configuration: this device publishes no Hamiltonian (hamiltonian.vars), nor its n_qubits. Check that "
                "it is not the properties file, or give the modes by hand"
            )
        return list(range(checks.whole(self.configuration["n_qubits"], "configuration: n_qubits", 1, MAX_QUBITS)))

    def _pairs(self) -> list[tuple[int, int]]:
        couplings = (re.fullmatch(r"jq(\d+)q(\d+)", key) for key in self.variables)
        if listed := [(int(found[1]), int(found[2])) for found in couplings if found]:
            return listed
        try:
            links = [(int(i), int(j)) for i, j in self.configuration.get("coupling_map") or ()]
        except (TypeError, ValueError):
            raise InputError("configuration: coupling_map must list pairs of qubits; fetch it again") from None
        return sorted({(min(link), max(link)) for link in links})

    def _variable(self, key: str) -> float | None:
        if not self.variables.get(key):
            return None
        return checks.real(self.variables[key], f"configuration: {key}") / (2 * math.pi)

    def figure(self, qubit: int, variable: str, name: str) -> float | None:
        found = self._variable(f"{variable}{qubit}")
        if found is None and self.properties is not None:
            return _measured(self.properties, qubit, {name: "GHz"}).get(name)
        return found

    def strength(self, i: int, j: int) -> float | None:
        return self._variable(f"jq{i}q{j}") or self._measured_strengths.get((i, j))

    @functools.cached_property
    def _measured_strengths(self) -> dict[tuple[int, int], float]:
        """The properties run the two numbers together, so "jq_1112" says nothing where it fits two pairs."""
        pairs = defaultdict(list)
        for i, j in self.pairs:
            pairs[f"jq_{i}{j}"].append((i, j))
        try:
            entries = [entry for entry in (self.properties or {}).get("general") or () if entry["value"]]
            clear = (entry for entry in entries if len(pairs[entry["name"]]) == 1)
            return {pairs[e["name"]][0]: quantity(f"{e['value']} {e['unit']}", "GHz") for e in clear}
        except (KeyError, TypeError):
            raise InputError("properties: each entry of general needs a name, a value and a unit") from None


def _completed(published: dict[str, float | None], given: Given, key: str) -> dict[str, float | None]:
    if given is None:
        return published
    if not isinstance(given, Mapping):
        value = checks.single(checks.frequency(given, key), f"{key}, if it is not a mapping from names,")
        if None not in published.values():
            warnings.warn(f"the files withhold no {key}, so yours is not used; give it by name", stacklevel=3)
        return {name: value if own is None else own for name, own in published.items()}

    names = {_numbers_in(name): name for name in published}
    found = dict(published)
    for typed, value in given.items():
        if _numbers_in(typed) not in names:
            raise InputError(f"{key}: {unknown('name', typed, published)}")
        found[names[_numbers_in(typed)]] = checks.single(checks.frequency(value, f"{key}: {typed}"), key)
    return found


def _numbers_in(name: object) -> frozenset[str]:
    """The same for "q3-q4", "q4-q3" and (3, 4)."""
    return frozenset(re.findall(r"\b[qQ]?(\d+)\b", str(name)))


def _require(figures: dict[str, dict[str, float | None]], device: _Device) -> None:
    causes = []
    missing = []
    for key, values in figures.items():
        if names := [name for name, value in values.items() if value is None]:
            others = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
            causes.append(f"the {key} of {', '.join(names[:_NAMED])}{others}")
            missing.append(key)
    if causes:
        may_have_them = "add the properties file, or " * (device.properties is None)
        raise InputError(
            f"IBM withholds {', and '.join(causes)}; {may_have_them}give {' and '.join(missing)} yourself, as one "
            "value or by the qubits' names. All else is taken from the files"
        )


def _as_dict(given: Any, key: str) -> Mapping[str, Any]:
    if isinstance(given, str | os.PathLike):
        try:
            data = json.loads(files.read_text(given, MAX_BYTES))
        except InputError as error:
            raise InputError(f"{key}: {given}: {error}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{key}: {given} is not valid JSON ({error}); fetch it again") from None
    else:
        data = given.to_dict() if hasattr(given, "to_dict") else given
    if not isinstance(data, Mapping):
        raise InputError(f"{key} must be IBM's {key} as a JSON file or a dictionary, not {brief(data)}")
    return data


def _index(qubit: Any, present: list[int]) -> int:
    named = re.fullmatch(r"q?([0-9]{1,6})", str(qubit))
    if not named or int(named[1]) not in present:
        raise InputError(f"qubits: the device has no qubit {brief(qubit)}; it has 0 to {present[-1]}")
    return int(named[1])


def _measured(properties: Any, qubit: int, units: Mapping[str, str]) -> dict[str, float]:
    """Those of these figures that the qubit has, by their names in lower case."""
    try:
        entries = [entry for entry in properties["qubits"][qubit] if entry["name"] in units and entry["value"]]
        return {e["name"].lower(): quantity(f"{e['value']} {e['unit']}", units[e["name"]]) for e in entries}
    except InputError as error:
        raise InputError(f"properties: {' or '.join(units)} of q{qubit}: {error}") from None
    except (KeyError, IndexError, TypeError):
        raise InputError(f"properties has no calibration of q{qubit}; give this device's properties file") from None


def _lifetimes(properties: Mapping[str, Any] | None, qubit: int) -> dict[str, Any]:
    if properties is None:
        return {}
    times = _measured(properties, qubit, {"T1": "ns", "T2": "ns"})
    for key in sorted({"t1", "t2"} - times.keys()):
        warnings.warn(f"q{qubit} has no measured {key.upper()}, so it is modelled without one", stacklevel=3)
    if times.get("t2", 0) > 2 * times.get("t1", math.inf):
        warnings.warn(
            f"q{qubit}: the measured T2 of {times['t2'] / 1e3:.4g} us is above 2 T1, and is lowered to "
            f"{times['t1'] / 500:.4g} us",
            stacklevel=3,
        )
        times["t2"] = 2 * times["t1"]
    return times
