"""Panels that many figures share. Each draws into matplotlib's axes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxboson.model.delivery import through_lines
from jaxboson.model.envelopes.signals import signal_at
from jaxboson.model.equation import timed
from jaxboson.model.network import Network
from jaxboson.model.pulses.pulse import Pulse, as_signal
from jaxboson.model.system import Model

if TYPE_CHECKING:  # matplotlib is slow to load, so that waits for the first figure
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel: TypeAlias = Callable[["Axes"], None]
NewFigure: TypeAlias = Callable[..., "Figure"]
"""It takes the arguments of matplotlib's `Figure`."""

_MOST_BARS = 12
_MOST_TICKS = 16
_MOST_COLUMNS = 3


def side_by_side(new_figure: NewFigure, panels: Sequence[Panel]) -> Figure:
    rows = -(-len(panels) // _MOST_COLUMNS)
    columns = -(-len(panels) // rows)
    figure = new_figure(figsize=(4.6 * columns + 0.6, 3.4 * rows), layout="constrained")
    for k, panel in enumerate(panels):
        panel(figure.add_subplot(rows, columns, k + 1))
    return figure


def is_real(values: np.ndarray) -> bool:
    return bool(np.nanmax(np.abs(values.imag)) <= 1e-6 * np.nanmax(np.abs(values)))


def line(axes: Axes, x: np.ndarray, values: np.ndarray, label: str, **style: Any) -> None:
    """An imaginary part is dashed."""
    order = np.argsort(x)
    x = np.asarray(x)[order]
    values = np.asarray(values)[order]
    style = {"marker": "o" if len(x) < 30 else None, "markersize": 4} | style
    (drawn,) = axes.plot(x, values.real, label=label if is_real(values) else f"Re {label}", **style)
    if not is_real(values):
        style |= {"color": drawn.get_color(), "linestyle": "--"}
        axes.plot(x, values.imag, label=f"Im {label}", **style)


def bars(axes: Axes, sizes: Mapping[str, float], label: str) -> None:
    largest = dict(sorted(sizes.items(), key=lambda item: abs(item[1]))[-_MOST_BARS:])
    axes.barh(list(largest), list(largest.values()))
    axes.ticklabel_format(axis="x", scilimits=(-2, 3))
    axes.set(xlabel=label)


def matrix(axes: Axes, entries: np.ndarray, names: Sequence[str], label: str, **style: Any) -> None:
    """With the same names for its rows and its columns."""
    axes.figure.colorbar(axes.imshow(entries, **style), label=label)
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    shown = [names[k] for k in ticks]
    axes.set_xticks(ticks, shown, rotation=90 if len(ticks) > 8 else 0, fontsize="small")
    axes.set_yticks(ticks, shown, fontsize="small")


def convergence(axes: Axes, history: np.ndarray) -> None:
    axes.plot(1 + np.arange(len(history)), history)
    axes.set(xlabel="step", ylabel="best objective", yscale="log" if np.all(history > 0) else "linear")


def of_pulses(model: Model | None) -> list[Panel]:
    """One for the pulses in flux and one for the others, where there are any."""
    if not isinstance(model, Network):
        return []
    kinds = sorted({pulse.kind == "flux" for pulse in model.pulses})
    return [functools.partial(_pulses, network=model, flux=flux) for flux in kinds]


def _pulses(axes: Axes, network: Network, flux: bool) -> None:
    """As they are sent, and dotted as they arrive through a line."""
    pulses = timed(network)
    delivered = through_lines(network).pulses if network.lines else pulses
    end = 1.2 * max(pulse.start + pulse.duration for pulse in pulses)
    for sent, pulse in itertools.zip_longest(pulses, delivered):
        if (pulse.kind == "flux") != flux or not pulse.duration:
            continue
        label = pulse.name or f"{pulse.kind} {pulse.mode}"
        if sent is None:
            _envelope(axes, pulse, end, f"crosstalk on {pulse.mode}", linestyle=":")
            continue
        _envelope(axes, sent, sent.start + sent.duration, label)
        if vars(pulse).get("settling"):
            _envelope(axes, pulse, end, f"{label} as it arrives", linestyle=":")
    axes.set(xlabel="time (ns)", ylabel="flux (Φ₀)" if flux else "envelope (MHz)")
    if len(axes.lines) <= 10:
        axes.legend(fontsize="small")


def _envelope(axes: Axes, pulse: Pulse, end: float, label: str, **style: Any) -> None:
    # A modulation is slow enough to see, and a drive's carrier is not.
    carrier = pulse.carrier if pulse.kind != "drive" and isinstance(pulse.carrier, float) else None
    per_ns = max(400 / pulse.duration, 20 * abs(carrier or 0))
    count = int(min((end - pulse.start) * per_ns, 1e5))
    times = pulse.start + (end - pulse.start) * (np.arange(count) + 0.5) / count
    envelope = signal_at(as_signal([pulse], 0, None if carrier is None else [carrier], 1.0), times)
    if pulse.kind != "drive":
        envelope = envelope.real
    unit = 1 if pulse.kind == "flux" else 1e3
    line(axes, np.concatenate([[pulse.start], times, [end]]), unit * np.pad(envelope, 1), label, **style)
