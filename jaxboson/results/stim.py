"""The Pauli errors of a gate or a layer, as instructions for Stim."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import checks

_LARGEST_QUBIT = 2**24 - 1


def instructions(rates: Mapping[str, float], leakage: float, targets: Any) -> str:
    qubits = len(next(iter(rates)))
    targets = _numbers(targets, qubits)
    groups = [targets[k : k + qubits] for k in range(0, len(targets), qubits)]
    if not groups or any(len(set(group)) != qubits for group in groups):
        raise InputError(f"targets must be {qubits} different qubits for each use of the gate, not {brief(targets)}")
    errors = {string: max(float(rate), 0.0) for string, rate in rates.items() if string.strip("I")}
    total = max(sum(errors.values()) * (1 + 1e-12), 1.0)
    errors = {string: rate / total for string, rate in errors.items()}
    lines = [f"# Pauli errors after the gate. Its leakage of {leakage:.3g} is left out, and counts as no error."]
    if qubits <= 2:
        lines.append(f"PAULI_CHANNEL_{qubits}({', '.join(map(repr, errors.values()))}) {' '.join(map(str, targets))}")
    for group in groups if qubits > 2 else ():
        left = 1.0
        name = "E"
        for string, rate in errors.items():
            product = " ".join(
                f"{letter}{target}" for letter, target in zip(string, group, strict=True) if letter != "I"
            )
            lines.append(f"{name}({min(rate / left, 1.0)!r}) {product}")  # given that no earlier one has happened
            left = max(left - rate, 1e-300)
            name = "ELSE_CORRELATED_ERROR"
    return "\n".join(lines) + "\n"


def independent_errors(rates: Mapping[str, float], modes: Sequence[str], targets: Any) -> str:
    """From Pauli-Lindblad rates, under names such as "X:q0 Z:q1"."""
    if isinstance(targets, Mapping):
        checks.among(targets, dict.fromkeys(modes), "targets")
        if missing := [mode for mode in modes if mode not in targets]:
            raise InputError(f"targets has no number for {missing[0]}; give one for each of the layer's modes")
        targets = [targets[mode] for mode in modes]
    targets = _numbers(targets, len(modes))
    if not len(targets) == len(set(targets)) == len(modes):
        raise InputError(f"targets must be {len(modes)} different qubits, one for each mode, not {brief(targets)}")
    number = dict(zip(modes, targets, strict=True))
    negative = [float(rate) for rate in rates.values() if rate < 0]
    lines = ["# Independent Pauli errors after the layer. Leakage is left out, and counts as no error."]
    if negative:
        lines.append(
            f"# No probability has a negative rate, so {len(negative)} are left out, of {sum(negative):.3g} in all."
        )
    for key, rate in rates.items():
        if rate > 0:
            product = " ".join(f"{factor[0]}{number[factor[2:]]}" for factor in key.split())
            lines.append(f"E({-math.expm1(-2 * rate) / 2!r}) {product}")
    return "\n".join(lines) + "\n"


def _numbers(targets: Any, qubits: int) -> list[int]:
    targets = range(qubits) if targets is None else targets if hasattr(targets, "__iter__") else [targets]
    return [checks.whole(target, "a target", 0, _LARGEST_QUBIT) for target in targets]
