"""Two-time correlations and linear response: the state is kicked at t₀, and evolved on."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError
from jaxboson.model.inputs import checks, schema
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, combine, dagger, frozen, join, namespace, stack
from jaxboson.results.result import Result
from jaxboson.results.series import SeriesResult
from jaxboson.solver.readings.forms import SparseForm
from jaxboson.solver.readings.probe import Outputs, Scales, Sources
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import initial, observables
from jaxboson.tasks.dynamics.fourier import glance, transform
from jaxboson.tasks.dynamics.series import ROUNDING, SeriesQuestion, StateProbe, means, normalise, to_laboratory
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.table import SeriesTable
from jaxboson.trees import Number, assign, is_traced, pytree, record, static


@pytree
class Correlate(Task):
    """The task of a two-time correlation ⟨A(t) B(t₀)⟩, in the laboratory frame.

    The result's `values` are complex, of shape [times], and its `spectrum` method gives their Fourier transform.

    Args:
        later: The operator A, as text, a `Polynomial`, a matrix or a `Qobj`.
        earlier: The operator B, in the same forms.
        state: The state at time 0, as in `Expect`.
        start: The time t₀ at which B acts, in ns.
        times: A list of absolute times in ns, or a count of evenly spaced ones from t₀ to the end.
        response: Gives the linear response χ = −i⟨[A(t), B(t₀)]⟩ instead. A term 2π·f(t)·B added to H
            changes ⟨A(t)⟩ by 2π∫χ(t, t₀) f(t₀) dt₀.

    Examples:
        >>> cavity = jb.Network([jb.Mode("r", 6.0, t1=100)])
        >>> result = jb.Experiment(cavity, jb.Correlate("a(r)", "adag(r)", times=[0, 200])).run()
        >>> print(abs(result.values).round(3))
        [1.    0.368]
    """

    later: Any = static()
    earlier: Any = static()
    _: KW_ONLY
    state: Any = None
    start: Number = 0.0
    times: Any = None
    response: bool = static(default=False)

    def __post_init__(self) -> None:
        normalise(self)
        assign(self, start=checks.real(self.start, "start", least=0))
        checks.flags(self, "response")
        assign(self, response=bool(self.response))
        if np.ndim(self.start):
            raise InputError("start must be one time; for several, run one Correlate for each")
        for key in ("later", "earlier"):
            assign(self, **{key: observables.as_observable(getattr(self, key), key)})
        listed = self.times.listed
        if listed is not None and not is_traced(self) and listed.min() < self.start * (1 - ROUNDING):
            raise InputError(f"times begins at {listed.min():g} ns, before start; give absolute times from start on")


class CorrelateTable(SeriesTable):
    task = Correlate

    later: str
    earlier: str
    start: schema.Time | None = None
    response: bool | None = None


@record
class CorrelateResult(SeriesResult, task="correlate"):
    """The result of a `Correlate`.

    Attributes:
        values: The complex correlation or response, of shape [times].
        times: In ns, of shape [times].
        start: t₀, in ns.
        slopes: The values' rate of change at each time, per ns, over the next 5 ps.
    """

    start: Number
    slopes: Array | None = None

    _in_json = ("values", "times", "start")
    _quantity = "⟨A(t) B(t₀)⟩"

    def spectrum(self, frequencies: ArrayLike) -> np.ndarray:
        """The transform ∫ C(t)·exp(2πi f (t − t₀)) dt over the saved times, in ns, of shape [frequencies].

        For a correlation it is twice the real part, the power spectrum. For a response it is the complex
        susceptibility. A mode at 5 GHz shows at f = 5 in ⟨a(t) a†(t₀)⟩, and at f = −5 in ⟨a†(t) a(t₀)⟩.

        Args:
            frequencies: In GHz. Times dt apart cannot tell frequencies 1/dt apart, so give the band
                where the signal is.
        """
        return 2 * self._transform(frequencies).real

    def _transform(self, frequencies: ArrayLike) -> np.ndarray:
        if self.times.shape[-1] < 2:
            return Result.spectrum(self, frequencies)
        in_ns = isinstance(self.model, Network)
        checked = checks.frequency(frequencies, "frequencies") if in_ns else checks.real(frequencies, "frequencies")
        delays = self.times - np.asarray(self.start)[..., None]
        return transform(delays, np.asarray(self.values), self.slopes, np.atleast_1d(checked), in_ns)


@record
class ResponseResult(CorrelateResult, task="response"):
    """The result of a `Correlate` with `response`. Its `spectrum` is the complex susceptibility."""

    _quantity = "χ(t, t₀)"

    def spectrum(self, frequencies: ArrayLike) -> np.ndarray:
        return self._transform(frequencies)


@question.register(Correlate)
class _Question(SeriesQuestion):
    treatments = ("none", "first-order", "sampled", "full")  # a kicked diagonal is not diagonal

    def __init__(self, task: Correlate) -> None:
        super().__init__(task)
        self.kind = "response" if task.response else "correlate"

    def check(self, model: Model, duration: Number) -> None:
        super().check(model, duration)
        observables.check(self.task.later, model, "later")
        observables.check(self.task.earlier, model, "earlier")

    def review(self, probe: Any, tolerance: float) -> list[str]:
        if not probe.in_order:
            raise InputError("start is past the duration; lengthen duration")
        return super().review(probe, tolerance)

    def sound(self, probe: Any, tolerance: float) -> Array:
        return super().sound(probe, tolerance) & probe.in_order

    def needs(self, model: Model, tolerance: float) -> Needs:
        task = self.task
        levels, excitations, *_ = initial.needs(task.state, model, tolerance)
        added = observables.reach(task.earlier)
        climbs = observables.with_operators(Needs({}, None), [task.earlier]).reads
        kicked = {mode: levels.get(mode, 1) + climb - 1 for mode, climb in climbs.items()}
        needs = Needs(
            observables.most_levels(levels, kicked),
            None if excitations is None or added is None else excitations + added,
        )
        kicks = task.earlier.terms if isinstance(task.earlier, Polynomial) else None
        kicks = kicks and (task.earlier.dag().terms if task.response else {}) | kicks
        return observables.with_operators(needs._replace(kicks=kicks), [task.later, task.earlier])

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> "_Probe":
        return _Probe(self.task, model, terms, duration, basis)


class _Probe(StateProbe):
    """Each ket ψ travels as a pair, which becomes ψ and Bψ at t₀. For a response a second pair becomes B†ψ and −ψ."""

    kicks = True
    members = 2

    def __init__(self, task: Correlate, model: Model, terms: Terms, duration: Array, basis: Basis) -> None:
        self.response = task.response
        self.copies = 2 + 2 * task.response
        given = stack([task.start])
        self.in_order = ((given >= 0) & (given <= duration * (1 + ROUNDING))).all()
        start = given - frozen((given - duration).clip(0))
        super().__init__(task, model, basis, start, duration)
        self.glance = glance(frozen(self.times), isinstance(model, Network))
        later = self.times + frozen(namespace(self.times).minimum(duration - self.times, self.glance))
        self.marks = join([start, self.times, later])
        self.count = self.count * self.copies
        self.weights = self.weights.repeat(self.copies // 2, 1)
        self.table = observables.table((task.later,), basis)
        self.frequencies = to_laboratory(terms, basis)
        self.support = self.table.support
        self.sums = self.table.sums
        left, right, weight = self.table.form
        self.form = SparseForm(2 * left, 2 * right + 1, weight)
        self.earlier = observables.matrix(task.earlier, basis)
        self.phases = cis(-(terms.frame * start % 1) * basis.states.sum(1))[..., None]

    def kets(self, columns: Array) -> Array:
        return super().kets(columns // self.copies)

    def sources(self) -> Sources:
        """Until the kick, ρ is all that there is."""
        columns = np.tile(np.arange(0, self.count, self.copies), (2, 1))
        return Sources(columns, columns, self.initial.weights[:, None] * np.array([[0.5], [0]]))

    def kick(self, kets: Array) -> Array:
        psi = kets[..., :: self.copies]
        copies = [psi, self._hit(psi, False)]
        copies = [psi, -1j * copies[1], self._hit(psi, True), 1j * psi] if self.response else copies
        return join([copy[..., None] for copy in copies], 3).reshape(-1, *kets.shape[1:])

    def kick_matrices(self, matrices: Array) -> Array:
        kicked = self._hit(matrices[..., 0], False)
        if self.response:
            kicked = -1j * (kicked - dagger(self._hit(matrices[..., 0], True)))
        return namespace(kicked).stack([kicked + dagger(kicked), -1j * (kicked - dagger(kicked))], 3) / 2

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        """[..., P, 2·times]: the values, and then their slopes."""
        found = means(self.table, super().collect(of_kets, of_matrices), self.frequencies, self.marks)
        values, later = namespace(found).split(found[..., 1:, 0], 2, -1)
        return namespace(found).concatenate([values, (later - values) / self.glance], -1)

    def finish(self, reading: Array) -> Outputs:
        values, slopes = namespace(reading).split(reading, 2, 1)
        return Outputs(values, self.times, self.marks[:, 0], slopes=slopes)

    def scales(self, values: Array) -> Scales:
        # The kicked copies weigh ‖B‖² in the probability of a jump, and the others as little as 1/copies.
        norm = observables.norm_of(self.earlier) * self.table.norm
        bound = (6 if self.response else 2) * max(norm, 1)
        return Scales(1.0, bound, np.minimum(bound, 2 * np.maximum(norm**0.5, 2 * abs(values).max(1))))

    def _hit(self, vectors: Array, adjoint: bool) -> Array:
        """B or B† at t₀, seen from the solver's frame."""
        matrix = self.earlier.conj().T.tocsr() if adjoint else self.earlier
        return self.phases.conj() * combine(matrix, self.phases * vectors, 1)
