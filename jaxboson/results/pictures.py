"""Panels that show a state or a channel. Each draws into a place of a figure's grid."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxboson.results.fields import Fields
from jaxboson.results.phase_space import wigner

_SNAPSHOTS = 3
_MOST_TICKS = 16


def state_panels(result: Fields) -> list[Callable[[Any], None]]:
    """A Bloch trajectory for a qubit, Wigner functions for one mode, and otherwise the matrix itself."""
    (_, levels), *others = result.modes
    order = np.argsort(result.times)
    shown = order[np.unique(np.linspace(0, len(order) - 1, _SNAPSHOTS).round().astype(int))]
    if not others and levels == 2:
        return [functools.partial(_bloch, result, order), functools.partial(_matrix, result, order[-1])]
    return [functools.partial(_matrix if others else _wigner, result, k) for k in shown]


def _bloch(result: Fields, order: np.ndarray, axes: Any) -> None:
    figure, place, rho = axes.figure, axes.get_subplotspec(), np.asarray(result.values)[order]
    axes.remove()
    axes, circle = figure.add_subplot(place, projection="3d"), np.linspace(0, 2 * np.pi, 100)
    for k in range(3):
        axes.plot(*np.roll([np.cos(circle), np.sin(circle), 0 * circle], k, 0), color="0.8", linewidth=0.8)
        axes.plot(*np.roll([[-1, 1], [0, 0], [0, 0]], k, 0), color="0.8", linewidth=0.8)
    for place, label in (((0, 0, 1.15), "|0⟩"), ((0, 0, -1.25), "|1⟩"), ((1.3, 0, 0), "|+⟩"), ((0, 1.2, 0), "|+i⟩")):
        axes.text(*place, label, ha="center")
    path = 2 * rho[:, 1, 0].real, 2 * rho[:, 1, 0].imag, (rho[:, 0, 0] - rho[:, 1, 1]).real
    axes.plot(*path, color="0.4", linewidth=0.8)
    figure.colorbar(axes.scatter(*path, c=result.times[order], s=10, depthshade=False), label="time (ns)", shrink=0.7)
    axes.set(xlabel="x", ylabel="y", box_aspect=(1, 1, 1), xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), zlim=(-0.7, 0.7))
    axes.view_init(18, 30)
    axes.set_axis_off()


def _wigner(result: Fields, k: int, axes: Any) -> None:
    populations = np.diagonal(result.values, 0, 1, 2).real.max(0)
    reach = np.sqrt(2 * np.flatnonzero(populations >= 0.01 * populations.max())[-1] + 1) + 1
    x = np.linspace(-reach, reach, 121)
    found = wigner(np.asarray(result.values[k]), x, x)
    mesh = axes.pcolormesh(x, x, found, cmap="RdBu_r", vmin=-1 / np.pi, vmax=1 / np.pi, rasterized=True)
    axes.figure.colorbar(mesh, label="W(x, p)")
    axes.set(xlabel="x", ylabel="p", aspect="equal", title=f"{result.times[k]:.4g} ns")


def _matrix(result: Fields, k: int, axes: Any) -> None:
    names = ["".join(map(str, levels)) for levels in np.ndindex(*(count for _, count in result.modes))]
    axes.figure.colorbar(axes.imshow(abs(result.values[k]), cmap="Blues", vmin=0), label="|ρ|")
    label = " ".join(mode for mode, _ in result.modes)
    _name_ticks(axes, names)
    axes.set(xlabel=label, ylabel=label, title=f"{result.times[k]:.4g} ns")


def transfer_panel(axes: Any, result: Fields) -> None:
    axes.figure.colorbar(axes.imshow(result.transfer, cmap="RdBu_r", vmin=-1, vmax=1), label="transfer")
    _name_ticks(axes, list(result.pauli))
    axes.set(xlabel="Pauli in", ylabel="Pauli out")


def _name_ticks(axes: Any, names: list[str]) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    axes.set_xticks(ticks, [names[k] for k in ticks], rotation=90 * (len(ticks) > 8), fontsize="small")
    axes.set_yticks(ticks, [names[k] for k in ticks], fontsize="small")
