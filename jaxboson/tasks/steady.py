"""The steady state under tones that stay on for ever."""

import functools
from collections import OrderedDict
from typing import Any

import numpy as np

from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, combine
from jaxboson.results import panels, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result
from jaxboson.solver.readings.probe import Outputs, Probe, Scales
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import observables, settling
from jaxboson.tasks.question import Factors, Needs, Question, Task, question
from jaxboson.tasks.table import TaskTable, check_expressions
from jaxboson.trees import Number, assign, pytree, record, static


@pytree
class Steady(Task):
    """The task of expectation values in the steady state, where dρ/dt = 0.

    The result's `values` map each observable's label to one complex number.

    A network's pulses must be square drives with one carrier. They stay on for ever and need no duration, and
    values are in the frame that turns at that carrier. A `System` must have a constant Hamiltonian. For the
    steady state's density matrix or its correlations, give those tasks `state="steady"`. Under static `Noise`, the
    values are the mean over the steady states of all shots.

    Args:
        observables: One operator, a list of them, or a mapping from labels to them, as in `Expect`.

    Examples:
        A resonant tone fills a resonator with (2π·amplitude·t1)² photons.

        >>> cavity = jb.Network([jb.Mode("r", 6.0, t1=100)], pulses=[jb.Pulse("r", "square", amplitude=0.002)])
        >>> print(f"{jb.Experiment(cavity, jb.Steady('n(r)')).run().values['n(r)'].real:.2f}")
        1.58
    """

    observables: Any = static()

    def __post_init__(self) -> None:
        assign(self, observables=observables.labelled(self.observables))


class SteadyTable(TaskTable):
    task = Steady

    observables: Any

    def arguments(self) -> dict[str, Any]:
        check_expressions(self.observables)
        return super().arguments()


@record
class SteadyResult(Result, task="steady"):
    """The result of a `Steady`.

    Attributes:
        values: A complex number for each observable's label.
    """

    values: dict[str, Array]

    _in_json = ("values",)

    def _curves(self) -> Curves:
        return self.values

    def _table(self) -> list[str]:
        return [tables.table(["observable", "steady value"], list(self.values.items()))]

    def _panels(self) -> list[Panel]:
        sizes = {label: abs(value) for label, value in self.values.items()}
        return [functools.partial(panels.bars, sizes=sizes, label="|steady value|")]


@question.register(Steady)
class _Question(Question):
    kind = "steady"
    treatments = ("full",)
    timeless = True
    settles = True
    has_objective = True

    def __init__(self, task: Steady) -> None:
        super().__init__(task)
        self.measurable = tuple(label for label, _ in task.observables)

    def check(self, model: Model, duration: Number) -> None:
        for _, observable in self.task.observables:
            observables.check(observable, model, "observables")
        settling.check(model)

    def end(self) -> Number:
        return 1.0

    def setting(self, model: Model) -> tuple[Model, Number]:
        return settling.setting(model)

    def needs(self, model: Model, tolerance: float) -> Needs:
        return observables.with_operators(Needs({}, None), [observable for _, observable in self.task.observables])

    def start(self, model: Model, least: float) -> Factors:
        return settling.start(model, least)

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        table = observables.table(tuple(observable for _, observable in self.task.observables), basis)
        return _Probe(table, settling.has_one_carrier(model))

    def sound(self, probe: Any, tolerance: float) -> Array:
        return np.True_ & probe.one_carrier

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        values = OrderedDict((label, outputs.values[..., k][()]) for k, label in enumerate(self.measurable))
        return {"values": values}

    def objective(self, outputs: Outputs, minimize: bool) -> Array:
        total = outputs.values.real.sum(1)
        return total if minimize else -total


class _Probe(Probe):
    count = 1

    def __init__(self, table: observables.Table, one_carrier: Array) -> None:
        self.table = table
        self.one_carrier = one_carrier
        self.support = table.support
        self.form = table.form
        self.sums = table.sums

    def finish(self, reading: Array) -> Outputs:
        return Outputs(combine(self.table.owners, reading[:, 0]))

    def scales(self, values: Array) -> Scales:
        return Scales(1.0, self.table.norm, self.table.norm)
