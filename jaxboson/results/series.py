"""Results that follow some quantities in time."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxboson.numerics import Array
from jaxboson.results import panels, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result, Variable
from jaxboson.results.sweeps import Swept
from jaxboson.trees import record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@record
class SeriesResult(Result):
    values: Any
    times: Array

    _in_json: ClassVar[tuple[str, ...]] = ("values", "times")
    _quantity: ClassVar[str]
    """What the values are, for an axis."""

    def _curves(self) -> Curves:
        return {self._quantity: self.values}

    def _table(self) -> list[str]:
        columns = self._shown()
        return [tables.table(["t (ns)", *columns], list(zip(self.times, *columns.values(), strict=True)))]

    def _panels(self) -> list[Panel]:
        return [self._draw_in_time, *panels.of_pulses(self.model)]

    def _draw_in_time(self, axes: Axes) -> None:
        for label, values in self._shown().items():
            panels.line(axes, self.times, values, label)
        axes.set(xlabel="time (ns)", ylabel=self._quantity)
        axes.legend(fontsize="small", ncols=1 + len(axes.lines) // 8)

    def _is_one_point(self) -> bool:
        return np.ndim(self.times) == 1

    def _variables(self) -> dict[str, Variable]:
        return {"values": Variable(("time",), self.values)}

    def _coordinates(self) -> dict[str, Any]:
        return time_coordinate(self.times, self._swept)

    def _swept_columns(self) -> Curves:
        return {f"last {label}": values[..., -1] for label, values in self._shown().items()}

    def _swept_panels(self) -> list[Panel]:
        draw = functools.partial(self._swept.draw, times=self.times)
        return [functools.partial(draw, label=label, values=values) for label, values in self._shown().items()]


def time_coordinate(times: Array, swept: Swept) -> dict[str, Any]:
    """It is called "time" if all points share it, and otherwise "t"."""
    rows = np.reshape(times, (-1, times.shape[-1]))
    if np.all(rows == rows[0]):
        return {"time": ("time", rows[0], {"units": "ns"})}
    return {"t": ([*swept.dimensions, "time"], times, {"units": "ns"})}
