"""A problem with its settings and its machine, and the refusals that only planning meets."""

import dataclasses
import functools
from typing import Literal

import jax
import numpy as np

from jaxboson.errors import InputError
from jaxboson.planning import machine
from jaxboson.planning.settings import Settings
from jaxboson.planning.swings import delivered
from jaxboson.solver.layout import Backend
from jaxboson.solver.treatments.full import Full
from jaxboson.tasks.question import Problem, Question
from jaxboson.trees import assign

MAX_STEPS = 10_000_000
AFFORDABLE = 5e10
"""The most operations that are spent on a better method or estimate than the tolerance calls for."""


class Unsolvable(InputError):
    """Some points of a batch have no finite answer, or need too many steps."""

    def __init__(self, message: str, points: np.ndarray | bool = True) -> None:
        super().__init__(message)
        self.points = points


class TooWide(InputError):
    """One point fits in memory, but the batch does not."""


@dataclasses.dataclass(frozen=True)
class Request:
    """One experiment, or a batch of so many points. Its problem is kept as it is solved, with its lines applied."""

    problem: Problem
    settings: Settings
    points: int = 1
    purpose: Literal["run", "plan", "tuning"] = "run"
    """What is found for a plan or for tuning must hold for other numbers too, and have derivatives."""
    waits: bool = True
    """Whether a wait may be crossed by its propagator, which an integral along the way would not see into."""
    headroom: float = 1.0
    """How many times larger a plan's numbers may grow."""

    def __post_init__(self) -> None:
        headroom = 2.0 if self.purpose == "tuning" else self.headroom
        assign(self, problem=delivered(self.problem, self.settings.tolerance, headroom))

    @functools.cached_property
    def question(self) -> Question:
        return self.problem.question

    @property
    def asked(self) -> Full | None:
        """The whole matrix, if nothing less will do for the user."""
        return Full() if self.settings.residual == "full" and not self.question.timeless else None

    @functools.cached_property
    def backend(self) -> Backend:
        return backend_for(self.settings)

    @functools.cached_property
    def budget(self) -> float:
        """Bytes on each device."""
        asked = self.settings.memory
        return asked * 1e9 if asked else machine.agree(0.8 * machine.free_memory(jax.local_devices()[0]))

    def affords(self, memory: float) -> bool:
        """For a few megabytes, the machine need not be asked."""
        return (memory <= 50e6 and not self.settings.memory) or memory <= self.budget


def backend_for(settings: Settings) -> Backend:
    return Backend(False, machine.precision(settings.precision) == "double", machine.device_count(settings.devices))


def require_steps(steps: float, points: np.ndarray | bool = True) -> None:
    if steps > MAX_STEPS:
        raise Unsolvable(
            f"the job needs {float(steps):.2g} steps, past the limit of {MAX_STEPS:,}. Shorten duration, loosen "
            "tolerance, lower levels or max_excitations, or check the units of the largest frequency and rate",
            points,
        )
