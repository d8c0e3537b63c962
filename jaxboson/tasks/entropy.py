"""The entropy production rate."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.mode import GHZ_PER_KELVIN, transitions
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, dot, join, namespace, stack, take
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.channels import bind_channels
from jaxboson.solver.former.matrices import jump_matrix
from jaxboson.solver.former.probe import Outputs, Scales
from jaxboson.tasks import initial
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.series import SeriesQuestion, StateProbe, normalise
from jaxboson.trees import Number, is_traced, pytree


@pytree
class EntropyProduction(Task):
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

    def __post_init__(self) -> None:
        normalise(self)


@question.register(EntropyProduction)
class _Question(SeriesQuestion):
    table = "entropy"
    treatments = ("full",)  # the logarithm needs the whole matrix

    def check(self, model: Model, duration: Number) -> None:
        super().check(model, duration)
        if not isinstance(model, Network) or all(mode.t1 is None for mode in model.modes):
            raise InputError("entropy production needs a Network in which some mode has a t1 and a temperature")
        for mode in model.modes:
            cold = mode.temperature is None or (not is_traced(mode) and np.any(mode.temperature == 0))
            if mode.t1 is not None and cold:
                raise InputError(f"entropy production is infinite in a bath at 0 K; give {mode.name}.temperature")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return initial.needs(self.task.state, model, tolerance)

    def probe(self, model: Any, terms: Terms, duration: Array, basis: Basis) -> "_Probe":
        return _Probe(self.task, model, terms, duration, basis)


class _Probe(StateProbe):
    def __init__(self, task: EntropyProduction, model: Network, terms: Terms, duration: Array, basis: Basis) -> None:
        super().__init__(task, model, basis, np.zeros((1, 1)), duration)
        lossy = [(k, mode) for k, mode in enumerate(model.modes) if mode.t1 is not None]
        self.channels, self.kappa = bind_channels(terms, basis), stack([1 / mode.t1 for _, mode in lossy]).max(1)
        self.heat: Array = sum(
            take(join([np.zeros((1, 1)), transitions(mode, basis.levels[k])]).cumsum(1), basis.states[:, k])
            / (GHZ_PER_KELVIN * stack([mode.temperature]))
            for k, mode in lossy
        )
        """[P, D]: Σ E/kT of each state."""

    def read(self, kets: Array, t: Array, columns: Array) -> Array:
        """Vectors are evolved only to survey the loss; Π has no part that is linear in them."""
        return np.zeros(kets.shape[:2])

    def read_matrices(self, matrices: Array, t: Array) -> Array:
        rho, loss, jumps = matrices[..., 0], self.channels.loss()[0][:, None], jump_matrix(self.channels, False)
        xp = namespace(rho, loss)
        jumped = (jumps.weight[:, None] * take(rho.reshape(*rho.shape[:2], -1), jumps.source.clip(0), 2)).sum(2)
        change = jumped.reshape(-1, *rho.shape[1:]) - (loss[..., None] + loss[:, :, None]) / 2 * rho
        weights, vectors = xp.linalg.eigh(rho if xp is not np else np.nan_to_num(rho))
        flows, epsilon = (vectors.conj() * dot(change, vectors)).sum(2).real, np.finfo(weights.dtype).eps
        rate = -(flows * xp.log(weights.clip(epsilon)) + change.diagonal(0, 2, 3).real * self.heat[:, None]).sum(2)
        fills_empty = xp.where(weights < 100 * epsilon, flows, 0).sum(2) > epsilon**0.5 * self.kappa[:, None]
        return xp.where(fills_empty, np.inf, rate)

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading, self.times)

    def scales(self, values: Array) -> Scales:
        return Scales(self.kappa)
