"""One cluster of a layer, asked as a gate. Its values multiply over disconnected parts."""

import functools
import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, dot, join, take
from jaxboson.solver.readings.forms import SparseForm, sparse_form
from jaxboson.solver.readings.probe import Outputs
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks.gates import paulis
from jaxboson.tasks.gates.continuation import continued_states
from jaxboson.tasks.gates.gate import Gate
from jaxboson.tasks.gates.gate_probes import GateProbe, GateSettings, product_form
from jaxboson.tasks.idle import dressed
from jaxboson.tasks.question import Needs, Question, question
from jaxboson.trees import Number, pytree, remembered, static


@pytree
class ClusterGate(Gate):
    """Its values are F_process and then, with `rates`, the fidelity Σ_R χ(Q, R)·p_R of each Pauli string Q."""

    _: KW_ONLY
    rates: bool = static(default=False)
    resolution: Number = None
    substeps: int = static(default=1)
    """Of the continuation to the basis of that resolution."""


@question.register(ClusterGate)
class _Question(Question):
    kind = "layer"
    is_a_gate = True

    def needs(self, model: Model, tolerance: float) -> Needs:
        return question.dispatch(Gate)(self.task).needs(model, tolerance)

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> GateProbe:
        return (_PauliProbe if self.task.rates else _Probe)(self.task, model, terms, duration, basis)


class _Probe(GateProbe):
    def forms(self, task: GateSettings) -> tuple[SparseForm, Any]:
        return product_form(self.count, False, False)

    def dress(self, task: Any, terms: Terms, basis: Basis, bare: np.ndarray) -> dressed.Dressed:
        if task.resolution is None:
            return super().dress(task, terms, basis, bare)
        local = functools.partial(continued_states, resolution=task.resolution, steps=task.substeps)
        return dressed.dress(terms, basis, bare, local)

    def finish(self, reading: Array) -> Outputs:
        process, angles = self.process(reading[:, 0, : self.count**2].reshape(-1, self.count, self.count))
        return Outputs(process[:, None], angles=angles)


@remembered
def _flipped_form(d: int) -> tuple[SparseForm, Any]:
    """z[m ⊕ x, m]·conj(z[n ⊕ x, n]) at [x, m, n], which is all that the Pauli errors depend on."""
    x, m, n = np.indices((d, d, d)).reshape(3, -1)
    return sparse_form(np.arange(d**3), (n ^ x) * d + n, (m ^ x) * d + m, np.ones(d**3), d**3)


class _PauliProbe(_Probe):
    def forms(self, task: GateSettings) -> tuple[SparseForm, Any]:
        return _flipped_form(self.count)

    def finish(self, reading: Array) -> Outputs:
        found = super().finish(reading)
        d = self.count
        x, m = np.indices((d, d))
        turned = take(cis(dot(found.angles, self.bits.T) / (2 * math.pi)), m ^ x)
        q = turned[..., None] * reading.reshape(-1, d, d, d) * turned[:, :, None].conj()
        signs = (-1.0) ** (self.bits @ self.bits.T)
        chances = (dot(q, signs) * signs).sum(2).real.reshape(len(q), -1) / d**2  # by their flips and their signs
        chances = take(chances, paulis.by_flips_and_signs(self.bits.shape[1]))
        return found._replace(values=join([found.values, paulis.walsh_hadamard(chances)]))
