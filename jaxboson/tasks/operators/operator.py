"""The Heisenberg operator at the final time, from whichever side needs fewer vectors."""

from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.inputs import checks, schema
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, dagger, dot, put, squared, take
from jaxboson.results import panels, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result, Variable
from jaxboson.solver.device.kernel import Sparse, dealt, pack
from jaxboson.solver.readings.forms import BlockForm
from jaxboson.solver.readings.probe import Outputs, Probe, Scales, Sources
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import observables
from jaxboson.tasks.observables import Observable
from jaxboson.tasks.operators import evolved
from jaxboson.tasks.operators.evolved import EvolvedOperator, between, block_states
from jaxboson.tasks.question import Factors, Needs, Question, Task, question
from jaxboson.tasks.table import TaskTable
from jaxboson.trees import Number, assign, pytree, record, remembered, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SKETCH = 4
_SKETCH_FROM = 16


@pytree
class Operator(Task):
    """The task of an operator A(T) in the Heisenberg picture, at the final time T and in the laboratory frame.

    ⟨ψ|A(T)|ψ⟩ is the mean of A at the end for any initial state ψ. The result's `values` are the matrix of A(T) between
    the M states with every mode below `levels`, of shape [M, M]. The tolerance is relative to that matrix's L2 norm.

    Args:
        observable: The operator A, as text, a `Polynomial`, a matrix or a `Qobj`.
        levels: How many levels of each mode the matrix covers.
        factored: Also gives the whole of A(T) in a compact form, as the result's `operator`.

    Examples:
        >>> cavity = jb.Network([jb.Mode("r", 6.0, t1=100)])
        >>> result = jb.Experiment(cavity, jb.Operator("n(r)", levels=3), duration=100).run()
        >>> print(abs(result.values.diagonal()).round(3))
        [0.    0.368 0.736]
    """

    observable: Any = static()
    levels: int = static(default=2)
    _: KW_ONLY
    factored: bool = static(default=False)

    def __post_init__(self) -> None:
        assign(self, observable=observables.as_observable(self.observable, "observable"))
        checks.flags(self, "factored")
        assign(self, levels=checks.whole(self.levels, "levels", 1, 10_000))


class OperatorTable(TaskTable):
    task = Operator
    always_written = ("levels",)

    observable: str
    levels: schema.Whole
    factored: bool | None = None


@record
class OperatorResult(Result, task="operator"):
    """The result of an `Operator`.

    Attributes:
        values: The matrix of A(T), of shape [M, M].
        operator: The whole `EvolvedOperator`, where it was asked for.
    """

    values: Array
    operator: EvolvedOperator | None = None

    _in_json = ("values",)

    def _is_one_point(self) -> bool:
        return self.values.ndim == 2

    def _state(self, index: int) -> list[str]:
        """Each mode's level."""
        modes = len(self.levels) if self.levels else 1
        levels = round(len(self.values) ** (1 / modes))
        return [str(level) for level in np.unravel_index(index, (levels,) * modes)]

    def _table(self) -> list[str]:
        values = np.asarray(self.values)
        largest = np.argsort(-abs(values), None)[: tables.ROWS]
        rows = [
            (f"⟨{','.join(self._state(m))}|A(T)|{','.join(self._state(n))}⟩", values[m, n])
            for m, n in zip(*np.unravel_index(largest, values.shape), strict=True)
        ]
        return [tables.table([f"largest of {len(values)} × {len(values)} entries", "value"], rows)]

    def _panels(self) -> list[Panel]:
        return [self._draw_matrix, *panels.of_pulses(self.model)]

    def _draw_matrix(self, axes: "Axes") -> None:
        states = ["".join(self._state(k)) for k in range(len(self.values))]
        panels.matrix(axes, np.abs(self.values), states, "|⟨m|A(T)|n⟩|", cmap="Blues")
        axes.set(xlabel="state n", ylabel="state m")

    def _swept_columns(self) -> Curves:
        return {"‖A(T)‖": np.linalg.norm(self.values, axis=(-2, -1))}

    def _variables(self) -> dict[str, Variable]:
        return {"values": Variable(("row", "column"), self.values)}

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"operator": self.operator and evolved.flattened(self.operator)}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return super()._restored(stored) | {"operator": stored["operator"] and evolved.restored(stored["operator"])}


@pytree
class _Sketch(Operator):
    """The block between a few random sums of its states, which has about the same relative errors."""


@question.register(Operator)
class _Question(Question):
    kind = "operator"
    relative = True

    def __init__(self, task: Operator) -> None:
        super().__init__(task)
        self.whole = task.factored
        self.treatments = tuple(t for t in self.treatments if not (task.factored and t in ("sampled", "low-rank")))

    def check(self, model: Model, duration: Number) -> None:
        observables.check(self.task.observable, model, "observable")
        for mode, levels in model.levels.items():
            if self.task.levels > (levels or self.task.levels):
                raise InputError(f"levels = {self.task.levels} is above the {levels} levels of {mode}; raise those")

    def needs(self, model: Model, tolerance: float) -> Needs:
        task = self.task
        block = dict.fromkeys(model.levels, self.task.levels)
        needs = Needs(block, None if task.factored else len(block) * (task.levels - 1), box=task.factored)
        return observables.with_operators(needs, [task.observable])

    def start(self, model: Model, least: float) -> Factors:
        return {(mode,): (np.arange(self.task.levels)[:, None], np.ones(self.task.levels)) for mode in model.levels}

    def sketch(self, modes: int) -> Task | None:
        task = self.task
        if task.levels**modes > _SKETCH_FROM and not isinstance(task, _Sketch):
            return _Sketch(task.observable, task.levels)
        # The factors' own vectors reach the top levels, whose loss says nothing of the block.
        return Operator(task.observable, task.levels) if task.factored else None

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        known = _tables(self.task.observable, self.task.levels, isinstance(self.task, _Sketch), basis)
        phases = cis(-(terms.frame * duration % 1) * basis.states[known.support].sum(1))
        return _Forward(known, phases, basis, self.whole)


class _Tables(NamedTuple):
    support: np.ndarray
    """The states that A touches."""
    reduced: Sparse
    """A between those states alone, with no axis of points."""
    norm: float
    block: np.ndarray
    mixing: np.ndarray | None
    start: float
    """The block's norm at time 0."""


@remembered
def _tables(observable: Observable, levels: int, sketched: bool, basis: Basis) -> _Tables:
    matrix = observables.matrix(observable, basis)
    block = block_states(basis, levels)
    entries = matrix.tocoo()
    support = np.union1d(entries.row, entries.col) if entries.nnz else np.zeros(1, int)
    entry = pack(np.searchsorted(support, entries.row), len(support))
    reduced = Sparse(dealt(np.searchsorted(support, entries.col), entry), dealt(entries.data, entry))
    mixing = None
    start = float(np.linalg.norm(matrix[block][:, block].data))
    if sketched:
        mixing = cis(np.random.default_rng(0).random((len(block), _SKETCH))) / len(block) ** 0.5
        start *= _SKETCH / len(block)
    return _Tables(support, reduced, observables.norm_of(matrix), block, mixing, start)


class _Forward(Probe):
    """⟨m|A(T)|n⟩ from the block's own states, evolved forward."""

    separable = False

    def __init__(self, known: _Tables, phases: Array, basis: Basis, factored: bool) -> None:
        self.known = known
        self.basis = basis
        self.factored = factored
        self.support = known.support
        self.phases = phases
        """[P, support]: from the solver's frame to the laboratory's, at the final time."""
        self.side = len(known.block) if known.mixing is None else _SKETCH
        source, weight = known.reduced
        self.count = self.members = len(known.support) if self.backward else self.side
        turned = phases.conj()[:, None] * weight * take(phases, source)
        self.form = BlockForm(np.arange(len(known.support)), Sparse(source, turned))

    @property
    def rank(self) -> int:
        return 0 if self.factored else len(self.support)

    @property
    def readings(self) -> int:
        return self.side**2

    def for_vectors(self) -> Probe:
        fewer = self.count <= self.rank or self.known.mixing is not None
        return self if fewer and not self.factored else self.for_matrices()

    def for_matrices(self) -> Probe:
        return _Backward(self.known, self.phases, self.basis, self.factored)

    def kets(self, columns: Array) -> Array:
        if self.known.mixing is None:
            return observables.unit_vectors(take(self.known.block, columns, 0), self.basis.size)
        return put(
            np.zeros((self.basis.size, len(columns)), complex), self.known.block, take(self.known.mixing, columns)
        )[None]

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Any:
        return of_kets

    def finish(self, reading: Any) -> Outputs:
        return Outputs(reading.reshape(-1, self.side, self.side))

    def scales(self, values: Array) -> Scales:
        # An operator that has decayed to nothing has no digits left to be relative to.
        norm = np.maximum(
            squared(values).sum((1, 2)) ** 0.5, 1e-8 * min(self.known.norm, max(self.known.start, 1)) + 1e-30
        )
        typical = max(self.known.start, self.side / len(self.known.block))
        return Scales(norm, self.known.norm * self.side / norm, np.maximum(1, typical / norm))


class _Backward(_Forward):
    """The paper's side: a vector Gx^(p) for each distinct index, met by the last pulse first."""

    backward = True

    @property
    def matrices(self) -> int:
        return 2

    def kets(self, columns: Array) -> Array:
        vectors = observables.unit_vectors(take(self.known.support, columns, 0), self.basis.size)
        return vectors * take(self.phases.conj(), columns)[:, None]

    def sources(self) -> Sources:
        source, weight = self.known.reduced
        rows, columns = (np.stack([index[weight != 0]] * 2) for index in (np.indices(source.shape)[1], source))
        # A = (A + A†)/2 + i·(A − A†)/2i
        return Sources(rows, columns, np.array([[[0.5], [-0.5j]]]) * weight[weight != 0])

    def ket_reader(self, groups: Array) -> Rows:
        return Rows(np.arange(self.basis.size), np.arange(self.count))

    def matrix_reader(self, place: np.ndarray) -> Rows:
        return Rows(place, np.arange(2))

    def entries_read(self, size: int) -> np.ndarray:
        return np.ones((size, size), bool)

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Any:
        """The vectors Gx, and R. Evolved whole, R holds all of the operator, and there are no vectors."""
        residual = None if of_matrices is None else of_matrices[:, 0, ..., 0] + 1j * of_matrices[:, 0, ..., 1]
        return of_matrices[:, 0, :, :0, 0] if of_kets is None else of_kets[:, 0], residual

    def finish(self, reading: Any) -> Outputs:
        gx, residual = reading
        weights = Sparse(*(table[: len(table) * bool(gx.shape[2]), : gx.shape[2]] for table in self.known.reduced))
        values = between(weights, gx, residual, self.known.block)
        mixing = self.known.mixing
        values = values if mixing is None else dot(dot(dagger(mixing), values), mixing)
        whole = EvolvedOperator(self.basis, Sparse(weights.source[None], weights.weight[None]), gx, residual)
        return Outputs(values, operator=whole if self.factored else None)
