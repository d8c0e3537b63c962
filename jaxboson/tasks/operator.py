"""The Heisenberg operator at the final time, from whichever side needs fewer vectors."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.phases import cis
from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Sparse, apply, einsum, squared
from jaxboson.solver.probe import Probe, Sources
from jaxboson.solver.route import TREATMENTS
from jaxboson.solver.task import Needs, Task
from jaxboson.tasks import observables
from jaxboson.tasks.evolved import EvolvedOperator, block_states
from jaxboson.tasks.observables import ObservableTable
from jaxboson.trees import Number, assign, pytree, static

_SKETCH = 4
_SKETCH_FROM = 16


@pytree
class Operator(Task):
    """The task A(T), in the laboratory frame.

    Its result's `values` are the [M, M] matrix between the M states with every mode below `levels`.
    The tolerance is on that block, in the relative L2 norm.

    Args:
        observable: A, as text, a `Polynomial`, a matrix or a `Qobj`.
        levels: The block's levels.
        factored: Also gives the whole operator, as the result's `operator`, an `EvolvedOperator`.
    """

    observable: Any = static()
    levels: int = static(default=2)
    _: KW_ONLY
    factored: bool = static(default=False)

    _kind = "operator"
    _relative = True
    _sketched = False

    def __post_init__(self) -> None:
        assign(self, observable=observables.as_observable(self.observable, "observable"))
        assign(self, levels=checks.whole(self.levels, "levels", 1, 10_000))

    @property
    def _treatments(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(t for t in TREATMENTS if not (self.factored and t == "sampled"))

    def _check(self, model: Model, duration: Number) -> None:
        observables.check(self.observable, model, "observable")
        for mode, levels in model.levels.items():
            if self.levels > (levels or self.levels):
                raise InputError(f"levels = {self.levels} is above the {levels} levels of {mode}; raise those")

    def _needs(self, model: Model, tolerance: float) -> Needs:
        block = dict.fromkeys(model.levels, self.levels)
        levels = observables.most_levels(block, observables.projected_levels([self.observable]))
        return Needs(levels, None if self.factored else len(block) * (self.levels - 1))

    def _scout(self, modes: int) -> Task:
        if self.levels**modes > _SKETCH_FROM:
            return _Sketch(self.observable, self.levels)
        # The factors' own vectors reach the top levels, whose loss says nothing of the block.
        return Operator(self.observable, self.levels) if self.factored else self

    def _tables(self, basis: Basis, layout: Layout) -> "_Tables":
        matrix, block = observables.matrix(self.observable, basis), block_states(basis, self.levels)
        mixing = None
        if self._sketched:
            mixing = np.exp(2j * np.pi * np.random.default_rng(0).random((len(block), _SKETCH))) / len(block) ** 0.5
        table = observables.table([matrix])
        start = np.linalg.norm(matrix[block][:, block].data) * (_SKETCH / len(block) if self._sketched else 1)
        return _Tables(table, block, mixing, basis.states.sum(1), start)

    def _probe(self, tables: Any, model: Model, terms: Terms, duration: Number, basis: Basis) -> "_Forward":
        phases = cis(-(terms.frame * duration % 1) * tables.excitations)[:, None]
        return _Forward(tables, phases, basis if self.factored else None)


@pytree
class _Sketch(Operator):
    """The block between a few random sums of its states, which has about the same relative errors."""

    _sketched = True

    def _scout(self, modes: int) -> Task:
        return self


class _Tables(NamedTuple):
    observable: ObservableTable
    block: Any
    mixing: Any
    excitations: Any
    start: Any
    """The block's norm at time 0."""


@pytree
class _Forward(Probe):
    """⟨m|A(T)|n⟩ from the block's own states, evolved forward."""

    tables: _Tables
    phases: Array
    """[D, 1]: from the solver's frame to the laboratory's, at the final time."""
    basis: Basis | None = static()
    """Given if the factors are wanted."""

    @property
    def size(self) -> int:
        """M, the side of the block that is read."""
        return self.tables.block.shape[-1] if self.tables.mixing is None else _SKETCH

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.size

    @property
    def rank(self) -> int:  # type: ignore[override]
        return 0 if self.basis else self.tables.observable.support.shape[-1]

    def facing(self, treatment: str, low_rank: bool) -> Probe:
        if treatment == "sampled" or low_rank:
            return self
        if treatment == "none" and not self.basis and (self.count <= self.rank or self.tables.mixing is not None):
            return self
        return _Backward(self.tables, self.phases, self.basis)

    def kets(self, columns: Array) -> Array:
        if self.tables.mixing is None:
            return observables.unit_vectors(self.tables.block[columns], len(self.phases))
        empty = jnp.zeros((len(self.phases), len(columns)), complex)
        return empty.at[self.tables.block].set(self.tables.mixing[:, columns])

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Any:
        return self._sandwich(self.tables.observable.matrices, self.phases, kets)

    def bras(self) -> Array:
        return observables.unit_vectors(self.tables.observable.support, len(self.phases))

    def read_overlaps(self, overlaps: Array, mark: Any) -> Array:
        table = self.tables.observable
        return self._sandwich(table.reduced, self.phases[table.support], overlaps)

    def scales(self, values: Array) -> tuple[Any, Any, Any]:
        # An operator that has decayed to nothing has no digits left to be relative to.
        norm = jnp.maximum(jnp.sqrt(squared(values).sum()), 1e-8 * self.tables.observable.norm + 1e-30)
        block = self.tables.block.shape[-1]
        bound = self.tables.observable.norm * self.size / norm
        return norm, bound, jnp.maximum(1, jnp.maximum(self.tables.start, self.size / block) / norm)

    @staticmethod
    def _sandwich(stacked: Sparse, phases: Array, kets: Array) -> Array:
        return einsum("dm,dn->mn", kets.conj(), apply(_in_frame(stacked, phases), kets))


def _in_frame(stacked: Sparse, phases: Array) -> Sparse:
    """The observable as the solver's frame sees it."""
    source, weight = stacked.source[0], stacked.weight[0]
    return Sparse(source, weight * phases[:, 0].conj() * phases[source, 0])


@pytree
class _Backward(_Forward):
    """The paper's side: a vector Gx^(p) for each distinct index, met by the last pulse first."""

    backward = True
    matrices = 2

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.tables.observable.support.shape[-1]

    @property
    def weights(self) -> Sparse:
        table = self.tables.observable
        return _in_frame(table.reduced, self.phases[table.support])

    def kets(self, columns: Array) -> Array:
        return observables.unit_vectors(self.tables.observable.support[columns], len(self.phases))

    def sources(self) -> Sources:
        source, weight = self.weights
        rows = jnp.broadcast_to(jnp.arange(self.count), source.shape).ravel()
        # A = (A + A†)/2 + i·(A − A†)/2i
        return Sources(
            jnp.stack([rows] * 2),
            jnp.stack([source.ravel()] * 2),
            jnp.array([[0.5], [-0.5j]]) * weight.ravel(),
        )

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Any:
        return self.weights.weight, kets, None if diagonals is None else diagonals[0] + 1j * diagonals[1]

    def read_matrices(self, matrices: Array, mark: Any) -> Any:
        return self.weights.weight[:0, :0], matrices[0, :, :0], matrices[0] + 1j * matrices[1]

    def finish(self, reading: Any) -> dict[str, Any]:
        weight, gx, residual = reading
        source = self.weights.source[: weight.shape[0], : weight.shape[1]]
        operator = EvolvedOperator(self.basis, Sparse(source, weight), gx, residual)  # type: ignore[arg-type]
        values, mixing = operator._between(self.tables.block), self.tables.mixing
        if mixing is not None:
            values = einsum("ma,mn,nb->ab", mixing.conj(), values, mixing)
        return {"values": values, "operator": operator} if self.basis else {"values": values}
