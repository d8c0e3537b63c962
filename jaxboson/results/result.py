"""What the results of all tasks share. Each task has a subclass, with its own fields, table and figure."""

from __future__ import annotations

import dataclasses
import functools
import importlib.metadata
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxboson import files
from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.model.system import Model
from jaxboson.numerics import Array
from jaxboson.results import panels, tables
from jaxboson.results.panels import NewFigure, Panel
from jaxboson.results.sweeps import Swept
from jaxboson.trees import assign, is_traced, record, static

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

VERSION = importlib.metadata.version("jaxboson")
FORMAT = 4
"""Of a stored result. A field that an older format lacks keeps its default."""

Curves: TypeAlias = Mapping[str, Array]
"""A result's quantities by their labels."""

_BY_TASK: dict[str, type[Result]] = {}
_MOST_SWEPT_PANELS = 6
_COMMON_IN_JSON = ("axes", "parameters", "history", "stop", "failed", "residual", "error", "levels", "stats")
_POSITIONS = """values times start fidelity leakage angles budget operator error levels warnings axes grid failed
parameters history stop model experiment version slopes modes transfer pauli process_fidelity snr flip assignment_error
iq photons rates conditional_phase swap_angle uncertainties correlations chi2 gains offsets data"""
"""The order in which released programs may give the fields without their names."""


class Variable(NamedTuple):
    """An array for xarray, with the names of its axes after a sweep's, and the labels along those that have any."""

    axes: tuple[str, ...]
    values: Array
    labels: list[str] | None = None


@record
class Result:
    """What a run gives. Each task adds fields of its own, and those of other tasks read as None.

    In a sweep, arrays gain its leading axes.

    Attributes:
        task: Which task it answers: "operator", "expect", "density", "correlate", "response", "gate", "layer",
            "readout", "steady", "floquet", "entropy", "polynomial" or "fit".
        residual: The name of the method that was used for loss. In a sweep it is the most complete of those used.
        error: The estimated errors, measured as the tolerance is. "step" comes from the time steps, "residual" from the
            method for loss, and "truncation" from the levels left out. Where they apply, "cluster" comes from the
            clusters left out, and "noise" from the mean over noise.
        levels: How many levels of each mode were kept.
        stats: The work of the whole call, trial runs included. "runs" is how often the equation was solved, "steps" the
            time steps taken, "states" the size of the largest basis, and "compilations" the programs compiled.
        warnings: The messages that the run warned with.
        axes: A sweep's values by path.
        grid: Whether the sweep ran every combination of them.
        failed: True at a sweep's points that gave no finite answer.
        parameters: The tuned or fitted values by path.
        history: The best objective after each step of an optimisation, or a fit's sum of squares, of shape [steps].
        stop: Why that ended. "reached" means an error below a tenth of the tolerance, "converged" that it had stopped
            falling, "steps" that the steps ran out, "stalled" that a fit found no way further down, and
            "interrupted" that Ctrl-C was pressed.
        model: The model that was run, with the tuned or fitted values.
        experiment: That experiment as a file's text, or as comments where a file cannot hold it.
        version: The version of jaxboson that made the result.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=1000)])
        >>> result = jb.Experiment(qubit, jb.Expect("n(q)", state={"q": 1}, times=5), duration=1000).run()
        >>> print(result.times, result.values["n(q)"].shape, sum(result.error.values()) < 1e-4)
        [   0.  250.  500.  750. 1000.] (5,) True
    """

    task: str = static()
    residual: str = static()
    error: dict[str, float] | None = None
    levels: dict[str, int] | None = None
    stats: dict[str, int] | None = None
    warnings: tuple[str, ...] = static(default=())
    axes: dict[str, np.ndarray] | None = None
    grid: bool = static(default=True)
    failed: np.ndarray | None = None
    parameters: dict[str, Any] | None = None
    history: np.ndarray | None = None
    stop: str | None = static(default=None)
    model: Model | None = None
    experiment: str | None = static()
    version: str = static(default=VERSION)

    _in_json: ClassVar[tuple[str, ...]] = ()
    """The task's own fields that `to_dict` gives."""

    def __init_subclass__(cls, task: str | None = None) -> None:
        if task:
            _BY_TASK[task] = cls

    def __new__(cls, task: str = "", *_: object, **__: object) -> Self:
        """The task's name picks the subclass."""
        chosen: Any = _BY_TASK.get(task, cls) if cls is Result else cls
        return object.__new__(chosen)

    def __init__(self, task: str, residual: str, *ordered: Any, **fields: Any) -> None:
        defaults = _defaults(type(self))
        given = dict(zip(_POSITIONS.split(), ordered, strict=False)) | fields
        for name in given.keys() - defaults.keys():
            if not _is_field(name):
                raise TypeError(f"a Result has no field {name!r}")
            if given[name] is None:
                del given[name]
        assign(self, **defaults | given | {"task": task, "residual": residual})
        if callable(self.experiment):  # to write a long sequence out can take longer than to run it
            vars(self)["_write"] = vars(self).pop("experiment")

    def __getattr__(self, name: str) -> Any:
        if name == "experiment" and "_write" in vars(self):
            assign(self, experiment=self._write())
            del vars(self)["_write"]
            return self.experiment
        if not _is_field(name):
            raise AttributeError(f"a Result has no attribute {name!r}")
        return None

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxboson run --json` prints. Each value is [re, im]; NaN and infinity are None."""
        names = (name for name in (*self._in_json, *_COMMON_IN_JSON) if getattr(self, name) is not None)
        found = {name: _plain(getattr(self, name), pairs=name == "values") for name in names}
        return {"task": self.task, **found, "warnings": list(self.warnings)}

    def save(self, path: files.PathLike) -> None:
        """Writes an .npz file for `load_result`, all at once or not at all.

        Args:
            path: The file to write.
        """
        if files.is_writer():
            files.write_archive(path, "result", FORMAT, _on_host(self._stored()))

    def plot(self, path: files.PathLike | None = None) -> Figure:
        """Draws the result, and returns the matplotlib figure.

        Args:
            path: A .png, .pdf, .svg, .jpg or .eps file. If it is given, the figure is saved there and not shown.
        """
        import matplotlib.figure
        import matplotlib.pyplot

        # A figure that is unknown to pyplot needs no display.
        new_figure: NewFigure = matplotlib.pyplot.figure if path is None else matplotlib.figure.Figure
        fetched = jax.device_get(self) if self.error is None else self
        figure = fetched._figure(new_figure)
        if path is not None and files.is_writer():
            files.write(path, lambda file: figure.savefig(file, format=figure_format(path), dpi=130))
        return figure

    def to_xarray(self) -> xarray.Dataset:
        """An `xarray.Dataset` with a variable for each quantity, and named axes with their units."""
        try:
            import xarray
        except ImportError:
            raise InputError('xarray is not installed; run pip install "jaxboson[xarray]"') from None
        outer = self._swept.dimensions
        coordinates: dict[str, Any] = self._swept.coordinates() | self._coordinates()
        variables = {}
        for name, (inner, values, labels) in self._variables().items():
            variables[name] = [*outer, *inner], np.asarray(values)
            if labels is not None:
                coordinates |= {axis: (axis, labels) for axis in inner}
        errors = {f"{source}_error": size for source, size in (self.error or {}).items()}
        return xarray.Dataset(variables, coordinates, {"residual": self.residual} | errors)

    # What only some tasks can do is refused with the reason.

    def spectrum(self, frequencies: ArrayLike) -> np.ndarray:
        raise InputError("a spectrum needs a Correlate result with at least two times")

    def wigner(self, x: ArrayLike, p: ArrayLike) -> Array:
        raise InputError("a Wigner function needs a Density result of one mode")

    def to_stim(self, targets: Any = None) -> str:
        raise InputError("to_stim needs what run() gives for one Gate or Layer with channel=True, and not a sweep")

    def _to_qutip(self, qutip: ModuleType) -> Any:
        raise InputError("to_qutip takes the result of a Density task, or of a Gate with channel=True")

    def __repr__(self) -> str:
        if is_traced(self) or not (self.axes or self._is_one_point()):
            return f"Result of a traced or batched {self.task} task, with residual {self.residual!r}"
        body = [self._swept.table(self._swept_columns())] if self.axes else self._table()
        method = tables.method_lines(self.error, self.residual, self.levels, self.model)
        return "\n".join([*body, *self._tuning(), *method])

    # A subclass gives its curves, its table and its panels. The rest follows from those, unless it says otherwise.

    def _curves(self) -> Curves:
        raise NotImplementedError

    def _table(self) -> list[str]:
        raise NotImplementedError

    def _panels(self) -> list[Panel]:
        raise NotImplementedError

    def _is_one_point(self) -> bool:
        """Under `vmap` it is not."""
        return not any(map(np.ndim, self._curves().values()))

    def _variables(self) -> dict[str, Variable]:
        return {label: Variable((), values) for label, values in self._curves().items()}

    def _coordinates(self) -> dict[str, Any]:
        return {}

    def _swept_columns(self) -> Curves:
        """Each has one number for each point."""
        return self._shown()

    def _swept_panels(self) -> list[Panel]:
        columns = self._swept_columns().items()
        return [functools.partial(self._swept.draw, label=label, values=values) for label, values in columns]

    def _figure(self, new_figure: NewFigure) -> Figure:
        if self.axes:
            return panels.side_by_side(new_figure, self._swept_panels()[:_MOST_SWEPT_PANELS])
        return panels.side_by_side(new_figure, self._panels() + self._convergence())

    def _tuning(self) -> list[str]:
        if not self.parameters or self.history is None:
            return []
        return tables.tuning_lines(self.parameters, len(self.history), self.stop, self.model)

    def _stored(self) -> dict[str, Any]:
        """As plain data. The model is left out, since the experiment's text holds it."""
        text = self.experiment
        return {name: value for name, value in vars(self).items() if name != "model"} | {"experiment": text}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return stored | {"warnings": tuple(stored["warnings"])}

    # For subclasses to use

    @property
    def _swept(self) -> Swept:
        return Swept(self.axes or {}, self.grid, self.model)

    def _shown(self) -> Curves:
        """The curves for a person, without imaginary parts that are only the solver's round-off."""
        noise = (self.error or {}).get("step", 0)
        curves = self._curves().items()
        return {label: values if (abs(np.imag(values)) > noise).any() else np.real(values) for label, values in curves}

    def _convergence(self) -> list[Panel]:
        if self.history is None or not len(self.history):
            return []
        return [functools.partial(panels.convergence, history=self.history)]


def each_matrix(matrices: Array, convert: Callable[[np.ndarray], Any]) -> Any:
    """Any leading axes become nested lists."""
    array = np.asarray(matrices)
    return convert(array) if array.ndim == 2 else [each_matrix(inner, convert) for inner in array]


def classes() -> dict[str, type[Result]]:
    """By the task's name."""
    return dict(_BY_TASK)


def stored_fields(path: files.PathLike) -> dict[str, Any]:
    stored = files.read_archive(path, "result", FORMAT)
    return _BY_TASK.get(stored["task"], Result)._restored(stored)


def figure_format(path: files.PathLike) -> str:
    return checks.choice(Path(path).suffix[1:] or "png", "figure format", ("png", "pdf", "svg", "jpg", "jpeg", "eps"))


def _defaults(cls: type[Result]) -> dict[str, Any]:
    fields = dataclasses.fields(cls)
    return {field.name: None if field.default is dataclasses.MISSING else field.default for field in fields}


def _is_field(name: str) -> bool:
    return any(name in cls.__dataclass_fields__ and not name.startswith("_") for cls in _BY_TASK.values())


def _on_host(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_host(entry) for key, entry in value.items()}
    return np.asarray(value) if hasattr(value, "__array__") else value


def _plain(value: Any, pairs: bool) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry, pairs) for key, entry in value.items()}
    array = np.asarray(value)
    if pairs or array.dtype.kind == "c":
        array = np.stack([array.real, np.where(np.isnan(array.real), np.nan, array.imag)], -1)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()
