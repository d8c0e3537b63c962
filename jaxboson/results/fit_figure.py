"""A fit's figure: the data, the fitted curve and the residuals, or for two settings three maps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxboson.results.fields import Fields
from jaxboson.studies.paths import labelled

_MOST = 6


def fit_figure(make: Callable[..., Any], result: Fields) -> Any:
    names = list(result.values)[:_MOST]
    drawn = make(figsize=(11, 3.6 * len(names)), layout="constrained")
    for name, row in zip(names, drawn.subfigures(len(names), squeeze=False)[:, 0], strict=True):
        prefix = name[: name.index(": ") + 2] if name.partition(": ")[0].isdecimal() else ""
        read, sigma = np.isfinite(result.values[name]), result.data.get(f"{prefix}sigma {name.removeprefix(prefix)}")
        settings = _settings(result, prefix, read)
        measured, fitted = result.data[name][read], result.values[name][read]
        if len(settings) == 2 and len(np.unique(list(settings.values()), axis=1).T) > 15:
            _maps(row.subplots(1, 3, sharey=True), settings, name, measured, fitted)
        else:
            _curve(
                row.subplots(2, sharex=True, height_ratios=(3, 1)),
                settings,
                name,
                measured,
                fitted,
                None if sigma is None else sigma[read],
            )
    return drawn


def _settings(result: Fields, prefix: str, read: np.ndarray) -> dict[str, np.ndarray]:
    """Those of one experiment that vary, leaving out any that just follows another."""
    found: dict[str, np.ndarray] = {}
    for title, column in result.data.items():
        own = title.removeprefix(prefix)
        if (
            not title.startswith(prefix)
            or title in result.values
            or own.startswith("sigma ")
            or own.partition(": ")[0].isdecimal()
        ):
            continue
        before = np.unique([np.zeros(read.sum()), *found.values()], axis=1).shape[1]
        if np.unique([column[read], *found.values()], axis=1).shape[1] > before:
            found["time (ns)" if own == "time" else labelled(own, result.model)] = column[read]
    return found


def _curve(axes: Any, settings: dict[str, np.ndarray], name: str, measured: Any, fitted: Any, sigma: Any) -> None:
    label, x = next(iter(settings.items())) if len(settings) == 1 else ("row", 1 + np.arange(len(measured)))
    order = np.argsort(x)
    axes[0].errorbar(x, measured, sigma, fmt="o", markersize=3, label="data")
    axes[0].plot(x[order], fitted[order], label="fit", zorder=3)
    axes[0].set(ylabel=name)
    axes[0].legend(fontsize="small")
    axes[1].axhline(0, color="0.7")
    axes[1].plot(x, (measured - fitted) / (1 if sigma is None else sigma), "o", markersize=3)
    axes[1].set(xlabel=label, ylabel="data − fit" if sigma is None else "(data − fit) / σ")


def _maps(axes: Any, settings: dict[str, np.ndarray], name: str, measured: Any, fitted: Any) -> None:
    (x, across), (y, up) = (np.unique(column, return_inverse=True) for column in settings.values())
    scale, gap = {"vmin": measured.min(), "vmax": measured.max()}, abs(measured - fitted).max()
    styles = scale, scale, {"vmin": -gap, "vmax": gap, "cmap": "RdBu"}
    tables = {f"{name}, measured": measured, "fitted": fitted, "data − fit": measured - fitted}
    for panel, (title, values), style in zip(axes, tables.items(), styles, strict=True):
        if len(x) * len(y) <= 2 * len(values):
            grid = np.full((len(y), len(x)), np.nan)
            grid[up, across] = values
            image = panel.pcolormesh(x, y, grid, **style)
        else:
            image = panel.scatter(x[across], y[up], c=values, s=12, **style)
        panel.figure.colorbar(image, ax=panel)
        panel.set(title=title, xlabel=next(iter(settings)))
    axes[0].set(ylabel=list(settings)[1])
