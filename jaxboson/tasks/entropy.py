"""The entropy production rate."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.errors import InputError
from jaxboson.model.mode import GHZ_PER_KELVIN, transitions
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.channels import Channels, bind_channels
from jaxboson.solver.kernel import einsum
from jaxboson.solver.tables import tables as model_tables
from jaxboson.solver.task import Needs
from jaxboson.tasks import initial
from jaxboson.tasks.series import SeriesTask, StateProbe
from jaxboson.trees import Number, is_traced, pytree


@pytree
class EntropyProduction(SeriesTask):
    """The task Π = Ṡ − Σ Ė/T over a network's baths. Its result's `values` have shape [times], in k_B/ns.

    Ė is the heat that a mode's own levels take from its bath. Π is infinite while a bath fills a state
    that is empty, as at the start from a pure state. The tolerance is on Π·T1, for the shortest T1.

    Args:
        state: As in `Expect`.
        times: As in `Expect`. With `times=[0]` and no pulses, it is the rate of the state itself.
    """

    _: KW_ONLY
    state: Any = None
    times: Any = None

    _kind = "entropy"
    _treatments = ("full",)  # the logarithm needs the whole matrix

    def __post_init__(self) -> None:
        self._normalise()

    def _check(self, model: Model, duration: Number) -> None:
        super()._check(model, duration)
        if not isinstance(model, Network) or all(mode.t1 is None for mode in model.modes):
            raise InputError("entropy production needs a Network in which some mode has a t1 and a temperature")
        for mode in model.modes:
            cold = mode.temperature is None or (not is_traced(mode) and np.any(mode.temperature == 0))
            if mode.t1 is not None and cold:
                raise InputError(f"entropy production is infinite in a bath at 0 K; give {mode.name}.temperature")

    def _needs(self, model: Model, tolerance: float) -> Needs:
        return initial.needs(self.state, model, tolerance)

    def _tables(self, basis: Basis, layout: Layout) -> Any:
        return initial.table(self.state, basis), model_tables(layout, basis).jumps

    def _probe(self, tables: Any, model: Any, terms: Terms, duration: Number, basis: Basis) -> "_Probe":
        state, jumps = tables
        lossy = [(k, mode) for k, mode in enumerate(model.modes) if mode.t1 is not None]
        heat: Any = sum(
            jnp.cumsum(jnp.append(0, transitions(mode, basis.levels[k])))[state.occupations[:, k]]
            / (GHZ_PER_KELVIN * mode.temperature)
            for k, mode in lossy
        )
        kets, lost = initial.kets(self.state, state, model, basis)
        times, kappa = self.times.between(0.0, duration), jnp.array([1 / mode.t1 for _, mode in lossy]).max()
        return _Probe(kets, lost, state.occupations, times, times, bind_channels(terms, jumps), heat, kappa)


@pytree
class _Probe(StateProbe):
    channels: Channels
    heat: Array
    """[D]: Σ E/kT of each state."""
    kappa: Array

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Array:
        """Vectors are evolved only to survey the loss; Π has no part that is linear in them."""
        return jnp.zeros(())

    def read_matrices(self, matrices: Array, mark: Any) -> Array:
        rho, loss = matrices[0], self.channels.loss
        rows, columns, left, right = self.channels.sandwich(backward=False)
        jumped = einsum("pmi,pmj,pij->ij", left, right, rho[rows[:, :, None], columns[:, None, :]])
        change = jumped - (loss[:, None] + loss) / 2 * rho
        weights, vectors = jnp.linalg.eigh(rho)
        flows = einsum("ik,ij,jk->k", vectors.conj(), change, vectors).real
        epsilon = jnp.finfo(weights.dtype).eps
        rate = -(flows * jnp.log(weights.clip(epsilon))).sum() - (jnp.diagonal(change).real * self.heat).sum()
        fills_empty = jnp.where(weights < 100 * epsilon, flows, 0).sum() > epsilon**0.5 * self.kappa
        return jnp.where(fills_empty, jnp.inf, rate)

    def finish(self, reading: Array) -> dict[str, Any]:
        return {"values": reading, "times": self.times}

    def scales(self, values: Array) -> tuple[Any, Any, Any]:
        return self.kappa, 1.0, 1.0
