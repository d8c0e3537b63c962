"""Short tables and lines of text, for a person."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxboson.model.network import Network
from jaxboson.model.paths import unit_of
from jaxboson.model.system import Model
from jaxboson.solver.loss import catalogue

ROWS = 12
FEW_ROWS = 6
_SOURCES = {
    "step": "time steps",
    "residual": "the method for loss",
    "truncation": "levels left out",
    "cluster": "clusters left out",
    "noise": "the mean over noise",
}
_DISSIPATORS = {True: "resolved (a jump for each transition)", False: "linear (the jump √κ·a)"}
_STOPS = {
    "reached": "the error is far below the tolerance",
    "converged": "more steps gain next to nothing",
    "steps": "the steps ran out, so raise steps to go further",
    "interrupted": "it was interrupted, and this is the best so far",
}


def table(header: Sequence[str], rows: Sequence[Any], cells: Callable[[Any], Iterable[object]] = tuple) -> str:
    """Of a few evenly spaced rows. Only those are turned into `cells`."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    picked = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), ROWS)).round().astype(int))
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for title in header:
        drawn.add_column(title, justify="right")
    for k in picked:
        drawn.add_row(*(cell if isinstance(cell, str) else number(cell) for cell in cells(rows[k])))
    text = io.StringIO()
    Console(file=text, width=400, markup=False, color_system=None, force_jupyter=False).print(drawn)
    left_out = f"\n({len(picked)} of {len(rows)} rows)" if len(picked) < len(rows) else ""
    return text.getvalue().rstrip() + left_out


def largest_first(numbers: Mapping[str, float]) -> list[tuple[str, float]]:
    return sorted(numbers.items(), key=lambda item: -item[1])


def small_numbers(header: Sequence[str], numbers: Iterable[tuple[str, float]]) -> str:
    return table(header, [(label, f"{value:z.3e}") for label, value in numbers])


def number(value: Any) -> str:
    if np.ndim(value):
        return f"[{np.size(value)} values]"
    z = complex(value)
    is_real = abs(z.imag) <= 1e-7 * abs(z.real) + 1e-15
    return f"{z.real:.7g}" if is_real else f"{z:.6g}"


def tuning_lines(parameters: Mapping[str, Any], steps: int, stop: str | None, model: Model | None) -> list[str]:
    values = (f"  {path} = {number(value)} {unit_of(path, model)}" for path, value in parameters.items())
    return [f"tuned in {steps} steps; {_STOPS.get(str(stop), stop)}", *values]


def method_lines(
    error: Mapping[str, float] | None, residual: str, levels: Mapping[str, int] | None, model: Model | None
) -> list[str]:
    lines = []
    if error:
        parts = (f"{size:.1g} from {_SOURCES[source]}" for source, size in error.items())
        lines.append(f"estimated errors: {', '.join(parts)}")
    lines.append(f"method for loss: {residual} ({catalogue.DESCRIPTIONS[residual]})")
    if levels:
        lines.append(f"levels: {_grouped(levels)}")
    modes = model.modes if isinstance(model, Network) else ()
    dissipators = {mode.name: _DISSIPATORS[mode.resolved] for mode in modes if mode.t1 is not None}
    if dissipators:
        lines.append(f"dissipator: {_grouped(dissipators)}")
    return lines


def _grouped(by_mode: Mapping[str, object]) -> str:
    groups: dict[object, list[str]] = {}
    for mode, value in by_mode.items():
        groups.setdefault(value, []).append(mode)
    if len(groups) == 1:
        return str(*groups)

    def named(modes: list[str]) -> str:
        return ", ".join(modes) if len(modes) <= ROWS else f"{len(modes):,} modes"

    return "; ".join(f"{value} for {named(modes)}" for value, modes in groups.items())
