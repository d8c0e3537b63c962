"""A fit's figure: the data, the fitted curve and the residuals, or for two settings three maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxboson.model.paths import labelled
from jaxboson.model.system import Model
from jaxboson.results.panels import NewFigure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Columns: TypeAlias = Mapping[str, np.ndarray]
_MOST_OBSERVABLES = 6
_FEWEST_FOR_A_MAP = 16


class _Observable(NamedTuple):
    """At the rows where it was measured."""

    name: str
    settings: Columns
    measured: np.ndarray
    fitted: np.ndarray
    sigma: np.ndarray | None


def fit_figure(new_figure: NewFigure, data: Columns, fitted: Columns, model: Model | None) -> Figure:
    names = list(fitted)[:_MOST_OBSERVABLES]
    figure = new_figure(figsize=(11, 3.6 * len(names)), layout="constrained")
    for name, row in zip(names, figure.subfigures(len(names), squeeze=False)[:, 0], strict=True):
        prefix = _prefix(name)
        read = np.isfinite(fitted[name])
        own = {title.removeprefix(prefix): data[title] for title in data if _prefix(title) == prefix}
        sigma = own.get(f"sigma {name.removeprefix(prefix)}")
        given = {title: column[read] for title, column in own.items() if _is_setting(title, prefix, fitted)}
        settings = _varying(given, model, int(read.sum()))
        found = _Observable(
            name, settings, data[name][read], fitted[name][read], None if sigma is None else sigma[read]
        )
        if len(settings) == 2 and np.unique(list(settings.values()), axis=1).shape[1] >= _FEWEST_FOR_A_MAP:
            _maps(row.subplots(1, 3, sharey=True), found)
        else:
            _curve(row.subplots(2, sharex=True, height_ratios=(3, 1)), found)
    return figure


def _prefix(title: str) -> str:
    """That of a further experiment's columns, such as "2: "."""
    number, separator, _ = title.partition(": ")
    return number + separator if number.isdecimal() else ""


def _is_setting(title: str, prefix: str, fitted: Columns) -> bool:
    return prefix + title not in fitted and not title.startswith("sigma ")


def _varying(settings: Columns, model: Model | None, rows: int) -> Columns:
    """By their labels, and without any that just follows another."""
    found: dict[str, np.ndarray] = {}
    for title, column in settings.items():
        before = np.unique([np.zeros(rows), *found.values()], axis=1).shape[1]
        if np.unique([column, *found.values()], axis=1).shape[1] > before:
            found["time (ns)" if title == "time" else labelled(title, model)] = column
    return found


def _curve(axes: Sequence[Axes], observable: _Observable) -> None:
    name, settings, measured, fitted, sigma = observable
    upper, lower = axes
    label, x = next(iter(settings.items())) if len(settings) == 1 else ("row", 1 + np.arange(len(measured)))
    order = np.argsort(x)
    upper.errorbar(x, measured, sigma, fmt="o", markersize=3, label="data")
    upper.plot(x[order], fitted[order], label="fit", zorder=3)
    upper.set(ylabel=name)
    upper.legend(fontsize="small")
    lower.axhline(0, color="0.7")
    lower.plot(x, (measured - fitted) / (1 if sigma is None else sigma), "o", markersize=3)
    lower.set(xlabel=label, ylabel="data − fit" if sigma is None else "(data − fit) / σ")


def _maps(axes: Sequence[Axes], observable: _Observable) -> None:
    name, settings, measured, fitted, _ = observable
    x_label, y_label = settings
    x, across = np.unique(settings[x_label], return_inverse=True)
    y, up = np.unique(settings[y_label], return_inverse=True)
    scale = {"vmin": measured.min(), "vmax": measured.max()}
    gap = abs(measured - fitted).max()
    maps: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        (f"{name}, measured", measured, scale),
        ("fitted", fitted, scale),
        ("data − fit", measured - fitted, {"vmin": -gap, "vmax": gap, "cmap": "RdBu"}),
    ]
    fills_a_grid = len(x) * len(y) <= 2 * len(measured)
    for panel, (title, values, style) in zip(axes, maps, strict=True):
        if fills_a_grid:
            grid = np.full((len(y), len(x)), np.nan)
            grid[up, across] = values
            panel.figure.colorbar(panel.pcolormesh(x, y, grid, **style), ax=panel)
        else:
            panel.figure.colorbar(panel.scatter(x[across], y[up], c=values, s=12, **style), ax=panel)
        panel.set(title=title, xlabel=x_label)
    axes[0].set(ylabel=y_label)
