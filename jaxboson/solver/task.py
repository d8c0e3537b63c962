"""What the planner needs to know of a task."""

from typing import Any, NamedTuple

import numpy as np

from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.probe import Probe
from jaxboson.solver.route import TREATMENTS
from jaxboson.trees import Number


class Needs(NamedTuple):
    levels: dict[str, int]
    """The fewest levels that hold the task's states and projectors."""
    excitations: int | None
    """The most that its states hold, or None if there is no most."""


class Task:
    """Subclasses are pytrees. Their static fields alone decide their tables."""

    _kind: str
    _treatments: tuple[str, ...] = TREATMENTS
    _relative = False
    """Whether errors are measured in the L2 norm, not by the largest entry."""

    def _check(self, model: Model, duration: Number) -> None:
        """Refuses a model or a duration that the task does not fit."""

    def _end(self) -> Number:
        """The last time that the task itself names, if any."""
        return None

    def _needs(self, model: Model, tolerance: float) -> Needs:
        raise NotImplementedError

    def _tables(self, basis: Basis, layout: Layout) -> Any:
        """NumPy arrays, built once on the host."""
        raise NotImplementedError

    def _probe(self, tables: Any, model: Model, terms: Terms, duration: Number, basis: Basis) -> Probe:
        raise NotImplementedError

    def _scout(self, modes: int) -> "Task":
        """A cheaper task with the same errors, on which to measure them."""
        return self

    def _review(self, probe: Any, tolerance: float) -> list[str]:
        """Refuses, or warns of, what only the probe's numbers show."""
        return []

    def _outputs(self, answer: dict[str, Any]) -> dict[str, Any]:
        """The answer by the names that a result gives it. A batch's leading axes are kept."""
        return {key: answer[key] for key in ("values", "times", "start", "operator") if key in answer}

    def _measure(self, difference: np.ndarray) -> np.ndarray:
        """The size of a difference of values, for each point of a batch."""
        sizes = np.abs(difference).reshape(len(difference), -1)
        return np.linalg.norm(sizes, axis=1) if self._relative else sizes.max(1)
