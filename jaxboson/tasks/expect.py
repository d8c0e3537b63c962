"""Expectation values, from the forward side."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxboson.algebra.polynomial import Polynomial
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.arrays import is_qobj
from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Sparse, apply
from jaxboson.solver.task import Needs
from jaxboson.tasks import initial, observables
from jaxboson.tasks.observables import ObservableTable
from jaxboson.tasks.series import SeriesTask, StateProbe, frame_turns
from jaxboson.trees import Number, assign, pytree, static


@pytree
class Expect(SeriesTask):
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

    _kind = "expect"

    def __post_init__(self) -> None:
        self._normalise()
        given = self.observables
        if isinstance(given, str | Polynomial) or is_qobj(given) or getattr(given, "ndim", 0) == 2:
            given = [given]
        if not isinstance(given, Mapping | list | tuple) or not given:
            raise InputError("observables must list at least one observable, such as 'n(q0)'")
        labelled = dict(given.items() if isinstance(given, Mapping) else map(_labelled, range(len(given)), given))
        pairs = tuple((str(label), observables.as_observable(o, "observables")) for label, o in labelled.items())
        frame = checks.choice(self.frame, "frame", ("lab", "laboratory", "rotating"))
        assign(self, observables=pairs, frame="rotating" if frame == "rotating" else "lab")

    def _check(self, model: Model, duration: Number) -> None:
        super()._check(model, duration)
        for _, observable in self.observables:
            observables.check(observable, model, "observables")

    def _needs(self, model: Model, tolerance: float) -> Needs:
        levels, excitations = initial.needs(self.state, model, tolerance)
        projected = observables.projected_levels([observable for _, observable in self.observables])
        return Needs(observables.most_levels(levels, projected), excitations)

    def _tables(self, basis: Basis, layout: Layout) -> Any:
        matrices = [observables.matrix(observable, basis) for _, observable in self.observables]
        return initial.table(self.state, basis), observables.table(matrices)

    def _probe(self, tables: Any, model: Model, terms: Terms, duration: Number, basis: Basis) -> "_Probe":
        times = self.times.between(0.0, duration)
        kets, lost = initial.kets(self.state, tables[0], model, basis)
        turns = frame_turns(terms, basis, times, self.frame)
        series = self.times.listed is not None or len(times) > 1
        return _Probe(kets, lost, tables[0].occupations, times, turns, tables[1], series)

    def _outputs(self, answer: dict[str, Any]) -> dict[str, Any]:
        values = OrderedDict((label, answer["values"][..., k, :]) for k, (label, _) in enumerate(self.observables))
        return {"values": values, "times": answer["times"]}


def _labelled(index: int, observable: Any) -> tuple[str, Any]:
    if isinstance(observable, tuple):
        return observable
    return str(observable if isinstance(observable, str | Polynomial) else index), observable


@pytree
class _Probe(StateProbe):
    table: ObservableTable
    series: bool = static()

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.table.support.shape[-1]

    @property
    def marks(self) -> Array:
        return self.times if self.series else jnp.zeros(0)

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Array:
        values = _means(self.table.matrices, self.phases(mark) * kets)
        if diagonals is None:
            return values
        source, weight = self.table.matrices
        return values + (weight * (source == jnp.arange(len(kets))) * diagonals[0]).sum((1, 2))

    def read_matrices(self, matrices: Array, mark: Any) -> Array:
        return jax.vmap(observables.trace, (0, None))(self.table.matrices, self.turned(matrices[0], mark))

    def bras(self) -> Array:
        return observables.unit_vectors(self.table.support, len(self.initial))

    def read_overlaps(self, overlaps: Array, mark: Any) -> Array:
        return _means(self.table.reduced, self.phases(mark)[self.table.support] * overlaps)

    def finish(self, reading: Array) -> dict[str, Any]:
        return {"values": reading.T if self.series else reading[:, None], "times": self.times}

    def scales(self, values: Array) -> tuple[Any, Any, Any]:
        norm = self.table.norm
        return 1.0, norm, jnp.minimum(norm, jnp.maximum(jnp.sqrt(norm), jnp.abs(values).max()))


def _means(matrices: Sparse, kets: Array) -> Array:
    return jax.vmap(lambda matrix: (kets.conj() * apply(matrix, kets)).sum())(matrices)
