"""The entropy production rate."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxboson.errors import InputError
from jaxboson.model.modes.mode import GHZ_PER_KELVIN, transitions
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, dot, join, stack, take
from jaxboson.results.series import SeriesResult
from jaxboson.solver.device.kernel import Sandwich, apply_sandwich, scale
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.channels import bind_channels
from jaxboson.solver.equations.liouvillian import sandwich
from jaxboson.solver.readings.probe import Outputs, Scales
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import initial
from jaxboson.tasks.dynamics.series import SeriesQuestion, StateProbe, normalise
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.table import SeriesTable
from jaxboson.trees import Number, is_traced, pytree, record


@pytree
class EntropyProduction(Task):
    """The task of the rate Π = Ṡ − Σ Ė/T at which a network and its baths produce entropy.

    The result's `values` have the shape [times], in k_B/ns. S is the network's entropy, and T a bath's temperature.
    Ė is the heat that a mode's own levels take from its bath. Π is infinite while a bath fills a state
    that is empty, as at the start from a pure state. The tolerance is on Π·T1, for the shortest T1.

    Args:
        state: The state at time 0, as in `Expect`.
        times: A list of times in ns, or a count of evenly spaced ones from 0 to the end. With `[0]` and no pulses, Π is
            that of the state itself.

    Examples:
        A resonator at 200 mK cools in a bath at 100 mK.

        >>> cavity = jb.Network([jb.Mode("r", 5.0, t1=1000, temperature=0.1)])
        >>> task = jb.EntropyProduction(state={"r": jb.Thermal(0.2)}, times=[0])
        >>> print(f"{jb.Experiment(cavity, task, tolerance=1e-3).run().values[0]:.1e}")
        4.0e-04
    """

    _: KW_ONLY
    state: Any = None
    times: Any = None

    def __post_init__(self) -> None:
        normalise(self)


class EntropyTable(SeriesTable):
    task = EntropyProduction


@record
class EntropyResult(SeriesResult, task="entropy"):
    """The result of an `EntropyProduction`.

    Attributes:
        values: Π in k_B/ns, of shape [times].
        times: In ns, of shape [times].
    """

    _quantity = "Π (k_B/ns)"


@question.register(EntropyProduction)
class _Question(SeriesQuestion):
    kind = "entropy"
    treatments = ("full",)  # the logarithm needs the whole matrix
    has_a_mean = False

    def check(self, model: Model, duration: Number) -> None:
        super().check(model, duration)
        if not isinstance(model, Network) or all(mode.t1 is None for mode in model.modes):
            raise InputError("entropy production needs a Network with a warm bath; give a mode a t1 and a temperature")
        for mode in model.modes:
            cold = mode.temperature is None or (not is_traced(mode) and np.any(mode.temperature == 0))
            if mode.t1 is not None and cold:
                raise InputError(f"entropy production is infinite in a bath at 0 K; give {mode.name}.temperature")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return initial.needs(self.task.state, model, tolerance)._replace(box=True)

    def probe(self, model: Any, terms: Terms, duration: Array, basis: Basis) -> "_Probe":
        return _Probe(self.task, model, terms, duration, basis)


class _Rate(NamedTuple):
    """Reads Π = −Tr 𝒟[ρ]·(ln ρ + Σ E/kT)."""

    matrix: Rows
    jumps: Sandwich
    loss: Float[Array, "P D"]
    heat: Float[Array, "P D"]
    kappa: Float[Array, " P"]

    def on_device(self, layout: Layout) -> "_Rate":
        fit = layout.fit
        rows, columns, weight = self.jumps
        jumps = Sandwich(fit(rows.clip(0), "0 0"), fit(columns.clip(0), "0 0"), fit(weight, "P 0 0 0"))
        return _Rate(
            self.matrix.on_device(layout), jumps, fit(self.loss, "P 0"), fit(self.heat, "P 0"), fit(self.kappa, "P")
        )

    @property
    def size(self) -> int:
        return 1

    def __call__(self, y: Array) -> Float[Array, " P"]:
        rho = self.matrix(y)[:, :, 0]
        change = (apply_sandwich(self.jumps, rho) - scale((self.loss[:, None] + self.loss[None]) / 2, rho)).transpose(
            2, 0, 1
        )
        weights, vectors = jnp.linalg.eigh(rho.transpose(2, 0, 1))
        flows = (vectors.conj() * dot(change, vectors)).sum(1).real
        epsilon = float(np.finfo(weights.dtype).eps)
        rate = -(flows * jnp.log(weights.clip(epsilon)) + change.diagonal(0, 1, 2).real * self.heat.T).sum(1)
        fills_empty = jnp.where(weights < 100 * epsilon, flows, 0).sum(1) > epsilon**0.5 * self.kappa
        return jnp.where(fills_empty, np.inf, rate)


class _Probe(StateProbe):
    def __init__(self, task: EntropyProduction, model: Network, terms: Terms, duration: Array, basis: Basis) -> None:
        super().__init__(task, model, basis, np.zeros((1, 1)), duration)
        lossy = [(k, mode) for k, mode in enumerate(model.modes) if mode.t1 is not None]
        self.channels = bind_channels(terms, basis)
        self.kappa = stack([1 / mode.t1 for _, mode in lossy]).max(1)
        self.heat: Array = sum(
            take(join([np.zeros((1, 1)), transitions(mode, basis.levels[k])]).cumsum(1), basis.states[:, k])
            / (GHZ_PER_KELVIN * stack([mode.temperature]))
            for k, mode in lossy
        )
        """[P, D]: Σ E/kT of each state."""

    @property
    def readings(self) -> int:
        return 1

    def matrix_reader(self, place: np.ndarray) -> "_Rate":
        tables = sandwich(self.channels, False), self.channels.loss()[0], self.heat, self.kappa
        return _Rate(Rows(place, np.arange(1)), *tables)

    def entries_read(self, size: int) -> np.ndarray:
        return np.ones((size, size), bool)

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        return of_matrices

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading, self.times)

    def scales(self, values: Array) -> Scales:
        return Scales(self.kappa)
