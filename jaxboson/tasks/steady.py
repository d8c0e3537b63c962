"""The steady state under tones that stay on for ever."""

from collections import OrderedDict
from typing import Any

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.errors import InputError
from jaxboson.model.equation import carrier_of, functions_of, model_terms
from jaxboson.model.system import Model, System
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, combine, stack
from jaxboson.solver.basis import Basis
from jaxboson.solver.probe import Outputs, Probe, Scales
from jaxboson.tasks import observables
from jaxboson.tasks.dressed import with_dressed_carriers
from jaxboson.tasks.question import Factors, Needs, Question, Task, question
from jaxboson.trees import Number, assign, changed, is_traced, pytree, static


@pytree
class Steady(Task):
    """The task ⟨A⟩ in the state that the model settles in. Its result's `values` map each label to one number.

    A network's pulses must be square drives with one carrier. They stay on for ever and need no duration, and
    values are in the frame that turns at that carrier. A `System` must have a constant Hamiltonian.

    Args:
        observables: As in `Expect`.
    """

    observables: Any = static()

    def __post_init__(self) -> None:
        assign(self, observables=observables.labelled(self.observables))


@question.register(Steady)
class _Question(Question):
    table = "steady"
    treatments = ("full",)
    timeless = True

    def check(self, model: Model, duration: Number) -> None:
        for _, observable in self.task.observables:
            observables.check(observable, model, "observables")
        if isinstance(model, System):
            if functions_of(model):
                raise InputError("a steady state needs a constant hamiltonian; move to the frame of its drive")
            return
        for pulse in model.pulses:
            if pulse.kind != "drive" or pulse.shape != "square":
                raise InputError(f"{pulse.name or 'a pulse'}: for a steady state, every pulse must be a square drive")
        structure = model_terms(model, None, 0.0).structure
        gains = [(m, 0) for m in structure.constant] + [(m, 1) for drive in structure.drives for m in drive]
        kept = [(m, gain) for m, gain in gains if all(max(f.k, f.l) < (model.levels[f.mode] or np.inf) for f in m)]
        if model.pulses and any(mono.gain(m) != gain for m, gain in kept):
            raise InputError(
                "a driven network never stands still with counter_rotating terms, or with charge elements that skip "
                "a level; use [expect] instead"
            )
        if not is_traced(model) and not _has_one_carrier(with_dressed_carriers(model)):
            raise InputError("for a steady state, all pulses must have one carrier; give each the same")

    def end(self) -> Number:
        return 1.0

    def setting(self, model: Model) -> tuple[Model, Number]:
        if isinstance(model, System) or not model.pulses:
            return model, 0.0
        pulses = tuple(changed(pulse, start=0.0, duration=1.0, after=None) for pulse in model.pulses)
        return changed(model, pulses=pulses), carrier_of(model, model.pulses[0])

    def needs(self, model: Model, tolerance: float) -> Needs:
        return observables.with_operators(Needs({}, None), [observable for _, observable in self.task.observables])

    def start(self, model: Model, least: float) -> Factors:
        """An excitation in any mode, since one that never decays leaves no single steady state."""
        count = len(model.levels)
        return {
            tuple(model.levels): (np.eye(count + 1, count, -1, dtype=int), np.append(1, np.full(count, least**0.5)))
        }

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        table = observables.table(tuple(observable for _, observable in self.task.observables), basis)
        return _Probe(table, isinstance(model, System) or _has_one_carrier(model))

    def sound(self, probe: Any, tolerance: float) -> Array:
        return np.True_ & probe.one_carrier

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        return {
            "values": OrderedDict(
                (label, outputs.values[..., k][()]) for k, (label, _) in enumerate(self.task.observables)
            )
        }


def _has_one_carrier(network: Any) -> Array:
    carriers = stack([0.0, *(carrier_of(network, pulse) for pulse in network.pulses)])[:, 1:]
    return (abs(carriers - carriers[:, :1]) <= 4 * np.finfo(carriers.dtype).eps * abs(carriers)).all()


class _Probe(Probe):
    count = 1

    def __init__(self, table: observables.Table, one_carrier: Array) -> None:
        self.table, self.one_carrier = table, one_carrier
        self.support, self.form, self.sums = table.support, table.form, table.sums

    def finish(self, reading: Array) -> Outputs:
        return Outputs(combine(self.table.owners, reading[:, 0]))

    def scales(self, values: Array) -> Scales:
        return Scales(1.0, self.table.norm, self.table.norm)
