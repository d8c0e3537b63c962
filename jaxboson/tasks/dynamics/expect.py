"""Expectation values, from the forward side."""

from collections import OrderedDict
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.algebra.polynomial import Polynomial
from jaxboson.model.network import Network
from jaxboson.model.states import Product
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, take
from jaxboson.results.result import Curves, Variable
from jaxboson.results.series import SeriesResult
from jaxboson.solver.readings.probe import Outputs, Probe, Scales
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import initial, observables
from jaxboson.tasks.dynamics.series import SeriesQuestion, ViewProbe, means, normalise_view
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.table import SeriesTable, check_expressions
from jaxboson.trees import Number, assign, pytree, record, static


@pytree
class Expect(Task):
    """The task of expectation values ⟨A⟩(t) = Tr[A ρ(t)].

    The result's `values` map each observable's label to a complex array of shape [times].

    Args:
        observables: One operator, a list of them, or a mapping from labels to them. An operator is text such as
            "n(q0)", a `Polynomial`, a matrix or a `Qobj`. In a list, text is its own label, and a matrix has its index.
        state: The state at time 0, which by default has every mode in level 0. It is a mapping from some modes to a
            level, "+", "-", "+i", "-i", a `Coherent` or a `Thermal`. It may also be a vector, density matrix or `Qobj`
            of the whole model. With "steady" it is the state of `Steady`, and the pulses stay on for ever.
        times: A list of times in ns, or a count of evenly spaced ones from 0 to the end. By default only the end.
        frame: "lab", or "rotating" to take out each mode's turning at its own frequency.
        basis: "bare" for the levels of the uncoupled modes. With "dressed", each of those stands for the eigenstate of
            the coupled network that is most like it, and a rotating frame turns at the dressed frequencies.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=1000)])
        >>> result = jb.Experiment(qubit, jb.Expect("n(q)", state={"q": 1}, times=[0, 500, 1000])).run()
        >>> print(result.values["n(q)"].real.round(3))
        [1.    0.607 0.368]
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


class ExpectTable(SeriesTable):
    task = Expect

    observables: Any
    frame: str | None = None
    basis: str | None = None

    def arguments(self) -> dict[str, Any]:
        check_expressions(self.observables)
        return super().arguments()


@record
class ExpectResult(SeriesResult, task="expect"):
    """The result of an `Expect`.

    Attributes:
        values: A complex array of shape [times] for each observable's label.
        times: In ns, of shape [times].
    """

    _quantity = "expectation value"

    def _curves(self) -> Curves:
        return self.values

    def _variables(self) -> dict[str, Variable]:
        return {label: Variable(("time",), values) for label, values in self.values.items()}


@question.register(Expect)
class _Question(SeriesQuestion):
    kind = "expect"
    has_objective = True

    def __init__(self, task: Expect) -> None:
        super().__init__(task)
        self.measurable = tuple(label for label, _ in task.observables)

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

    def is_local(self, model: Model) -> bool:
        polynomials = all(isinstance(observable, Polynomial) for observable in self._operators())
        return polynomials and isinstance(model, Network) and isinstance(self.task.state, Product)

    def objective(self, outputs: Outputs, minimize: bool) -> Array:
        last = take(outputs.values, outputs.times[0].argmax(), 2).real.sum(1)
        return last if minimize else -last

    def _operators(self) -> tuple[Any, ...]:
        return tuple(observable for _, observable in self.task.observables)


class _Probe(ViewProbe):
    def __init__(
        self, task: Expect, model: Model, terms: Terms, duration: Array, basis: Basis, table: observables.Table
    ) -> None:
        super().__init__(task, model, terms, duration, basis, table.support)
        self.table = table
        self.form = table.form
        self.sums = table.sums

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        return means(self.table, super().collect(of_kets, of_matrices), self.frequencies, self.times)

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading.swapaxes(1, 2), self.times)

    def scales(self, values: Array) -> Scales:
        norm = self.table.norm
        return Scales(1.0, norm, np.minimum(norm, np.maximum(norm**0.5, abs(values).max((1, 2)))))
