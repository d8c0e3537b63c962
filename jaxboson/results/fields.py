"""What a result holds."""

import importlib.metadata
from typing import Any

import numpy as np

from jaxboson.trees import pytree, static

_POPULATIONS = 8
VERSION = importlib.metadata.version("jaxboson")


@pytree
class Fields:
    """The data of a `Result`, which documents them, apart from the ways of showing it."""

    task: str = static()
    residual: str = static()
    values: Any = None
    times: Any = None
    start: Any = None
    fidelity: Any = None
    leakage: Any = None
    angles: Any = None
    budget: Any = None
    operator: Any = None
    error: Any = None
    levels: Any = None
    warnings: tuple[str, ...] = static(default=())
    axes: Any = None
    grid: bool = static(default=True)
    failed: Any = None
    parameters: Any = None
    history: Any = None
    stop: str | None = static(default=None)
    model: Any = None
    experiment: str | None = static(default=None)
    version: str = static(default=VERSION)
    slopes: Any = None
    modes: Any = static(default=None)
    transfer: Any = None
    pauli: Any = None
    process_fidelity: Any = None
    snr: Any = None
    flip: Any = None
    assignment_error: Any = None
    iq: Any = None
    photons: Any = None
    rates: Any = None
    conditional_phase: Any = None
    swap_angle: Any = None
    uncertainties: Any = None
    correlations: Any = None
    chi2: Any = None
    gains: Any = None
    offsets: Any = None
    data: Any = None


def curves(result: Fields) -> dict[str, Any]:
    """Each quantity of a result by its label."""
    if result.task == "gate":
        keys = "fidelity", "leakage", "conditional_phase", "swap_angle"
        return {key: getattr(result, key) for key in keys if getattr(result, key) is not None}
    if result.task == "layer":
        return {"process_fidelity": result.process_fidelity}
    if result.task == "readout":
        flips = {f"flip from {k}": result.flip[..., k] for k in range(2)}
        return {"assignment_error": result.assignment_error, "snr": result.snr, **flips}
    if result.task == "density":
        names = ("".join(map(str, levels)) for levels in np.ndindex(*(count for _, count in result.modes)))
        return {
            f"ρ({name}, {name})": result.values[..., k, k] for k, name in zip(range(_POPULATIONS), names, strict=False)
        }
    labels = {
        "correlate": "⟨A(t) B(t₀)⟩",
        "response": "χ(t, t₀)",
        "entropy": "Π (k_B/ns)",
        "operator": "A(T)",
    }
    return {labels[result.task]: result.values} if result.task in labels else dict(result.values)


def shown(result: Fields) -> dict[str, Any]:
    """The curves for a person, without imaginary parts that are only the solver's round-off."""
    noise = (result.error or {}).get("step", 0)
    return {label: v if (abs(np.imag(v)) > noise).any() else np.real(v) for label, v in curves(result).items()}


def point(result: Fields, number: int) -> dict[str, Any]:
    """Each swept path's value at this point, counted along the flattened axes."""
    if not result.axes:
        return {}
    places = np.unravel_index(number, result.failed.shape) if result.grid else [number] * len(result.axes)
    return {path: values[place] for (path, values), place in zip(result.axes.items(), places, strict=True)}


def series_times(result: Fields) -> Any:
    """The times along the last axis of its `curves`, if they have such an axis."""
    return None if result.task == "readout" else result.times
