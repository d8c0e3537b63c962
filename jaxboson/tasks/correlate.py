"""Two-time correlations and linear response: the state is kicked at t₀, and evolved on."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, combine, dagger, frozen, join, namespace, stack
from jaxboson.solver.basis import Basis
from jaxboson.solver.forms import SparseForm
from jaxboson.solver.probe import Outputs, Scales, Sources
from jaxboson.tasks import initial, observables
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.series import ROUNDING, SeriesQuestion, StateProbe, means, normalise, to_laboratory
from jaxboson.trees import Number, assign, is_traced, pytree, static


def glance(times: Array, in_ns: bool) -> Array:
    """Each time is read again this much later, which tells a line's true frequency from its aliases.

    It is 0.005 of their spacing, and for a network at most 5 ps.
    """
    spacing = (times.max(-1, keepdims=True) - times.min(-1, keepdims=True)) / times.shape[-1]
    return 0.005 * namespace(times).where((spacing > 0) & ((spacing < 1) | (not in_ns)), spacing, 1.0)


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


@question.register(Correlate)
class _Question(SeriesQuestion):
    table = "correlate"
    treatments = ("none", "first-order", "sampled", "full")  # a kicked diagonal is not diagonal

    @property
    def kind(self) -> str:
        return "response" if self.task.response else self.table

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
        (levels, excitations, *_), added = initial.needs(task.state, model, tolerance), observables.reach(task.earlier)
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
        self.response, self.copies, given = task.response, 2 + 2 * task.response, stack([task.start])
        self.in_order = ((given >= 0) & (given <= duration * (1 + ROUNDING))).all()
        start = given - frozen((given - duration).clip(0))
        super().__init__(task, model, basis, start, duration)
        self.glance = glance(frozen(self.times), isinstance(model, Network))
        later = self.times + frozen(namespace(self.times).minimum(duration - self.times, self.glance))
        self.marks = join([start, self.times, later])
        self.count, self.weights = self.count * self.copies, self.weights.repeat(self.copies // 2, 1)
        self.table, self.frequencies = observables.table((task.later,), basis), to_laboratory(terms, basis)
        self.support, self.sums, (left, right, weight) = self.table.support, self.table.sums, self.table.form
        self.form, self.earlier = SparseForm(2 * left, 2 * right + 1, weight), observables.matrix(task.earlier, basis)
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
