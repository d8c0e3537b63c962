"""Expectation values, from the forward side."""

from collections import OrderedDict
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array
from jaxboson.solver.basis import Basis
from jaxboson.solver.probe import Outputs, Probe, Scales
from jaxboson.tasks import initial, observables
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.series import SeriesQuestion, ViewProbe, means, normalise_view
from jaxboson.trees import Number, assign, pytree, static


@pytree
class Expect(Task):
    """The task ⟨A⟩(t). Its result's `values` map each observable's label to an array of shape [times].

    Args:
        observables: A list of texts such as "n(q0)", `Polynomial`s, matrices or `Qobj`s; or a mapping
            from labels to those. Text is labelled as typed, and a matrix by its place in the list.
        state: A mapping from a mode to its level, "+", "-", "+i", "-i", `Coherent` or `Thermal`, with the
            other modes in 0; or a vector, density matrix or `Qobj` of the whole. The vacuum by default.
            With "steady" it is the state of `Steady`, and the pulses stay on for ever.
        times: A list of times in ns, or a count of evenly spaced ones from 0. The final time by default.
        frame: "lab", or "rotating" to show each mode turning at its own frequency.
        basis: "bare", or "dressed": in the state and the observables each bare state then stands for the idle
            eigenstate that overlaps most with it, and a rotating frame turns at the dressed frequencies.
    """

    observables: Any = static()
    _: KW_ONLY
    state: Any = None
    times: Any = None
    frame: str = static(default="lab")
    basis: str = static(default="bare")

    def __post_init__(self) -> None:
        normalise_view(self)
        assign(self, observables=observables.labelled(self.observables))


@question.register(Expect)
class _Question(SeriesQuestion):
    table = "expect"

    def check(self, model: Model, duration: Number) -> None:
        super().check(model, duration)
        for _, observable in self.task.observables:
            observables.check(observable, model, "observables")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return observables.with_operators(initial.needs(self.task.state, model, tolerance), self._operators())

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        return _Probe(self.task, model, terms, duration, basis, observables.table(self._operators(), basis))

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        values = OrderedDict((label, outputs.values[..., k, :]) for k, (label, _) in enumerate(self.task.observables))
        return {"values": values, "times": outputs.times}

    def _operators(self) -> tuple[Any, ...]:
        return tuple(observable for _, observable in self.task.observables)


class _Probe(ViewProbe):
    def __init__(
        self, task: Expect, model: Model, terms: Terms, duration: Array, basis: Basis, table: observables.Table
    ) -> None:
        super().__init__(task, model, terms, duration, basis, table.support)
        self.table, self.form, self.sums = table, table.form, table.sums

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        return means(self.table, super().collect(of_kets, of_matrices), self.frequencies, self.times)

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading.swapaxes(1, 2), self.times)

    def scales(self, values: Array) -> Scales:
        norm = self.table.norm
        return Scales(1.0, norm, np.minimum(norm, np.maximum(norm**0.5, abs(values).max((1, 2)))))
