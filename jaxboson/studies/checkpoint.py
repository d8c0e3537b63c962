"""Checkpoints, each tied to the experiment that wrote it."""

import dataclasses
import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxboson import files
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError
from jaxboson.model.arrays import Entries
from jaxboson.model.functions import arguments, sampler, with_arguments
from jaxboson.planning import machine
from jaxboson.planning.settings import Settings

FORMAT = 1


class Checkpoint:
    """With no path it does nothing."""

    def __init__(self, path: files.PathLike | None, settings: Settings, *subject: Any) -> None:
        self.path, self.due = path, 0.0
        if path is None:
            return
        # The result does not depend on where it runs.
        anywhere = dataclasses.replace(settings, memory=None, devices=None)
        self.fingerprint = hashlib.sha256("\n".join(_describe((anywhere, subject))).encode()).hexdigest()
        if machine.is_writer():
            files.check_writable(path)

    def load(self) -> dict[str, Any] | None:
        if self.path is None or not machine.agree(Path(self.path).expanduser().exists()):
            return None
        content = files.read_archive(self.path, "checkpoint", FORMAT)
        if content["fingerprint"] != self.fingerprint:
            raise InputError(
                f"{self.path} is the checkpoint of another experiment or optimiser; delete it, or choose another path"
            )
        return content["state"]

    def save(self, state: Callable[[], Mapping[str, Any]], final: bool = False) -> None:
        """Writing takes at most a twentieth of the run."""
        began = time.monotonic()
        if self.path is not None and machine.is_writer() and (final or began >= self.due):
            files.write_archive(self.path, "checkpoint", FORMAT, {"fingerprint": self.fingerprint, "state": state()})
            self.due = began + 20 * (time.monotonic() - began)


def _describe(value: Any) -> Iterator[str]:
    """Text that is the same in every process. A field at its default is left out, so that later
    releases can add fields and still read these checkpoints."""
    if dataclasses.is_dataclass(value):
        yield type(value).__name__
        for field in dataclasses.fields(value):
            given = vars(value)[field.name]
            usual = given is field.default or (isinstance(given, str | int | float) and given == field.default)
            if not usual and field.name != "budget":  # a budget is made afterwards
                yield field.name
                yield from _describe(given)
    elif isinstance(value, Polynomial | Mapping):
        yield from _describe(list((value.terms if isinstance(value, Polynomial) else value).items()))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}]"
        for entry in value:
            yield from _describe(entry)
    elif isinstance(value, Entries):
        yield from _describe((value.matrix.row, value.matrix.col, value.matrix.data))
    elif isinstance(value, Partial):
        if unbound := [name for name, given in arguments(value).items() if given is None]:  # a System's numbers
            value = with_arguments(value, dict.fromkeys(unbound, 1.0))
        yield from _describe(sampler(value)(np.geomspace(1e-2, 1e6, 4096)).astype(np.complex64))
    elif callable(value):
        code = getattr(value, "__code__", None)
        constants = [c for c in getattr(code, "co_consts", ()) if isinstance(c, float | int | str)]
        yield f"{getattr(value, '__qualname__', type(value).__name__)}{getattr(code, 'co_names', '')}{constants}"
    elif isinstance(value, np.ndarray | jax.Array):
        yield hashlib.sha256(np.asarray(value, complex).tobytes()).hexdigest()
    else:
        yield repr(value)
