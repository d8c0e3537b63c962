"""Two-time correlations and linear response: the state is kicked at t₀, and evolved on."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import Sparse, apply
from jaxboson.solver.task import Needs
from jaxboson.tasks import initial, observables
from jaxboson.tasks.series import SeriesTask, StateProbe, frame_turns
from jaxboson.trees import Number, assign, is_traced, pytree, static


@pytree
class Correlate(SeriesTask):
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

    _kind = "correlate"
    _treatments = ("none", "first-order", "sampled", "full")  # a kicked diagonal is not diagonal

    def __post_init__(self) -> None:
        self._normalise()
        assign(self, start=checks.real(self.start, "start", least=0))
        for key in ("later", "earlier"):
            assign(self, **{key: observables.as_observable(getattr(self, key), key)})
        listed = self.times.listed
        if listed is not None and not is_traced(self) and listed.min() < self.start * (1 - 1e-12):
            raise InputError(f"times begins at {listed.min():g} ns, before start; give absolute times from start on")

    def _check(self, model: Model, duration: Number) -> None:
        super()._check(model, duration)
        observables.check(self.later, model, "later")
        observables.check(self.earlier, model, "earlier")

    def _review(self, probe: Any, tolerance: float) -> list[str]:
        if np.any(probe.times[..., :1] > probe.times[..., 1:]):
            raise InputError("start is past the duration; lengthen duration")
        return super()._review(probe, tolerance)

    def _needs(self, model: Model, tolerance: float) -> Needs:
        levels, excitations = initial.needs(self.state, model, tolerance)
        added = observables.reach(self.earlier)
        kicked = {mode: levels.get(mode, 1) + added for mode in self.earlier.modes} if added else {}
        levels = observables.most_levels(levels, kicked, observables.projected_levels([self.later, self.earlier]))
        return Needs(levels, None if excitations is None or added is None else excitations + added)

    def _tables(self, basis: Basis, layout: Layout) -> Any:
        later, earlier = observables.matrix(self.later, basis), observables.matrix(self.earlier, basis)
        both = observables.table([later]), observables.table([earlier, earlier.conj().T.tocsr()])
        return (
            initial.table(self.state, basis),
            both[0].matrices,
            both[1].matrices,
            both[0].norm * both[1].norm,
        )

    def _probe(self, tables: Any, model: Model, terms: Terms, duration: Number, basis: Basis) -> "_Probe":
        state, later, earlier, norm = tables
        marks = jnp.append(self.start, self.times.between(self.start, duration))
        kets, lost = initial.kets(self.state, state, model, basis)
        turns = frame_turns(terms, basis, marks, "lab")
        return _Probe(kets, lost, state.occupations, marks, turns, later, earlier, norm, self.response)


@pytree
class _Probe(StateProbe):
    """Each ket ψ travels with a copy that becomes Bψ at t₀, and for a response one that becomes B†ψ."""

    later: Sparse
    earlier: Sparse
    norm: Array
    response: bool = static()

    kicks = True
    matrices = 2

    @property
    def bundle(self) -> int:  # type: ignore[override]
        return 3 if self.response else 2

    def kick(self, kets: Array) -> Array:
        psi = kets[:, :: self.bundle]
        copies = [self._hit(k, psi) for k in range(self.bundle - 1)]
        return jnp.stack([psi, *copies], 2).reshape(kets.shape)

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Array:
        psi, *copies = (self.phases(mark) * kets[:, k :: self.bundle] for k in range(self.bundle))
        value = (psi.conj() * apply(_pick(self.later, 0), copies[0])).sum()
        if not self.response:
            return value
        return -1j * (value - (copies[1].conj() * apply(_pick(self.later, 0), psi)).sum())

    def kick_matrices(self, matrices: Array) -> Array:
        kicked = self._hit(0, matrices[0])
        if self.response:
            kicked = -1j * (kicked - self._hit(1, matrices[0]).conj().T)
        return jnp.stack([kicked + kicked.conj().T, -1j * (kicked - kicked.conj().T)]) / 2

    def read_matrices(self, matrices: Array, mark: Any) -> Array:
        return observables.trace(_pick(self.later, 0), self.turned(matrices[0] + 1j * matrices[1], mark))

    def finish(self, reading: Array) -> dict[str, Any]:
        return {"values": reading[1:], "times": self.times[1:], "start": self.times[0]}

    def scales(self, values: Array) -> tuple[Any, Any, Any]:
        # The kicked copies weigh ‖B‖² in the survey's chance of a jump, the first as little as 1/bundle.
        bound = self.bundle * (self.bundle - 1) * jnp.maximum(self.norm, 1)
        return 1.0, bound, jnp.minimum(bound, 2 * jnp.maximum(jnp.sqrt(self.norm), 2 * jnp.abs(values).max()))

    def _hit(self, which: int, vectors: Array) -> Array:
        """B or B† at t₀, seen from the solver's frame."""
        return self.phases(0).conj() * apply(_pick(self.earlier, which), self.phases(0) * vectors)


def _pick(matrices: Sparse, which: int) -> Sparse:
    return jax.tree.map(lambda stacked: stacked[which], matrices)
