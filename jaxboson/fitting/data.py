"""Measurements as the rows of a fit: what was set in each, and what was read."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxboson.algebra.parser import plain
from jaxboson.errors import InputError, brief, unknown
from jaxboson.fitting.spreadsheet import MAX_ROWS, Column, columns_of
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.units import quantity
from jaxboson.model.network import PARTS, Network
from jaxboson.model.paths import key_of, unit_of
from jaxboson.model.points import LISTS
from jaxboson.model.system import has_units
from jaxboson.tasks.question import Problem

_WITH_UNIT = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|/\s*([^/()]+)|\sin\s+(\S+))")
_NO_UNIT = ("", "1", "-", "a.u.", "au", "arb.u.", "arb.units")


class Measured(NamedTuple):
    """One observable's values. Both arrays are NaN in the rows that did not read it."""

    values: Float[np.ndarray, " rows"]
    sigma: Float[np.ndarray, " rows"] | None


class Rows(NamedTuple):
    settings: dict[str, Float[np.ndarray, " rows"]]
    """By path, or "time"."""
    measured: dict[str, Measured]
    """By the observable's label, with "Im " before it for its imaginary part."""


class _Title(NamedTuple):
    role: str
    """"setting", "measured" or "sigma"."""
    name: str
    unit: str | None


def as_columns(given: Any) -> list[Column]:
    """From a mapping of arrays, a pandas frame or an xarray dataset. The arrays are broadcast against each other."""
    if hasattr(given, "reset_index") and any(getattr(getattr(given, "index", None), "names", ())):
        given = given.reset_index()  # pandas keeps a column there
    if hasattr(given, "to_dataset"):
        given = given.to_dataset(name=given.name or "the array")
    if hasattr(given, "data_vars"):
        named = {**given.coords, **given.data_vars}
        sizes = {dimension: given.sizes[dimension] for array in given.data_vars.values() for dimension in array.dims}
        given = {
            _with_unit(name, a): a.variable.set_dims(sizes).values
            for name, a in named.items()
            if sizes.keys() >= set(a.dims)
        }
    if not hasattr(given, "items") or not len(given):
        raise InputError(f"data must be a CSV file, a mapping from titles to arrays, or a dataset, not {brief(given)}")
    titles = [_with_unit(title, values) for title, values in given.items()]
    try:
        arrays = [_with_gaps(values) for _, values in given.items()]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except (TypeError, ValueError):
        raise InputError("data must hold arrays of numbers, of one length or of shapes that broadcast") from None
    if not 0 < np.prod(shape, dtype=float) <= MAX_ROWS:
        raise InputError(f"data must have from 1 to the limit of {MAX_ROWS:,} rows")
    return [Column(title, np.broadcast_to(array, shape).ravel()) for title, array in zip(titles, arrays, strict=True)]


def _with_unit(title: object, values: Any) -> str:
    """An array may carry its own, as those of xarray, pint and astropy do."""
    attributes = values.attrs if hasattr(values, "attrs") else {}
    unit = attributes.get("units") or checks.unit_of(values)
    return f"{title} ({unit})" if unit and f"({unit})" not in str(title) else str(title)


def _with_gaps(values: Any) -> np.ndarray:
    """NaN stands for all that a mask hides, or that pandas marks as missing."""
    if hasattr(values, "isna") and values.isna().any():
        values = values.to_numpy(complex if values.dtype.kind == "c" else float, na_value=np.nan)
    array = np.ma.filled(np.ma.asarray(getattr(values, "magnitude", values)) + 0.0, np.nan)
    array = np.asarray(array, np.result_type(array, float).type)
    return np.where(np.isnan(array), complex(np.nan, np.nan), array) if np.iscomplexobj(array) else array


class _Titles:
    """What the titles of columns mean to one experiment, whatever their case and spacing."""

    def __init__(self, problem: Problem) -> None:
        self.model = problem.model
        task = problem.question.task
        self.labels = problem.question.measurable
        self.settings = ["duration", *["time"] * hasattr(task, "times"), *(getattr(self.model, "numbers", None) or ())]
        parts = (part for key in PARTS for part in getattr(self.model, key)) if isinstance(self.model, Network) else ()
        self.parts = [part.name for part in parts if part.name]

    def __call__(self, title: str) -> _Title | None:
        title = plain(title[:200])
        with_unit = _WITH_UNIT.fullmatch(title)
        options = [(title, None), *([(with_unit[1], "".join(with_unit.groups("")[1:]).strip())] if with_unit else [])]
        return next((_Title(*found, unit) for name, unit in options if (found := self._named(name))), None)

    def _named(self, name: str) -> tuple[str, str] | None:
        if re.fullmatch(r"(sigma|σ)([._ ]?\d+)?", name.lower()):
            return "sigma", ""
        if (found := re.fullmatch(r"(?i)(?:sigma|σ)[ _](.+)|(.+)[ _](?:sigma|σ)", name)) and (
            label := self._label(found[1] or found[2])
        ):
            return "sigma", label
        if label := self._label(name):
            return "measured", label
        path = _among(name, self.settings) or self._path(name)
        return ("setting", path) if path else None

    def _label(self, name: str) -> str | None:
        if label := _among(name, self.labels):
            return label
        label = _among(name[3:], self.labels) if name[:3].lower() in ("re ", "im ") else None
        return label and "Im " * (name[0] in "iI") + label

    def _path(self, name: str) -> str | None:
        part, dot, key = name.partition(".")
        if not dot or not (known := _among(part, self.parts)):
            return None
        try:
            return f"{known}.{self.model._locate(f'{known}.{key.strip()}')[1]}"  # type: ignore[union-attr]
        except InputError:
            return None


def _among(name: str, known: Any) -> str | None:
    def folded(text: str) -> str:
        return re.sub(r"[\s_]|from", "", text).lower()

    alike = [option for option in known if folded(option) == folded(name)]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def rows_of(data: str | list[Column], problem: Problem, scale: bool) -> Rows:
    """From a file's text, or from columns, which are in GHz and ns unless their titles say otherwise."""
    titles = _Titles(problem)
    from_file = isinstance(data, str)
    columns = columns_of(data, lambda title: titles(title) is not None) if isinstance(data, str) else data
    if strangers := [column.title for column in columns if titles(column.title) is None]:
        hint = unknown("column", strangers[0], [*titles.labels, "sigma", *titles.settings])
        others = f". Also unknown: {', '.join(map(brief, strangers[1:10]))}" * (len(strangers) > 1)
        raise InputError(f"{hint}, or a path such as 'x.amplitude (MHz)'; rename it or remove it{others}")
    named = [(title, column) for column in columns if (title := titles(column.title))]
    checks.distinct((title.name for title, _ in named if title.role != "sigma"), "the column")
    measured = _measured(named, scale)
    read = np.any([np.isfinite(own.values) for own in measured.values()], 0)
    if not np.any(read):
        raise InputError(f"there are no measurements; name a column for one of {', '.join(titles.labels)}")
    settings = {t.name: _setting(t, column, read, problem, from_file) for t, column in named if t.role == "setting"}
    kept = {k: Measured(m.values[read], None if m.sigma is None else m.sigma[read]) for k, m in measured.items()}
    return Rows(settings, {label: own for label, own in kept.items() if np.isfinite(own.values).any()})


def _measured(named: list[tuple[_Title, Column]], scale: bool) -> dict[str, Measured]:
    found = dict[str, Measured]()
    units = dict[str, str | None]()
    last = None
    for title, column in named:
        if np.isinf(column.values).any():
            raise InputError(f"{column.where(int(np.isinf(column.values).argmax()))} is infinite; leave it empty")
        if title.role == "measured":
            if not scale and (title.unit or "").lower().replace(" ", "") not in _NO_UNIT:
                raise InputError(
                    f"the column {brief(column.title)} has a unit, and the model has none; set scale = true"
                )
            found[title.name] = Measured(column.values.real, None)
            units[title.name] = title.unit
            if np.iscomplexobj(column.values):
                if title.name.startswith("Im ") or f"Im {title.name}" in (other.name for other, _ in named):
                    raise InputError(
                        f"the column {brief(column.title)} is complex, and so is both parts; give it alone"
                    )
                found[f"Im {title.name}"] = Measured(column.values.imag, None)
    for title, column in named:
        if title.role == "sigma":
            label = title.name or last or (next(iter(units)) if len(units) == 1 else None)
            if label not in found or found[label].sigma is not None:
                raise InputError(f"the column {brief(column.title)} must follow the one that it is the error of")
            if title.unit and title.unit != units[label]:
                raise InputError(f"the column {brief(column.title)} must have the unit of {label}")
            for key in {label, f"Im {label}"} & (found.keys() - units.keys() | {label}):
                own = column.values.imag if key != label and column.values.imag.any() else column.values.real
                found[key] = found[key]._replace(sigma=_sigma(column._replace(values=own), found[key].values))
        last = title.name if title.role == "measured" else None
    return found


def _sigma(column: Column, values: np.ndarray) -> np.ndarray:
    if (wrong := np.isfinite(values) & ~(column.values > 0)).any():
        raise InputError(
            f"{column.where(int(wrong.argmax()))}: a standard error must be above 0. For a share of 0 or 1 of N shots, "
            "1/N will do"
        )
    return column.values


def _setting(title: _Title, column: Column, read: np.ndarray, problem: Problem, from_file: bool) -> np.ndarray:
    unit = ("ns" if title.name == "time" else unit_of(title.name, problem.model)) * has_units(problem.model)
    if (empty := read & np.isnan(column.values)).any():
        raise InputError(f"{column.where(int(empty.argmax()))} is empty beside a measurement; fill it in")
    if key_of(title.name) in LISTS or np.iscomplexobj(column.values):
        raise InputError(f"the column {brief(column.title)} must be of one real number in each row")
    if from_file and title.unit is None and unit not in ("", "rad"):
        raise InputError(f"the column {brief(column.title)} has no unit; add it, as in '{title.name} ({unit})'")
    try:
        plain_number = not title.unit or (not unit and title.unit.lower() in (*_NO_UNIT, "phi0", "φ0", "φ₀"))
        return column.values[read] * (1.0 if plain_number else quantity(f"1 {title.unit}", unit))
    except InputError as error:
        raise InputError(f"the column {brief(column.title)}: {error}") from None


def as_table(rows: Rows) -> Mapping[str, np.ndarray]:
    """In GHz and ns, under titles that a fit reads again."""
    found = dict(rows.settings)
    for label, (values, sigma) in rows.measured.items():
        found |= {label: values} | ({} if sigma is None else {f"sigma {label}": sigma})
    return found
