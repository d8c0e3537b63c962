"""Two-time correlations and linear response: the state is kicked at t₀, and evolved on."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, combine, dagger, frozen, join, namespace, stack
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.probe import Outputs, Scales
from jaxboson.tasks import initial, observables
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.series import ROUNDING, Meter, SeriesQuestion, StateProbe, normalise, to_laboratory
from jaxboson.trees import Number, assign, is_traced, pytree, static


def glance(times: Array) -> Array:
    """Each time is read again this much later, which tells a line's true frequency from its aliases: 5 ps, or less."""
    spacing = (times.max(-1, keepdims=True) - times.min(-1, keepdims=True)) / times.shape[-1]
    return 0.005 * namespace(times).where((spacing > 0) & (spacing < 1), spacing, 1.0)


@pytree
class Correlate(Task):
    """The task ⟨A(t) B(t₀)⟩, in the laboratory frame. Its result's `values` have shape [times].

    Args:
        later: A, as text, a `Polynomial`, a matrix or a `Qobj`.
        earlier: B.
        state: The state at time 0, as in `Expect`.
        start: t₀, in ns.
        times: A list of absolute times in ns, or a count of evenly spaced ones from t₀.
        response: Gives the linear response χ = −i⟨[A(t), B(t₀)]⟩ instead. A term 2π·f(t)·B added to H
            changes ⟨A(t)⟩ by 2π∫χ(t, t₀) f(t₀) dt₀.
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
        return observables.with_operators(needs, [task.later, task.earlier])

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> "_Probe":
        return _Probe(self.task, model, terms, duration, basis)


class _Probe(StateProbe):
    """Each ket ψ travels with a copy that becomes Bψ at t₀, and for a response one that becomes B†ψ."""

    kicks = True
    matrices = 2

    def __init__(self, task: Correlate, model: Model, terms: Terms, duration: Array, basis: Basis) -> None:
        self.response, self.bundle, given = task.response, 2 + task.response, stack([task.start])
        self.in_order = ((given >= 0) & (given <= duration * (1 + ROUNDING))).all()
        start = given - frozen((given - duration).clip(0))
        super().__init__(task, model, basis, start, duration)
        self.glance = glance(frozen(self.times))
        later = self.times + frozen(namespace(self.times).minimum(duration - self.times, self.glance))
        self.marks = join([start, self.times, later])
        self.meter = Meter(observables.table((task.later,), basis), to_laboratory(terms, basis))
        self.earlier, self.norm = (
            observables.matrix(task.earlier, basis),
            observables.table((task.earlier,), basis).norm,
        )
        self.phases = cis(-(terms.frame * start % 1) * basis.states.sum(1))[..., None]

    def kick(self, kets: Array) -> Array:
        psi = kets[..., :: self.bundle]
        copies = [self._hit(psi, adjoint) for adjoint in (False, True)[: self.bundle - 1]]
        bundles = join([part[..., None] for part in (psi, *copies)], 3)
        return bundles.reshape(len(bundles), *kets.shape[1:])

    def read(self, kets: Array, t: Array, columns: Array) -> Array:
        psi, *copies = (kets[..., k :: self.bundle] for k in range(self.bundle))
        value = self.meter.between(psi * self.weights(columns), copies[0], t)
        return -1j * (value - self.meter.between(copies[1], psi * self.weights(columns), t)) if self.response else value

    def kick_matrices(self, matrices: Array) -> Array:
        kicked = self._hit(matrices[..., 0], False)
        if self.response:
            kicked = -1j * (kicked - dagger(self._hit(matrices[..., 0], True)))
        return namespace(kicked).stack([kicked + dagger(kicked), -1j * (kicked - dagger(kicked))], 3) / 2

    def read_matrices(self, matrices: Array, t: Array) -> Array:
        return self.meter.traces(matrices[..., 0] + 1j * matrices[..., 1], t)

    def finish(self, reading: Array) -> Outputs:
        values, later = namespace(reading).split(reading[:, 1:, 0], 2, 1)
        return Outputs(values, self.times, self.marks[:, 0], slopes=(later - values) / self.glance)

    def scales(self, values: Array) -> Scales:
        # The kicked copies weigh ‖B‖² in the survey's chance of a jump, the first as little as 1/bundle.
        norm = self.norm * self.meter.table.norm
        bound = self.bundle * (self.bundle - 1) * max(norm, 1)
        return Scales(1.0, bound, np.minimum(bound, 2 * np.maximum(norm**0.5, 2 * abs(values).max(1))))

    def _hit(self, vectors: Array, adjoint: bool) -> Array:
        """B or B† at t₀, seen from the solver's frame."""
        matrix = self.earlier.conj().T.tocsr() if adjoint else self.earlier
        return self.phases.conj() * combine(matrix, self.phases * vectors, 1)
