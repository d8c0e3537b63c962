"""A result as a short table for a person."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxboson.model.network import Network
from jaxboson.results.fields import Fields, curves, point, series_times, shown
from jaxboson.studies.paths import labelled, unit_of

_ROWS, _PAULI_ROWS = 12, 6
_SOURCES = {
    "step": "time steps",
    "residual": "the method for loss",
    "truncation": "levels left out",
    "cluster": "clusters left out",
    "noise": "the mean over noise",
}
_METHODS = {
    "none": "state vectors, with no jumps",
    "diagonal": "state vectors, with jumps in the populations alone",
    "first-order": "state vectors, with one jump at most",
    "sampled": "state vectors, with random jumps",
    "low-rank": "a mixture of a few state vectors",
    "full": "the whole master equation",
}
_DISSIPATORS = {True: "resolved (a jump for each transition)", False: "linear (the jump √κ·a)"}
_STOPS = {
    "reached": "the error is far below the tolerance",
    "converged": "more steps gain next to nothing",
    "steps": "the steps ran out, so raise steps to go further",
    "interrupted": "it was interrupted, and this is the best so far",
}


def summary(result: Fields) -> str:
    if result.axes:
        body = [_sweep(result)]
    elif result.task == "fit":
        return "\n".join([*_fit(result), *_method(result)])
    elif result.task == "gate":
        body = _gate(result)
    elif result.task in ("operator", "polynomial"):
        body = [_largest(result)]
    elif result.task == "layer":
        worst = [(cluster, f"{share:.3e}") for cluster, share in list((result.budget or {}).items())[:_ROWS]]
        body = [
            f"process fidelity {result.process_fidelity:.7f}",
            _table(["worst clusters", "share of the error (−ln F)"], worst),
        ]
        if result.rates:
            largest = [(key, f"{rate:.3e}") for key, rate in list(result.rates.items())[:_PAULI_ROWS]]
            body.append(_table([f"largest of {len(result.rates):,} Pauli errors", "rate"], largest))
    elif result.task == "readout":
        body = [_table(["readout", "value"], [*curves(result).items(), ("most photons", result.photons.max())])]
    elif result.task == "steady":
        body = [_table(["observable", "steady value"], list(result.values.items()))]
    else:
        columns = shown(result)
        body = [_table(["t (ns)", *columns], list(zip(result.times, *columns.values(), strict=True)))]
    if result.parameters:
        body.append(f"tuned in {len(result.history)} steps; {_STOPS.get(str(result.stop), result.stop)}")
        body += [
            f"  {path} = {_number(value)} {unit_of(path, result.model)}" for path, value in result.parameters.items()
        ]
    return "\n".join([*body, *_method(result)])


def _method(result: Fields) -> list[str]:
    errors = ", ".join(f"{error:.1g} from {_SOURCES[key]}" for key, error in (result.error or {}).items())
    lines = [f"estimated errors: {errors}"] * bool(errors)
    lines.append(f"method for loss: {result.residual} ({_METHODS[result.residual]})")
    if result.levels:
        lines.append("levels: " + _grouped(result.levels))
    if isinstance(result.model, Network):
        kinds = {mode.name: _DISSIPATORS[mode.resolved] for mode in result.model.modes if mode.t1 is not None}
        lines += ["dissipator: " + _grouped(kinds)] * bool(kinds)
    return lines


def _grouped(by_mode: dict[str, Any]) -> str:
    groups = {value: [mode for mode in by_mode if by_mode[mode] == value] for value in dict.fromkeys(by_mode.values())}
    if len(groups) == 1:
        return str(*groups)
    return "; ".join(
        f"{value} for {', '.join(modes) if len(modes) <= _ROWS else f'{len(modes):,} modes'}"
        for value, modes in groups.items()
    )


def _gate(result: Fields) -> list[str]:
    lines = [f"fidelity {result.fidelity:.9f}, infidelity {1 - result.fidelity:.3e}, leakage {result.leakage:.3e}"]
    if result.angles is not None:
        lines.append("virtual Z (rad): " + ", ".join(f"{angle:.5f}" for angle in result.angles))
    if result.swap_angle is not None:
        lines.append(f"conditional phase {result.conditional_phase:.5f} rad, swap angle {result.swap_angle:.5f} rad")
    if result.pauli:
        rates = sorted(list(result.pauli.items())[1:], key=lambda item: -item[1])[:_PAULI_ROWS]
        lines.append(_table(["largest Pauli errors", "chance"], [(string, f"{rate:.3e}") for string, rate in rates]))
    if result.budget:
        parts = sorted(result.budget.items(), key=lambda part: -part[1])
        lines.append(_table(["cause", "infidelity"], [(cause, f"{part:z.3e}") for cause, part in parts]))
        lines.append(
            "The table's leakage is the pulse's own. The first line's also counts what loss carries in or out."
        )
    return lines


def _fit(result: Fields) -> list[str]:
    names, rows = list(result.parameters), sum(np.isfinite(values).sum() for values in result.values.values())
    found = [
        (labelled(p, result.model), f"{v:.10g}", f"{result.uncertainties[p]:.2g}") for p, v in result.parameters.items()
    ]
    lines = [_table(["parameter", "value", "standard error"], found)]
    quality = (
        "with no sigma, their scatter sets the errors"
        if result.chi2 is None
        else f"χ² is {result.chi2:.3f} per degree of freedom"
    )
    lines.append(f"fitted to {rows:,} measurements; {quality}")
    for i, j in np.argwhere(np.triu(abs(result.correlations) > 0.5, 1))[:_PAULI_ROWS]:
        lines.append(f"correlation of {names[i]} and {names[j]}: {result.correlations[i, j]:.2f}")
    return lines + [f"{k}: gain {gain:.5g}, offset {result.offsets[k]:.5g}" for k, gain in (result.gains or {}).items()]


def _largest(result: Fields) -> str:
    if result.task == "polynomial":
        return _table(["term", "coefficient"], sorted(result.values.items(), key=lambda term: -abs(term[1]))[:_ROWS])
    values, modes = np.asarray(result.values), len(result.levels or "q")
    shape = (round(len(values) ** (1 / modes)),) * modes
    places = zip(*np.unravel_index(np.argsort(-np.abs(values), None)[:_ROWS], values.shape), strict=True)

    def ket(index: int) -> str:
        return ",".join(map(str, np.unravel_index(index, shape)))

    rows = [(f"⟨{ket(m)}|A(T)|{ket(n)}⟩", values[m, n]) for m, n in places]
    return _table([f"largest of {len(values)} × {len(values)} entries", "value"], rows)


def _sweep(result: Fields) -> str:
    shape, columns = result.failed.shape, {}
    for label, values in shown(result).items():
        if result.task == "operator":
            columns[f"‖{label}‖"] = np.linalg.norm(values, axis=(-2, -1))
        else:
            columns[label if series_times(result) is None else f"last {label}"] = values.reshape(*shape, -1)[..., -1]

    if pairs := [cluster for cluster in result.budget or () if " " in cluster and result.task == "layer"]:
        shares = np.array([result.budget[cluster] for cluster in pairs])
        columns |= {"worst collision": np.array(pairs)[shares.argmax(0)], "its share of −ln F": shares.max(0)}

    def row(number: int) -> list[Any]:
        return [*point(result, number).values(), *(column.flat[number] for column in columns.values())]

    header = [*(labelled(path, result.model) for path in result.axes), *columns]
    return _table(header, range(result.failed.size), row)


def _table(header: list[str], rows: Sequence[Any], expand: Any = tuple) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    picked = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _ROWS)).round().astype(int))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for title in header:
        table.add_column(title, justify="right")
    for k in picked:
        table.add_row(*(cell if isinstance(cell, str) else _number(cell) for cell in expand(rows[k])))
    text = io.StringIO()
    Console(file=text, width=400, markup=False, color_system=None, force_jupyter=False).print(table)
    return text.getvalue().rstrip() + f"\n({len(picked)} of {len(rows)} rows)" * (len(picked) < len(rows))


def _number(value: Any) -> str:
    if np.ndim(value):
        return f"[{np.size(value)} values]"
    z = complex(value)
    return f"{z.real:.7g}" if abs(z.imag) <= 1e-7 * abs(z.real) + 1e-15 else f"{z:.6g}"
