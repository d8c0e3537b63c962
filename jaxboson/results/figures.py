"""A figure for every result."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.delivery import through_lines
from jaxboson.model.equation import timed
from jaxboson.model.network import Network
from jaxboson.model.pulse import Pulse, as_signal
from jaxboson.model.signals import signal_at
from jaxboson.results import pictures
from jaxboson.results.chip_map import chip_map
from jaxboson.results.fields import Fields, curves, point, series_times, shown
from jaxboson.results.fit_figure import fit_figure
from jaxboson.studies.paths import labelled, unit_of

Panel = Callable[[Any], None]
_MOST_BARS, _MOST_MAPS = 12, 3


def figure(result: Fields, detached: bool = False) -> Any:
    """A detached figure is unknown to pyplot, and so needs no display."""
    import matplotlib.figure
    import matplotlib.pyplot

    make: Any = matplotlib.figure.Figure if detached else matplotlib.pyplot.figure
    if result.task == "fit":
        return fit_figure(make, result)
    if result.task == "layer" and np.size(result.process_fidelity) <= _MOST_MAPS:
        return _chips(make(figsize=(11.5, 6 * np.size(result.process_fidelity)), layout="constrained"), result)
    panels = _panels(result)
    rows = -(-len(panels) // 3)
    columns = -(-len(panels) // rows)
    drawn = make(figsize=(4.6 * columns + 0.6, 3.4 * rows), layout="constrained")
    for k, panel in enumerate(panels):
        panel(drawn.add_subplot(rows, columns, k + 1))
    return drawn


def _chips(drawn: Any, result: Fields) -> Any:
    """A map for each point, all on one scale."""
    if not result.budget or not isinstance(result.model, Network):
        raise InputError("a map needs the model and the budget that run() gives")
    tuned, fidelities = result.history is not None and len(result.history) > 0, np.ravel(result.process_fidelity)
    grid, scale = drawn.add_gridspec(len(fidelities) + tuned, 2, width_ratios=(3, 1)), None
    for k, fidelity in enumerate(fidelities):
        budget = {cluster: np.ravel(share)[k] for cluster, share in result.budget.items()}
        axes = drawn.add_subplot(grid[k : k + 1 + tuned, 0])
        scale = chip_map(axes, result.model, budget, scale)
        where = "".join(
            f", {path} = {value:.6g} {unit_of(path, result.model)}"
            for path, value in point(result, k).items()
            if not np.ndim(value)
        )
        axes.set_title(f"process fidelity {fidelity:.5f}{where}")
        _bars(drawn.add_subplot(grid[k, 1]), budget, "share of −ln F")
    if tuned:
        _convergence(drawn.add_subplot(grid[1, 1]), result)
    return drawn


def _panels(result: Fields) -> list[Panel]:
    if result.axes:
        quantities = {"infidelity": 1 - result.fidelity} if result.task == "gate" else {}
        quantities |= {label: values for label, values in shown(result).items() if label != "fidelity"}
        return [lambda axes, item=item: _sweep(axes, result, *item) for item in list(quantities.items())[:6]]  # type: ignore[misc]
    main = {"gate": _budget, "operator": _matrix, "polynomial": _coefficients, "steady": _steady}.get(
        result.task, _series
    )
    panels: list[Any] = [_iq_plane, _photons] if result.task == "readout" else [main]
    if result.pauli:
        panels += [pictures.transfer_panel, _pauli_errors]
    if isinstance(result.model, Network) and result.model.pulses and result.task != "steady":
        kinds = sorted({pulse.kind == "flux" for pulse in result.model.pulses})
        panels += [functools.partial(_pulses, flux=flux) for flux in kinds]
    if result.history is not None and len(result.history):
        panels.append(_convergence)
    states = pictures.state_panels(result) if result.task == "density" else []
    return states + [lambda axes, panel=panel: panel(axes, result) for panel in panels]  # type: ignore[misc]


def _is_real(values: np.ndarray) -> bool:
    return bool(np.nanmax(np.abs(values.imag)) <= 1e-6 * np.nanmax(np.abs(values)))


def _lines(axes: Any, x: np.ndarray, values: np.ndarray, label: str, **style: Any) -> None:
    order = np.argsort(x)
    x, values = np.asarray(x)[order], np.asarray(values)[order]
    style = {"marker": "o" if len(x) < 30 else None, "markersize": 4} | style
    (line,) = axes.plot(x, values.real, label=label if _is_real(values) else f"Re {label}", **style)
    if not _is_real(values):
        axes.plot(x, values.imag, color=line.get_color(), label=f"Im {label}", **style | {"linestyle": "--"})


def _series(axes: Any, result: Fields) -> None:
    for label, values in shown(result).items():
        _lines(axes, result.times, values, label)
    axes.set(
        xlabel="time (ns)",
        ylabel={"expect": "expectation value", "density": "population"}.get(result.task, next(iter(curves(result)))),
    )
    axes.legend(fontsize="small", ncols=1 + len(axes.lines) // 8)


def _matrix(axes: Any, result: Fields) -> None:
    image = axes.imshow(np.abs(result.values), cmap="Blues")
    axes.figure.colorbar(image, label="|⟨m|A(T)|n⟩|")
    axes.set(xlabel="state n", ylabel="state m")
    modes, size = len(result.levels or "q"), len(result.values)
    ticks = range(0, size, -(-size // 9))
    names = ["".join(map(str, np.unravel_index(k, (round(size ** (1 / modes)),) * modes))) for k in ticks]
    axes.set(xticks=ticks, yticks=ticks, xticklabels=names, yticklabels=names)


def _bars(axes: Any, sizes: dict[str, float], label: str) -> None:
    largest = sorted(sizes.items(), key=lambda item: abs(item[1]))[-_MOST_BARS:]
    axes.barh(*zip(*largest, strict=True))
    axes.ticklabel_format(axis="x", scilimits=(-2, 3))
    axes.set(xlabel=label)


def _coefficients(axes: Any, result: Fields) -> None:
    _bars(axes, {term: abs(value) for term, value in result.values.items()}, "|coefficient|")


def _steady(axes: Any, result: Fields) -> None:
    _bars(axes, {label: abs(value) for label, value in result.values.items()}, "|steady value|")


def _iq_plane(axes: Any, result: Fields) -> None:
    """The dots are a tenth of the duration apart."""
    for k, path in enumerate(result.iq):
        axes.plot(path.real, path.imag, marker="o", markersize=3, markevery=len(path) // 10, label=f"qubit in {k}")
    axes.set(xlabel="I = Re ⟨a⟩", ylabel="Q = Im ⟨a⟩")
    axes.set_aspect("equal", "datalim")
    axes.set_title(f"SNR {result.snr:.2f}, assignment error {result.assignment_error:.2e}", fontsize="medium")
    axes.legend(fontsize="small")


def _photons(axes: Any, result: Fields) -> None:
    for k, photons in enumerate(result.photons):
        _lines(axes, result.times, photons, f"qubit in {k}")
    axes.set(xlabel="time (ns)", ylabel="photons")


def _pauli_errors(axes: Any, result: Fields) -> None:
    _bars(axes, dict(list(result.pauli.items())[1:]), "chance of the Pauli error")


def _budget(axes: Any, result: Fields) -> None:
    rough = {"leakage": result.leakage, "other": 1 - result.fidelity - result.leakage}
    _bars(axes, result.budget or rough, "infidelity")
    axes.set_title(f"infidelity {1 - result.fidelity:.2e}", fontsize="medium")


def _pulses(axes: Any, result: Fields, flux: bool) -> None:
    """As they are sent, and dotted as they arrive through a line."""
    pulses = timed(result.model)
    delivered = through_lines(result.model).pulses if result.model.lines else pulses  # type: ignore[union-attr]
    end = 1.2 * max(pulse.start + pulse.duration for pulse in pulses)
    for sent, pulse in itertools.zip_longest(pulses, delivered):
        if (pulse.kind == "flux") != flux or not pulse.duration:
            continue
        label = pulse.name or f"{pulse.kind} {pulse.mode}"
        if sent:
            _envelope(axes, sent, sent.start + sent.duration, label)
        if not sent or vars(pulse).get("settling"):
            _envelope(
                axes, pulse, end, f"{label} as it arrives" if sent else f"crosstalk on {pulse.mode}", linestyle=":"
            )
    axes.set(xlabel="time (ns)", ylabel="flux (Φ₀)" if flux else "envelope (MHz)")
    if len(axes.lines) <= 10:
        axes.legend(fontsize="small")


def _envelope(axes: Any, pulse: Pulse, end: float, label: str, **style: Any) -> None:
    carrier = pulse.carrier if pulse.kind != "drive" and isinstance(pulse.carrier, float) else None
    count = int(min((end - pulse.start) * max(400 / pulse.duration, 20 * abs(carrier or 0)), 1e5))
    times = pulse.start + (end - pulse.start) * (np.arange(count) + 0.5) / count
    # A modulation is slow enough to see.
    envelope = signal_at(as_signal([pulse], 0, None if carrier is None else [carrier], 1.0), times)
    envelope = (1 if pulse.kind == "flux" else 1e3) * (envelope if pulse.kind == "drive" else envelope.real)
    _lines(axes, np.concatenate([[pulse.start], times, [end]]), np.pad(envelope, 1), label, **style)


def _convergence(axes: Any, result: Fields) -> None:
    axes.plot(1 + np.arange(len(result.history)), result.history)
    axes.set(xlabel="step", ylabel="best objective", yscale="log" if np.all(result.history > 0) else "linear")


def _sweep(axes: Any, result: Fields, label: str, values: np.ndarray) -> None:
    """A line or a map. With one swept axis, time is the map's other; further axes are cut in the middle."""
    named = [
        (labelled(p, result.model), v) if v.ndim == 1 else (f"{p} (index)", np.arange(len(v)))
        for p, v in result.axes.items()
    ]
    named = named if result.grid else named[:1]
    if result.task == "operator":
        label, values = f"‖{label}‖", np.linalg.norm(values, axis=(-2, -1))
    elif series_times(result) is not None:
        times = result.times.reshape(-1, values.shape[-1])
        if len(named) == 1 and result.grid and times.shape[1] > 1 and np.all(times == times[0]):
            named.append(("time (ns)", times[0]))
        else:
            values = values[..., -1]
    for name, ticks in named[2:]:
        values = values[:, :, len(ticks) // 2]
        axes.set_title(f"{axes.get_title()} {name} = {ticks[len(ticks) // 2]:g}", fontsize="small")
    label, values = (label, values.real) if _is_real(values) else (f"|{label}|", np.abs(values))
    logarithmic = result.task == "gate" and np.nanmin(values) > 0 and np.nanmax(values) > 30 * np.nanmin(values)
    (x_name, x), *rest = named
    if rest and min(len(x), len(rest[0][1])) > 4:
        (y_name, y), across, up = rest[0], np.argsort(x), np.argsort(rest[0][1])
        mesh = axes.pcolormesh(x[across], y[up], values[across][:, up].T, norm="log" if logarithmic else None)
        axes.figure.colorbar(mesh, label=label)
        axes.set(xlabel=x_name, ylabel=y_name)
        return
    if rest:
        if len(x) < len(rest[0][1]):
            (x_name, x), rest, values = rest[0], named[:1], values.T
        for tick, column in zip(rest[0][1], values.T, strict=True):
            _lines(axes, x, column, f"{tick:g}")
        axes.legend(title=rest[0][0], fontsize="small")
    else:
        _lines(axes, x, values, label, **({} if result.grid else {"linestyle": "", "marker": "."}))
    axes.set(xlabel=x_name, ylabel=label, yscale="log" if logarithmic else "linear")
    axes.set_xscale(
        "log" if x.min() > 0 and x.max() > 90 * x.min() and np.ptp(np.diff(np.sort(x))) > x.min() else "linear"
    )
