"""A problem with its settings and its machine, and the refusals that only planning meets."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np

from jaxboson.errors import InputError
from jaxboson.planning import machine
from jaxboson.planning.settings import Settings
from jaxboson.solver.former import progress
from jaxboson.solver.former.engine import Engine
from jaxboson.solver.former.timeline import Timeline
from jaxboson.tasks.question import Problem

T = TypeVar("T")
MAX_STEPS = 10_000_000
_ALWAYS_FREE = 50e6
"""Bytes for which nobody need be asked."""
_USABLE = 0.8
"""Of the free memory."""


class NotFinite(InputError):
    """No point has a finite answer."""


class TooLong(InputError):
    """No point can be reached within the limit on steps."""


class TooWide(InputError):
    """One point fits in memory, but the batch does not."""


class Request:
    """One experiment, or a batch of so many points."""

    def __init__(
        self, problem: Problem, settings: Settings, points: int = 1, lasting: bool = False, waits: bool = True
    ) -> None:
        self.problem, self.question, self.settings, self.points = problem, problem.question, settings, points
        self.lasting = lasting
        """Whether what is found must hold for other numbers too, as in a plan."""
        self.waits = waits
        """Whether a piece may be crossed in one leap, which an integral along the way would not see into."""
        double = machine.precision(settings.precision) == "double"
        self.engine = Engine(False, double, machine.device_count(settings.devices))
        self.alive = np.ones(points, bool)
        """False for the points of a batch that have no finite answer."""
        self.timeline: Timeline | None = None
        """The same on every basis, so the first to be lowered leaves it here."""
        self.over = threading.Event()
        """Stops whatever still runs beside it."""

    @functools.cached_property
    def budget(self) -> float:
        """Bytes on each device."""
        asked = self.settings.memory
        return asked * 1e9 if asked else machine.agree(_USABLE * machine.free_memory(jax.local_devices()[0]))

    def affords(self, memory: float) -> bool:
        return (memory <= _ALWAYS_FREE and not self.settings.memory) or memory <= self.budget

    def worst(self, errors: Any) -> float:
        """The largest over the points that have an answer."""
        return float(np.where(self.alive, errors, 0).max())

    def beside(self, compute: Callable[[], T], worthwhile: bool) -> Callable[[], T]:
        """Starts `compute` on another core, and returns what waits for its result.

        Runs that span devices must start in one order, so with several it is only put off.
        """
        if self.engine.devices > 1 or not worthwhile or self.over.is_set():
            return functools.cache(compute)
        future: Future[T] = Future()

        def stop_if_over(_: int) -> None:
            if self.over.is_set():
                raise InterruptedError

        def work() -> None:
            try:
                with progress.listening(stop_if_over):
                    future.set_result(compute())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work).start()
        return future.result


def require_steps(counts: np.ndarray) -> None:
    if counts.sum() > MAX_STEPS:
        raise TooLong(
            f"the job needs {float(counts.sum()):.2g} steps, past the limit of {MAX_STEPS:,}. Shorten duration, "
            "loosen tolerance, lower levels or max_excitations, or check the units of the largest frequency and rate"
        )
