"""Panels that show a state."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxboson.results import phase_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POLES = {"|0⟩": (0, 0, 1.15), "|1⟩": (0, 0, -1.25), "|+⟩": (1.3, 0, 0), "|+i⟩": (0, 1.2, 0)}


def bloch(flat: Axes, rho: np.ndarray, times: np.ndarray) -> None:
    """The path of a qubit's [times, 2, 2] matrices. It puts axes in three dimensions in the place of these."""
    figure = flat.figure
    place = flat.get_subplotspec()
    flat.remove()
    axes = figure.add_subplot(place, projection="3d")

    angle = np.linspace(0, 2 * np.pi, 100)
    for k in range(3):
        axes.plot(*np.roll([np.cos(angle), np.sin(angle), 0 * angle], k, 0), color="0.8", linewidth=0.8)
        axes.plot(*np.roll([[-1, 1], [0, 0], [0, 0]], k, 0), color="0.8", linewidth=0.8)
    for label, pole in _POLES.items():
        axes.text(*pole, label, ha="center")

    x = 2 * rho[:, 1, 0].real
    y = 2 * rho[:, 1, 0].imag
    z = (rho[:, 0, 0] - rho[:, 1, 1]).real
    axes.plot(x, y, z, color="0.4", linewidth=0.8)
    figure.colorbar(axes.scatter(x, y, z, c=times, s=10, depthshade=False), label="time (ns)", shrink=0.7)
    axes.set(xlabel="x", ylabel="y", box_aspect=(1, 1, 1), xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), zlim=(-0.7, 0.7))
    axes.view_init(18, 30)
    axes.set_axis_off()


def wigner(axes: Axes, rho: np.ndarray, shown: int) -> None:
    """Of one of a mode's [times, levels, levels] matrices, on a square that holds them all."""
    populations = np.diagonal(rho, 0, 1, 2).real.max(0)
    highest = np.flatnonzero(populations >= 0.01 * populations.max())[-1]
    reach = np.sqrt(2 * highest + 1) + 1
    x = np.linspace(-reach, reach, 121)
    found = phase_space.wigner(rho[shown], x, x)
    mesh = axes.pcolormesh(x, x, found, cmap="RdBu_r", vmin=-1 / np.pi, vmax=1 / np.pi, rasterized=True)
    axes.figure.colorbar(mesh, label="W(x, p)")
    axes.set(xlabel="x", ylabel="p", aspect="equal")
