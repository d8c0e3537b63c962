"""A control line: what happens to pulses on their way to a mode."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief, unknown
from jaxboson.model.inputs import checks
from jaxboson.trees import Number, assign, is_traced, pytree, static

MAX_SETTLING = 16


@pytree
class Line:
    """A control line, which distorts the pulses of one kind on their way to one mode, and leaks them to others.

    Args:
        mode: The name of the mode that it leads to.
        kind: The kind of pulse that it carries: "drive", "flux" or "detuning".
        name: The name in its paths, such as "z.settling.0.height", "z.settling.0.time" and "z.crosstalk.q1".
        settling: A list of (height, time) pairs, or of tables with those keys, with the times in ns. A step arrives as
            1 + Σ height·exp(−t/time), so a height of −1 is a low-pass filter. It acts on the shape, before the carrier.
        crosstalk: A mapping from other modes to numbers, which may be complex. Each gets the settled pulse times its
            number, at the same carrier.

    Examples:
        Half of this π pulse reaches the second qubit, which it turns by π/2.

        >>> modes = [jb.Mode("a", 5.0, levels=2), jb.Mode("b", 5.0, levels=2)]
        >>> line = jb.Line("a", crosstalk={"b": 0.5})
        >>> pair = jb.Network(modes, pulses=[jb.Pulse("a", "cosine", 20, 0.05)], lines=[line])
        >>> print(jb.Experiment(pair, jb.Expect("n(b)")).run().values["n(b)"].real.round(3))
        [0.5]
    """

    mode: str = static()
    _: KW_ONLY
    kind: str = static(default="drive")
    name: str | None = static(default=None)
    settling: Any = ()
    crosstalk: Any = None

    @property
    def label(self) -> str:
        """What a message calls it."""
        return self.name or f"line to {self.mode}"

    def __post_init__(self) -> None:
        at = self.label if self.name is None else checks.name(self.name, "a line's name")
        checks.name(self.mode, "a line's mode")
        assign(self, kind=checks.choice(self.kind, f"kind of {at}", ("drive", "flux", "detuning")))
        terms = [self.settling] if isinstance(self.settling, Mapping) else self.settling
        if not isinstance(terms, list | tuple) or len(terms) > MAX_SETTLING:
            raise InputError(f"{at}: settling must list up to {MAX_SETTLING} heights with times, not {brief(terms)}")
        assign(self, settling=tuple(_exponential(term, f"{at}: settling") for term in terms))
        if self.crosstalk is not None:
            given = checks.table(self.crosstalk, f"{at}: crosstalk")
            assign(self, crosstalk={mode: _gain(gain, f"{at}: crosstalk.{mode}") for mode, gain in given.items()})
            if self.mode in given:
                raise InputError(f"{at}: crosstalk is to other modes, and {self.mode} is its own; remove it")


def _exponential(given: Any, key: str) -> dict[str, Number]:
    if isinstance(given, list | tuple) and len(given) == 2:
        given = {"height": given[0], "time": given[1]}
    if not isinstance(given, Mapping) or given.keys() != {"height", "time"}:
        raise InputError(f"{key} needs a height and a time for each term, not {brief(given)}")
    time = checks.time(given["time"], f"{key}: time", positive=True)
    return {"height": checks.real(given["height"], f"{key}: height"), "time": time}


def _gain(given: Any, key: str) -> Number:
    gain = checks.amplitudes(given, key)
    return gain if is_traced(gain) else (gain if np.iscomplexobj(given) else gain.real)[()]


def numbers(line: Line) -> dict[str, Number]:
    """By the keys that paths give them."""
    found = {f"settling.{k}.{key}": value for k, term in enumerate(line.settling) for key, value in term.items()}
    return found | {f"crosstalk.{mode}": gain for mode, gain in (line.crosstalk or {}).items()}


def key_in(line: Line, typed: str) -> str:
    key = re.sub(r"\[(\d+)\]", r".\1", typed.strip())
    if key not in numbers(line):
        raise unknown(f"number of {line.label}", typed, numbers(line))
    return key


def with_numbers(line: Line, values: Mapping[str, Number]) -> Line:
    new = numbers(line) | dict(values)
    settling = [{key: new[f"settling.{k}.{key}"] for key in term} for k, term in enumerate(line.settling)]
    crosstalk = line.crosstalk and {mode: new[f"crosstalk.{mode}"] for mode in line.crosstalk}
    return Line(line.mode, kind=line.kind, name=line.name, settling=settling, crosstalk=crosstalk)
