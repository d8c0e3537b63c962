"""Expectation values, from the forward side."""

from collections import OrderedDict
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, take
from jaxboson.solver.basis import Basis
from jaxboson.solver.probe import Outputs, Probe, Scales
from jaxboson.tasks import initial, observables
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.series import Meter, SeriesQuestion, StateProbe, detunings, normalise, to_laboratory
from jaxboson.trees import Number, assign, pytree, static


@pytree
class Expect(Task):
    """The task ⟨A⟩(t). Its result's `values` map each observable's label to an array of shape [times].

    Args:
        observables: A list of texts such as "n(q0)", `Polynomial`s, matrices or `Qobj`s; or a mapping
            from labels to those. Text is labelled as typed, and a matrix by its place in the list.
        state: A mapping from a mode to its level, "+", "-", `Coherent` or `Thermal`, with the other
            modes in 0; or a vector, density matrix or `Qobj` of the whole system. The vacuum by default.
        times: A list of times in ns, or a count of evenly spaced ones from 0. The final time by default.
        frame: "lab", or "rotating" to show each mode turning at its own frequency.
    """

    observables: Any = static()
    _: KW_ONLY
    state: Any = None
    times: Any = None
    frame: str = static(default="lab")

    def __post_init__(self) -> None:
        normalise(self)
        frame = checks.choice(self.frame, "frame", ("lab", "laboratory", "rotating"))
        assign(
            self, observables=observables.labelled(self.observables), frame="rotating" if frame == "rotating" else "lab"
        )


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
        frequencies = to_laboratory(terms, basis) if self.task.frame == "lab" else detunings(terms, basis.modes)
        return _Probe(
            self.task, model, basis, duration, Meter(observables.table(self._operators(), basis), frequencies)
        )

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        values = OrderedDict((label, outputs.values[..., k, :]) for k, (label, _) in enumerate(self.task.observables))
        return {"values": values, "times": outputs.times}

    def _operators(self) -> tuple[Any, ...]:
        return tuple(observable for _, observable in self.task.observables)


class _Probe(StateProbe):
    def __init__(self, task: Expect, model: Model, basis: Basis, duration: Array, meter: Meter) -> None:
        super().__init__(task, model, basis, np.zeros((1, 1)), duration)
        self.meter, self.rank, self.readings = meter, len(meter.table.support), len(task.observables)
        if not self.listed and self.times.shape[1] == 1:
            self.marks = Probe.marks

    def read(self, kets: Array, t: Array, columns: Array) -> Array:
        return self.meter.between(kets, kets * self.weights(columns), t)

    def read_diagonals(self, kets: Array, diagonals: Array, t: Array) -> Array:
        row, column = self.meter.table[:2]
        return self.read(kets, t, np.arange(self.count)) + self.meter.means(
            take(diagonals[..., 0], row, 2) * (row == column), t
        )

    def read_matrices(self, matrices: Array, t: Array) -> Array:
        return self.meter.traces(matrices[..., 0], t)

    def bras(self) -> Array:
        return observables.unit_vectors(self.meter.table.support, self.basis.size)

    def read_overlaps(self, overlaps: Array, weights: Array, t: Array) -> Array:
        table, weighted = self.meter.table, overlaps * weights[..., None, None] * self.weights(np.arange(self.count))
        entries = take(overlaps.conj(), table.support_row, 2) * take(weighted, table.support_column, 2)
        return self.meter.means(entries.sum((1, 3))[:, None], t)

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading.swapaxes(1, 2), self.times)

    def scales(self, values: Array) -> Scales:
        norm = self.meter.table.norm
        return Scales(1.0, norm, np.minimum(norm, np.maximum(norm**0.5, abs(values).max((1, 2)))))
