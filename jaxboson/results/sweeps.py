"""A sweep's axes, for its table, its figure and its dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxboson.model.paths import labelled, unit_of
from jaxboson.model.system import Model
from jaxboson.numerics import Array
from jaxboson.results import panels, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_FOR_A_MAP = 5


class _Axis(NamedTuple):
    name: str
    ticks: np.ndarray


class Swept(NamedTuple):
    """Without a sweep it has no axes, and one point."""

    axes: Mapping[str, np.ndarray]
    grid: bool
    model: Model | None

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.axes.values()))
        return lengths if self.grid else lengths[:1]

    @property
    def dimensions(self) -> list[str]:
        return list(self.axes) if self.grid else ["point"]

    def coordinates(self) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
        """For xarray."""
        return {
            path: (path if self.grid else "point", _ticks(values), {"units": unit_of(path, self.model)})
            for path, values in self.axes.items()
        }

    def point(self, number: int | np.integer | np.ndarray) -> dict[str, np.ndarray]:
        """Each path's value at this point, counted along the flattened axes."""
        if not self.axes:
            return {}
        places: tuple[Array, ...] = np.unravel_index(number, self.shape) * (1 if self.grid else len(self.axes))
        return {path: values[place] for (path, values), place in zip(self.axes.items(), places, strict=True)}

    def table(self, columns: Mapping[str, np.ndarray]) -> str:
        def cells(number: int) -> list[object]:
            return [*self.point(number).values(), *(column.flat[number] for column in columns.values())]

        header = [*(labelled(path, self.model) for path in self.axes), *columns]
        return tables.table(header, range(math.prod(self.shape)), cells)

    def draw(
        self, axes: Axes, label: str, values: np.ndarray, times: np.ndarray | None = None, may_be_small: bool = False
    ) -> None:
        """A line or a map. With one swept axis, time is the map's other. Further axes are cut in the middle.

        Values that `may_be_small` get a logarithmic scale if they span much.
        """
        along = [
            _Axis(labelled(path, self.model) if ticks.ndim == 1 else f"{path} (index)", _ticks(ticks))
            for path, ticks in self.axes.items()
        ][: len(self.shape)]
        if times is not None:
            rows = times.reshape(-1, values.shape[-1])
            if len(along) == 1 and self.grid and rows.shape[1] > 1 and np.all(rows == rows[0]):
                along.append(_Axis("time (ns)", rows[0]))
            else:
                values = values[..., -1]
        for name, ticks in along[2:]:
            middle = len(ticks) // 2
            values = values[:, :, middle]
            axes.set_title(f"{axes.get_title()} {name} = {ticks[middle]:g}", fontsize="small")

        if panels.is_real(values):
            values = values.real
        else:
            label = f"|{label}|"
            values = np.abs(values)
        logarithmic = may_be_small and 0 < 30 * np.nanmin(values) < np.nanmax(values)
        if values.ndim == 2 and min(values.shape) >= _FEWEST_FOR_A_MAP:
            _map(axes, along[0], along[1], values, label, logarithmic)
        else:
            self._lines(axes, along[:2], values, label)
            axes.set(ylabel=label, yscale="log" if logarithmic else "linear")

    def _lines(self, axes: Axes, along: list[_Axis], values: np.ndarray, label: str) -> None:
        if values.ndim == 1:
            (x,) = along
            style = {} if self.grid else {"linestyle": "", "marker": "."}
            panels.line(axes, x.ticks, values, label, **style)
        else:
            if len(along[0].ticks) < len(along[1].ticks):
                along = along[::-1]
                values = values.T
            x, other = along
            for tick, column in zip(other.ticks, values.T, strict=True):
                panels.line(axes, x.ticks, column, f"{tick:g}")
            axes.legend(title=other.name, fontsize="small")
        spans_decades = 0 < 90 * x.ticks.min() < x.ticks.max()
        uneven = spans_decades and np.ptp(np.diff(np.sort(x.ticks))) > x.ticks.min()
        axes.set(xlabel=x.name, xscale="log" if uneven else "linear")


def _map(axes: Axes, x: _Axis, y: _Axis, values: np.ndarray, label: str, logarithmic: bool) -> None:
    across = np.argsort(x.ticks)
    up = np.argsort(y.ticks)
    mesh = axes.pcolormesh(x.ticks[across], y.ticks[up], values[across][:, up].T, norm="log" if logarithmic else None)
    axes.figure.colorbar(mesh, label=label)
    axes.set(xlabel=x.name, ylabel=y.name)


def _ticks(values: np.ndarray) -> np.ndarray:
    """Lists, such as a pulse's samples, are counted."""
    return values if values.ndim == 1 else np.arange(len(values))
