"""What the tasks that follow a state through time share: saved times, frames and the forward probe."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.algebra.monomial import Factor
from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.model.phases import cis
from jaxboson.model.states import as_state
from jaxboson.model.terms import Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import einsum
from jaxboson.solver.probe import Probe, Sources
from jaxboson.solver.task import Task
from jaxboson.tasks import initial
from jaxboson.trees import Number, assign, is_traced, pytree, static

MAX_TIMES = 100_000


@pytree
class Times:
    """A list of times, or a count of evenly spaced ones, or with neither the final time alone."""

    count: int | None = static(default=None)
    listed: Number = None

    def between(self, start: Number, duration: Array) -> Array:
        if self.listed is not None:
            return jnp.minimum(jnp.maximum(self.listed, start), duration)
        if (self.count or 1) == 1:
            return duration[None]
        return jnp.append(start + (duration - start) * (jnp.arange(self.count - 1) / (self.count - 1)), duration)  # type: ignore[operator]

    def __repr__(self) -> str:
        return repr(self.count if self.listed is None else self.listed)


class SeriesTask(Task):
    """A task with a `state` and `times`."""

    state: Any
    times: Any

    def _normalise(self) -> None:
        assign(self, state=as_state(self.state), times=_as_times(self.times))

    def _check(self, model: Any, duration: Number) -> None:
        initial.check(self.state, model)
        listed = self.times.listed
        if duration is None or listed is None or is_traced((listed, duration)):
            return
        if listed.max() > np.min(duration) * (1 + 1e-12):
            raise InputError(
                f"times reaches {listed.max():g} ns, past the duration of {np.min(duration):g} ns; lengthen duration"
            )

    def _end(self) -> Number:
        return None if self.times.listed is None else self.times.listed.max()

    def _review(self, probe: Any, tolerance: float) -> list[str]:
        initial.review(probe.lost, tolerance)
        return []


def _as_times(given: Any) -> Times:
    if isinstance(given, Times):
        return given
    if given is None or isinstance(given, numbers.Integral):
        return Times(None if given is None else checks.whole(given, "a count of times", 1, MAX_TIMES))
    listed = jnp.asarray(given) if is_traced(given) else checks.time(given, "times", least=0)
    if np.ndim(listed) != 1 or not 1 <= len(listed) <= MAX_TIMES:
        raise InputError(f"times must be a whole count, or a list of 1 to {MAX_TIMES:,} times")
    return Times(None, listed)


def frame_turns(terms: Terms, basis: Basis, times: Array, frame: str) -> Array:
    """[times, modes]: the turns per excitation that take the solver's frame to the one asked for."""
    if frame == "lab":
        return -terms.frame * times[:, None] % 1 * jnp.ones(len(basis.modes))
    return times[:, None] * detunings(terms, basis.modes) % 1


def detunings(terms: Terms, modes: Any) -> Array:
    """Each mode's own frequency, less the solver's frame: the coefficient of its n."""
    place = {monomial: i for i, monomial in enumerate(terms.layout.constant)}
    index = np.array([place.get((Factor(mode, 1, 1),), -1) for mode in modes])
    return jnp.append(terms.constant.real, 0)[index]


@pytree
class StateProbe(Probe):
    """The kets of an initial state, read at marked times in a frame."""

    initial: Array
    lost: Array
    occupations: Array
    times: Array
    turns: Array

    series = True
    bundle = 1

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.initial.shape[-1] * self.bundle

    @property
    def marks(self) -> Array:
        return self.times

    def kets(self, columns: Array) -> Array:
        return self.initial[:, columns // self.bundle]

    def sources(self) -> Sources:
        columns = np.tile(np.arange(0, self.count, self.bundle), (self.matrices, 1))
        return Sources(columns, columns, np.full(columns.shape, 0.5))

    def phases(self, mark: Any) -> Array:
        """[D, 1]: what takes each state from the solver's frame to the reading's."""
        return cis(einsum("dm,m->d", self.occupations.astype(float), self.turns[mark]))[:, None]

    def turned(self, rho: Array, mark: Any) -> Array:
        return self.phases(mark) * self.phases(mark).conj().T * rho
