"""A gate's Pauli errors as instructions for Stim."""

from collections.abc import Mapping
from typing import Any

from jaxboson.errors import InputError, brief
from jaxboson.model import checks

_LARGEST_QUBIT = 2**24 - 1


def instructions(rates: Mapping[str, float], leakage: float, targets: Any) -> str:
    qubits = len(next(iter(rates)))
    targets = range(qubits) if targets is None else targets if hasattr(targets, "__iter__") else [targets]
    targets = [checks.whole(target, "a target", 0, _LARGEST_QUBIT) for target in targets]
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
        left, name = 1.0, "E"
        for string, rate in errors.items():
            product = " ".join(
                f"{letter}{target}" for letter, target in zip(string, group, strict=True) if letter != "I"
            )
            lines.append(f"{name}({min(rate / left, 1.0)!r}) {product}")  # given that no earlier one has happened
            left, name = max(left - rate, 1e-300), "ELSE_CORRELATED_ERROR"
    return "\n".join(lines) + "\n"
