"""Networks from IBM's calibration data."""

import json
import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jaxboson import files
from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.mode import Mode
from jaxboson.model.network import Coupling, Network
from jaxboson.model.units import quantity

MAX_BYTES = 50 * 10**6


def ibm_network(
    configuration: Any,
    properties: Any = None,
    *,
    levels: int | None = None,
    qubits: Sequence[int] | None = None,
) -> Network:
    """The transmons and couplings of an IBM processor. Qubit i is named "qi", and a coupling "qi-qj".

    A measured T2 above 2·T1 is lowered to 2·T1, with a warning. IBM writes 0 for a figure that it withholds:
    such a coupling is left out with a warning, and such an anharmonicity is taken from the properties.

    Args:
        configuration: The configuration as a JSON file's path or a dictionary, or a Qiskit backend.
        properties: The properties, likewise, which give T1 and T2. A backend supplies its own.
            Without them there is no loss.
        levels: How many levels each transmon has. By default the solver picks them.
        qubits: The numbers of the qubits to keep, in the order that the modes are to have. All by default.

    Examples:
        A made-up device of two qubits. IBM gives its figures in radians per ns.

        >>> figures = {"wq0": 31.4, "wq1": 32.0, "delta0": -2.1, "delta1": -2.1, "jq0q1": 0.012}
        >>> chip = jb.ibm_network({"hamiltonian": {"vars": figures}}, levels=3)
        >>> print(f"{chip['q0.frequency']:.3f} GHz, {1e3 * chip['q0-q1.strength']:.2f} MHz")
        4.997 GHz, 1.91 MHz
    """
    if not isinstance(configuration, str | os.PathLike | Mapping) and not hasattr(configuration, "to_dict"):
        backend = configuration
        configuration = backend.configuration() if hasattr(backend, "configuration") else {}
        properties = properties or (backend.properties() if hasattr(backend, "properties") else None)
    configuration = _as_dict(configuration, "configuration")
    hamiltonian = configuration.get("hamiltonian")
    known = hamiltonian.get("vars") if isinstance(hamiltonian, Mapping) else None
    if not isinstance(known, Mapping) or not known.get("wq0"):
        raise InputError(
            "configuration: this device publishes no Hamiltonian (hamiltonian.vars), so its frequencies and "
            "couplings are unknown. Check that it is not the properties file, or give the modes by hand"
        )
    present = sorted(int(key[2:]) for key in known if re.fullmatch(r"wq\d+", key))
    chosen = present if qubits is None else [_index(qubit, present) for qubit in qubits]
    checks.distinct((f"q{qubit}" for qubit in chosen), "in qubits, the qubit")
    lifetimes = None if properties is None else _as_dict(properties, "properties")
    names = [data.get("backend_name") for data in (configuration, lifetimes or configuration)]
    if all(names) and len({str(name).rpartition("_")[2] for name in names}) > 1:
        warnings.warn(
            f"configuration is of {names[0]} but properties is of {names[1]}; are they one device?", stacklevel=2
        )

    def ghz(key: str) -> float:
        if not known.get(key):
            raise InputError(f"configuration: hamiltonian.vars has no value for {key}; leave that qubit out of qubits")
        return checks.real(known[key], f"configuration: {key}") / (2 * math.pi)

    def anharmonicity(i: int) -> float:
        withheld = not known.get(f"delta{i}") and lifetimes is not None
        return (withheld and _measured(lifetimes, i, {"anharmonicity": "GHz"}).get("anharmonicity")) or ghz(f"delta{i}")

    modes = [Mode(f"q{i}", ghz(f"wq{i}"), anharmonicity(i), levels=levels, **_lifetimes(lifetimes, i)) for i in chosen]
    pairs = [
        (found[0], int(found[1]), int(found[2])) for key in known if (found := re.fullmatch(r"jq(\d+)q(\d+)", key))
    ]
    pairs = [(key, i, j) for key, i, j in pairs if i in chosen and j in chosen]
    kept = [(key, i, j) for key, i, j in pairs if known[key] != 0]
    if withheld := [f"q{i}-q{j}" for key, i, j in pairs if known[key] == 0]:
        warnings.warn(
            f"IBM withholds the strength of the couplings {', '.join(withheld)}, so they are left out", stacklevel=2
        )
    return Network(modes, [Coupling((f"q{i}", f"q{j}"), ghz(key), name=f"q{i}-q{j}") for key, i, j in kept])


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
        warnings.warn(f"q{qubit} has no measured {key.upper()}, so it is modelled without one", stacklevel=4)
    if times.get("t2", 0) > 2 * times.get("t1", math.inf):
        warnings.warn(
            f"q{qubit}: the measured T2 of {times['t2'] / 1e3:.4g} us is above 2 T1, and is lowered to "
            f"{times['t1'] / 500:.4g} us",
            stacklevel=4,
        )
        times["t2"] = 2 * times["t1"]
    return times
