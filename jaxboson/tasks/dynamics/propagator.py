"""The evolution itself, with its phases: of some kets without loss, or of every matrix with it."""

from typing import Any

import numpy as np

from jaxboson.model.inputs.arrays import Entries
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, take
from jaxboson.results.result import Result
from jaxboson.solver.readings.probe import Outputs, Probe, Sources
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks.dynamics.series import Times
from jaxboson.tasks.question import Needs, Question, Task, question
from jaxboson.trees import Number, pytree, record, static


@pytree
class Propagator(Task):
    """For a `System` whose matrices are the whole model.

    With `kets`, which are [D, K] columns of norm 1, its values are U(t)·kets, of shape [times, D, K].
    Without, they are 𝓔(|k⟩⟨l|) at [times, i, j, k, l].
    """

    times: Times
    kets: Entries | None = static(default=None)


@record
class PropagatorResult(Result, task="propagator"):
    """It serves `jaxboson.qutip`, and never reaches a user.

    Attributes:
        values: As `Propagator` gives them.
        times: Their times.
    """

    values: Array
    times: Array | None = None


@question.register(Propagator)
class _Question(Question):
    kind = "propagator"

    def __init__(self, task: Propagator) -> None:
        super().__init__(task)
        self.treatments = ("none",) if task.kets else ("full",)

    def end(self) -> Number:
        return self.task.times.listed.max()

    def needs(self, model: Any, tolerance: float) -> Needs:
        return Needs(model.levels, None, kicks=None)

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        kets = self.task.kets.matrix.toarray() if self.task.kets else np.eye(basis.size, dtype=complex)
        return PropagatorProbe(kets, self.task.times.between(np.zeros((1, 1)), duration), bool(self.task.kets))


class PropagatorProbe(Probe):
    listed = True
    rank = 0

    def __init__(self, kets: np.ndarray, marks: Array, pure: bool) -> None:
        self.columns = kets[None]
        self.marks = marks
        self.pure = pure
        self.size, self.count = kets.shape
        self.members = self.count

    @property
    def readings(self) -> int:
        return (self.size * self.count) ** (1 if self.pure else 2)

    @property
    def matrices(self) -> int:
        return self.count**2

    def kets(self, columns: Array) -> Array:
        return take(self.columns, columns, 2)

    def sources(self) -> Sources:
        """|k⟩⟨l| = S + i·A, with both Hermitian. The source (k, l) is S − A, and so (l, k) is S + A."""
        k, l = np.divmod(np.arange(self.matrices)[:, None], self.count)
        return Sources(k, l, np.full((1, self.matrices, 1), 0.5 + 0.5j))

    def ket_reader(self, groups: Array) -> Rows:
        return Rows(np.arange(self.size), np.arange(self.count))

    def matrix_reader(self, place: np.ndarray) -> Rows:
        return Rows(place, np.arange(self.matrices))

    def entries_read(self, size: int) -> np.ndarray:
        return np.ones((size, size), bool)

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        if of_matrices is None:
            return of_kets
        images = of_matrices.reshape(*of_matrices.shape[:-1], self.count, self.count)
        return (0.5 - 0.5j) * images + (0.5 + 0.5j) * images.swapaxes(-1, -2)

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading, self.marks)
