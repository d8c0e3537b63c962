"""Writes keys.md from the file's schema: python -m docs.keys

A key is the Python argument of the same name, so its meaning is that argument's docstring. Only what a file says in
another form is worded here.
"""

import inspect
import json
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxboson as jb
from jaxboson.io.document import Document
from jaxboson.model.inputs import schema
from jaxboson.tasks.catalogue import TASKS

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """# Every key of a file

<!-- Written by `python -m docs.keys`. Edit the docstrings or that script, and not this page. -->

These are all the keys of [an experiment file](files.md). Those in bold are required. Each is also a keyword in Python,
and the meanings name Python's units. **In a file you write the unit yourself**, in any size, as in `"5.1 GHz"`,
`"80 us"`, `"40 mK"`, `"90 deg"` or `"2 GB"`."""

KINDS = {
    schema.Frequency: "frequency",
    schema.Time: "time",
    schema.Temperature: "temperature",
    schema.Angle: "angle",
    schema.Memory: "size",
    schema.Flux: "number",
    schema.Size: "frequency, or for a flux a number",
    schema.Carrier: "frequency or name",
    schema.Real: "number",
    schema.Whole: "whole number",
    schema.Complex: "number or `[re, im]`",
    schema.Names: "name or list of names",
    list[str]: "list of names",
    list[list[schema.Complex]]: "list of rows",
    str: "text",
    bool: "`true` or `false`",
}
IN_PYTHON: dict[str, Any] = {name: table.task for name, table in TASKS.items()}
IN_PYTHON |= {"": jb.Experiment, "device": jb.ibm_network, "optimize": jb.Optimize, "fit": jb.Fit}
IN_PYTHON |= {"mode": jb.Mode, "coupling": jb.Coupling, "pulse": jb.Pulse, "line": jb.Line, "noise": jb.Noise}

_EXPRESSION = 'as [an expression](files.md#the-file) such as `"n(q0)"`.'
IN_A_FILE = {
    "state": ("table or text", 'The [state](files.md#the-file) at time 0, such as `{ q0 = 1, q1 = "+" }`.'),
    "states": ("list of tables", "The dressed states to follow, such as `[{}, { q = 1 }]`."),
    "observables": ("list or table", f"The operators, each {_EXPRESSION} A table gives them labels."),
    "observable": (None, f"The operator, {_EXPRESSION}"),
    "later": (None, f"The operator A, {_EXPRESSION}"),
    "earlier": (None, "The operator B, in the same form."),
    "times": ("count or list of times", None),
    "target": ("text or list", None),
    "gate.frame": ("frequency or list", None),
    "gates": ("text or list", 'Tables such as `{ qubits = ["q0", "q1"], target = "CZ" }`, or one name for all modes.'),
    "shape": (None, 'One of [the shapes](conventions.md#the-hamiltonian), such as "cosine".'),
    "settling": ("list of tables", "Each has a `height` and a `time`. A step arrives as 1 + Σ height·exp(−t/time)."),
    "configuration": (None, "The JSON file of the processor's configuration."),
    "properties": (None, "The JSON file of its properties, which give T1 and T2. Without it there is no loss."),
    "device.frequency": ("frequency or table", "One for each that the files withhold, or a table by qubit's name."),
    "device.anharmonicity": ("frequency or table", None),
    "device.strength": ("frequency or table", None),
    "data": (None, "The [CSV file](fitting.md#other-data) of the measurements, or its lines between triple quotes."),
    "objective": (None, 'With "minimize", the values of an `[expect]` are minimised instead of maximised.'),
    "method": (None, 'The optimiser, which is "lbfgs" or "adam".'),
}
"""A key's value and meaning, where they are not None."""

SWEEP = """
## `[sweep]`

Runs the experiment at many values of its numbers.

| Key | Value | Meaning |
| --- | --- | --- |
| a path, such as `"q0.t1"` | list, or `{ from, to, count }` | The values of that number. |"""


def page() -> str:
    lines = [INTRODUCTION, "\n## Above the first table", *_rows(Document, "")]
    for name, hint in _hints(Document).items():
        if table := _table_in(hint):
            title = f"[[{name}]]" if Document.model_fields[name].default == [] else f"[{name}]"
            summary = (inspect.getdoc(IN_PYTHON[name]) or "").splitlines()[0]
            lines += [f"\n## `{title}`\n\n{summary}", *_rows(table, name)]
    grid = _arguments(jb.Sweep)["grid"] + _default(jb.Sweep, "grid")
    return "\n".join([*lines, SWEEP, f"| `grid` | {KINDS[bool]} | {grid} |\n"])


def _rows(table: Any, name: str) -> Iterator[str]:
    yield "\n| Key | Value | Meaning |\n| --- | --- | --- |"
    meanings, hints = _arguments(IN_PYTHON[name]), _hints(table)
    for key in sorted(hints, key=list(meanings).index) if name else hints:
        if name or not (_table_in(hints[key]) or key == "sweep"):
            value, meaning = IN_A_FILE.get(f"{name}.{key}") or IN_A_FILE.get(key) or (None, None)
            bold, meaning = "**" * table.model_fields[key].is_required(), (meaning or meanings[key]).replace("|", r"\|")
            default = "" if bold else _default(IN_PYTHON[name], key)
            yield f"| {bold}`{key}`{bold} | {value or _kind(hints[key])} | {meaning}{default} |"


def _default(public: Any, key: str) -> str:
    """A default of None is explained by the docstring."""
    default = inspect.signature(public).parameters[key].default
    return f" The default is `{json.dumps(default)}`." if isinstance(default, str | int | float) else ""


def _hints(table: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(table, include_extras=True)
    return {key: hints[key] for key in table.model_fields}


def _table_in(hint: Any) -> Any:
    if inspect.isclass(hint) and issubclass(hint, schema.Table):
        return hint
    return next(filter(None, map(_table_in, typing.get_args(hint))), None)


def _arguments(public: Any) -> dict[str, str]:
    section = (inspect.getdoc(public) or "").partition("Args:\n")[2].partition("\n\n")[0]
    return {key: " ".join(text.split()) for key, text in re.findall(r"(?m)^    (\w+): (.*(?:\n {8}.*)*)", section)}


def _kind(hint: Any) -> str:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is None or hint in KINDS:
        return KINDS[hint]
    if origin in (list, dict):
        whole = "list" if origin is list else "table"
        return whole if parts[-1] is Any else f"{whole}, each a {_kind(parts[-1])}"
    return ", or ".join(_kind(part) for part in parts if part is not type(None))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
