"""Checkpoints, each tied to the experiment that wrote it."""

import dataclasses
import functools
import hashlib
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxboson import files
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError
from jaxboson.model.envelopes.functions import arguments, sampler, with_arguments
from jaxboson.model.envelopes.survey import survey, table_edges
from jaxboson.model.equation import functions_of
from jaxboson.model.inputs.arrays import Entries
from jaxboson.model.system import System
from jaxboson.planning import machine
from jaxboson.planning.settings import Settings
from jaxboson.tasks.question import Problem

FORMAT = 3
"""Format 1 told functions of time apart by a few fixed samples alone. Up to format 2 a readout had fewer outputs."""


class Checkpoint:
    """With no path it does nothing. The `points` are some of the problems that the job will solve."""

    def __init__(
        self, path: files.PathLike | None, settings: Settings, points: Iterable[Problem], *subject: Any
    ) -> None:
        self.path = path
        self.due = 0.0
        if path is None:
            return
        # The result does not depend on where it runs.
        self.subject = dataclasses.replace(settings, memory=None, devices=None), subject
        self.fingerprint = _digest((self.subject, list(map(_surveyed, points))), lambda _: "a function of time")
        if files.is_writer():
            files.check_writable(path)

    def load(self) -> dict[str, Any] | None:
        if self.path is None or not machine.agree(Path(self.path).expanduser().exists()):
            return None
        content = files.read_archive(self.path, "checkpoint", FORMAT)
        if content["fingerprint"] != (self.fingerprint if "surveyed" in content else _digest(self.subject, _sampled)):
            raise InputError(
                f"{self.path} is the checkpoint of another experiment or optimiser; delete it, or choose another path"
            )
        return content["state"]

    def save(self, state: Callable[[], Mapping[str, Any]], final: bool = False) -> None:
        """Writing takes at most a twentieth of the run."""
        began = time.monotonic()
        if self.path is not None and files.is_writer() and (final or began >= self.due):
            content = {"fingerprint": self.fingerprint, "surveyed": True, "state": state()}
            files.write_archive(self.path, "checkpoint", FORMAT, content)
            self.due = began + 20 * (time.monotonic() - began)


def _surveyed(problem: Problem) -> list[np.ndarray]:
    """Each function of time as the solver sees it, to the digits that all machines agree on."""
    model = problem.model
    found = []
    own = [np.reshape(p.duration, (-1, 1)) for p in getattr(model, "pulses", ()) if callable(p.shape)]
    for function, window in zip(functions_of(model), own or itertools.repeat(problem.final_time()), strict=False):
        edges = table_edges(function)
        values = np.append(survey(function, window).values, sampler(function)((edges[None, 1:] + edges[:-1]) / 2))
        size = 2.0 ** np.frexp(abs(np.nan_to_num(values)).max())[1]
        found += [np.append(np.round(values / size, 7) + 0.0, size), edges]
    return found


def _sampled(function: Partial) -> np.ndarray:
    """As format 1 has it."""
    if unbound := [name for name, given in arguments(function).items() if given is None]:  # a System's numbers
        function = with_arguments(function, dict.fromkeys(unbound, 1.0))
    return sampler(function)(np.geomspace(1e-2, 1e6, 4096)).astype(np.complex64)


def _digest(value: Any, of_function: Callable[[Partial], Any]) -> str:
    return hashlib.sha256("\n".join(_describe(value, of_function)).encode()).hexdigest()


def _describe(value: Any, of_function: Callable[[Partial], Any]) -> Iterator[str]:
    """Text that is the same in every process. A field at its default is left out, so that later
    releases can add fields and still read these checkpoints."""
    describe = functools.partial(_describe, of_function=of_function)
    if dataclasses.is_dataclass(value):
        yield "System" if isinstance(value, System) else type(value).__name__
        for field in dataclasses.fields(value):
            given = vars(value)[field.name]
            usual = given is field.default or (isinstance(given, str | int | float) and given == field.default)
            if not usual and field.name != "budget":  # a budget is made afterwards
                yield field.name
                yield from describe(given)
    elif isinstance(value, Polynomial | Mapping):
        yield from describe(list((value.terms if isinstance(value, Polynomial) else value).items()))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}]"
        for entry in value:
            yield from describe(entry)
    elif isinstance(value, Entries):
        yield from describe((value.matrix.row, value.matrix.col, value.matrix.data))
    elif isinstance(value, Partial):
        yield from describe(of_function(value))
    elif callable(value):
        code = getattr(value, "__code__", None)
        constants = [c for c in getattr(code, "co_consts", ()) if isinstance(c, float | int | str)]
        yield f"{getattr(value, '__qualname__', type(value).__name__)}{getattr(code, 'co_names', '')}{constants}"
    elif isinstance(value, np.ndarray | jax.Array):
        yield hashlib.sha256(np.asarray(value, complex).tobytes()).hexdigest()
    else:
        yield repr(value)
