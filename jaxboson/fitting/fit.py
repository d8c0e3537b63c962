"""What a user asks of a fit."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxboson import files
from jaxboson.errors import InputError
from jaxboson.fitting import data as tables
from jaxboson.fitting.spreadsheet import MAX_BYTES
from jaxboson.model.inputs import checks
from jaxboson.studies import paths
from jaxboson.tasks.question import Problem
from jaxboson.trees import assign


@dataclass(frozen=True, eq=False)
class Fit:
    """Fits some of an experiment's numbers to measurements, by least squares.

    It minimises Σ ((measured − simulated)/sigma)² over the rows, starting from the experiment's own values. The result
    has the fitted `parameters`, their standard errors as `uncertainties`, and the fitted `model`.

    Args:
        data: A CSV file or its text, a mapping from titles to arrays, a pandas frame or an xarray dataset. Each row is
            one measurement. A title is a path or "time", such as "last.delay (ns)"; an observable's label, or for a
            readout "snr", "assignment_error", "flip0" or "flip1"; or "sigma", the standard error of the column before
            it. Arrays with no unit in their title are in GHz and ns.
        parameters: The paths to fit, such as "q0.t2".
        scale: Fits each observable as gain·value + offset, since instruments give volts. Both are complex for data
            that has a real and an imaginary part.
        bounds: A mapping from paths to their (lowest, highest) values. These ranges are scanned first, to find the
            deepest of many minima.
        starts: How many points that scan has. By default there are a few for each fringe that the bounds may hold.
            With 1 there is no scan.
        steps: The most steps to take from each start.
        together: Other experiments, each with a `Fit` of its own. All are fitted at once, and those that list the same
            path share its value.
        cable_delay: With `scale`, also fits a delay τ that multiplies complex data by exp(2πi·carrier·τ).

    Examples:
        >>> data = {"time (us)": [0, 1, 2, 4], "n(q)": [1.0, 0.607, 0.368, 0.135]}
        >>> guess = jb.Network([jb.Mode("q", 5.0, levels=2, t1=1500)])
        >>> task = jb.Expect("n(q)", state={"q": 1})
        >>> result = jb.Experiment(guess, task, fit=jb.Fit(data, ["q.t1"]), tolerance=1e-6).run()
        >>> print(f"{result.parameters['q.t1'] / 1000:.2f} µs")
        2.00 µs
    """

    data: Any
    parameters: Sequence[str]
    _: KW_ONLY
    scale: bool = False
    bounds: Mapping[str, Any] = field(default_factory=dict)
    starts: int | None = None
    steps: int = 100
    together: Sequence[Any] = ()
    cable_delay: bool = False

    def __post_init__(self) -> None:
        checks.flags(self, "scale", "cable_delay")
        if self.cable_delay and not self.scale:
            raise InputError("a cable_delay comes with a complex gain; set scale = true")
        names = paths.listed(self.parameters, "fit, such as 'q0.t2'")
        together = tuple(self.together) if isinstance(self.together, Iterable) else (self.together,)
        if not all(isinstance(getattr(other, "fit", None), Fit) and not other.fit.together for other in together):
            raise InputError("together must list experiments, each with a fit that has no together of its own")
        starts = self.starts if self.starts is None else checks.whole(self.starts, "starts", 1, 10**5)
        assign(
            self, parameters=names, bounds=paths.checked_bounds(self.bounds, names), together=together, starts=starts
        )
        assign(self, steps=checks.whole(self.steps, "steps", 1, 10**5), scale=bool(self.scale))
        if not isinstance(self.data, str | os.PathLike):
            return assign(self, _content=tables.as_columns(self.data))
        if "\n" in str(self.data):
            return assign(self, _content="\n".join(str(self.data).splitlines()))
        try:
            assign(
                self, _content=files.read_text(self.data, MAX_BYTES), data=str(Path(self.data).expanduser().resolve())
            )
        except InputError as error:
            raise InputError(f"{self.data}: {error}") from None


def file_of(fit: Fit) -> Path | None:
    """That of its data, if it has one."""
    return Path(fit.data) if isinstance(fit.data, str) and "\n" not in fit.data else None


def rows_for(fit: Fit, problem: Problem) -> tables.Rows:
    """Refuses a task, a parameter or data that cannot be fitted."""
    if not problem.question.measurable:
        raise InputError("a fit needs an expect, steady or readout task, whose values were measured")
    for path in fit.parameters:
        value = paths.value_at(problem, path)
        if np.ndim(value) or np.iscomplexobj(value):
            raise InputError(f"{path} is not one real number, so it cannot be fitted")
    source = f"{file.name}: " if (file := file_of(fit)) else "data: "
    try:
        rows = tables.rows_of(vars(fit)["_content"], problem, fit.scale)
        for path in rows.settings.keys() & set(fit.parameters):
            raise InputError(f"{path} is both a column and a parameter; it is either set or fitted")
        paths.with_values(problem, {"duration" if p == "time" else p: v for p, v in rows.settings.items()})
    except InputError as error:
        raise InputError(f"{source}{error}") from None
    return rows
