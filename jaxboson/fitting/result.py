"""The result of a fit."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxboson.fitting.figure import fit_figure
from jaxboson.model.paths import labelled
from jaxboson.results import tables
from jaxboson.results.panels import NewFigure
from jaxboson.results.result import Result, Variable
from jaxboson.trees import record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORTH_NAMING = 0.5
"""A weaker correlation is left out of the table."""


@record
class FitResult(Result, task="fit"):
    """The result of an experiment with a `Fit`. Its `parameters` are the fitted values.

    Attributes:
        values: The fitted curve at each row of `data`, by label.
        data: The columns by title, in GHz and ns. A second experiment's titles start with "2: ", and so on.
        uncertainties: The standard errors by path.
        correlations: The correlation matrix of those errors, of shape [parameters, parameters].
        chi2: χ² for each degree of freedom, if the data has sigma.
        gains: With `scale`, each observable's gain. Both parts of complex data have the same complex one.
        offsets: With `scale`, each observable's offset, and under "Im a(r)" the imaginary part of that of "a(r)".
        cable_delays: With `cable_delay`, each one's delay in ns. Gains and offsets then hold at the middle carrier.
    """

    values: dict[str, np.ndarray]
    data: dict[str, np.ndarray]
    uncertainties: dict[str, float]
    correlations: np.ndarray
    chi2: float | None = None
    gains: dict[str, complex] | None = None
    offsets: dict[str, float] | None = None
    cable_delays: dict[str, float] | None = None

    _in_json = ("values", "uncertainties", "correlations", "chi2", "gains", "offsets", "cable_delays")

    def _is_one_point(self) -> bool:
        return True

    def _table(self) -> list[str]:
        parameters = self.parameters or {}
        rows = [
            (labelled(path, self.model), f"{value:.10g}", f"{self.uncertainties[path]:.2g}")
            for path, value in parameters.items()
        ]
        lines = [tables.table(["parameter", "value", "standard error"], rows)]

        measurements = sum(np.isfinite(values).sum() for values in self.values.values())
        quality = "with no sigma, their scatter sets the errors"
        if self.chi2 is not None:
            quality = f"χ² is {self.chi2:.3f} per degree of freedom"
        lines.append(f"fitted to {measurements:,} measurements; {quality}")

        paths = list(parameters)
        for i, j in np.argwhere(np.triu(abs(self.correlations) > _WORTH_NAMING, 1))[: tables.FEW_ROWS]:
            lines.append(f"correlation of {paths[i]} and {paths[j]}: {self.correlations[i, j]:.2f}")
        if self.gains and self.offsets:
            lines += [
                f"{label}: gain {gain:.5g}, offset {self.offsets[label]:.5g}" for label, gain in self.gains.items()
            ]
        return lines + [f"{label}: cable delay {delay:.5g} ns" for label, delay in (self.cable_delays or {}).items()]

    def _tuning(self) -> list[str]:
        return []

    def _figure(self, new_figure: NewFigure) -> Figure:
        return fit_figure(new_figure, self.data, self.values, self.model)

    def _variables(self) -> dict[str, Variable]:
        """Each experiment has rows of its own."""
        columns: dict[str, Any] = self.data | {f"{label}, fitted": values for label, values in self.values.items()}
        numbers = {title: re.match(r"(\d+): ", title) for title in columns}
        return {
            title: Variable((f"row{number[1]}" if number else "row",), columns[title])
            for title, number in numbers.items()
        }
