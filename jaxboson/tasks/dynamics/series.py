"""What the tasks that follow a state through time share: saved times, frames and the forward probe."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxboson.algebra.monomial import Factor
from jaxboson.errors import InputError, missed, silenced
from jaxboson.model.inputs import checks
from jaxboson.model.states import Stationary, as_state
from jaxboson.model.system import Model, has_units
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, combine, dot, frozen, join, namespace, take
from jaxboson.solver.readings.probe import Probe
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.steady import stationary
from jaxboson.tasks import initial, settling
from jaxboson.tasks.idle import dressed, idle_spectrum
from jaxboson.tasks.observables import Table
from jaxboson.tasks.question import Factors, Question
from jaxboson.trees import Number, assign, is_traced, pytree, static

MAX_TIMES = 100_000
ROUNDING = 5e-7
"""A time may pass its limit by this fraction, as one that was made in single precision does."""


@pytree
class Times:
    """A list of times, or a count of evenly spaced ones, or with neither the final time alone."""

    count: int | None = static(default=None)
    listed: Number = None

    def between(self, start: Array, duration: Array) -> Array:
        """[P, times]. A listed time keeps its whole derivative at either end."""
        if self.listed is not None:
            xp = namespace(self.listed, start, duration)
            listed = self.listed[None]
            return frozen(xp.minimum(xp.maximum(listed, start), duration)) + (listed - frozen(listed))
        steps = (self.count or 1) - 1
        return join([start + (duration - start) * (np.arange(steps) / max(steps, 1)), duration])

    def __repr__(self) -> str:
        return repr(self.count if self.listed is None else self.listed)


def normalise(task: Any) -> None:
    """Gives a task's `state` and `times` their one form."""
    assign(task, state=as_state(task.state), times=_as_times(task.times))


def normalise_view(task: Any) -> None:
    """The same, and its `frame` and `basis`."""
    normalise(task)
    frame = checks.choice(task.frame, "frame", ("lab", "laboratory", "rotating"))
    assign(
        task,
        frame="rotating" if frame == "rotating" else "lab",
        basis=checks.choice(task.basis, "basis", ("bare", "dressed")),
    )


def _as_times(given: Any) -> Times:
    if isinstance(given, Times):
        return given
    if given is None or isinstance(given, numbers.Integral):
        return Times(None if given is None else checks.whole(given, "a count of times", 1, MAX_TIMES))
    listed = jnp.asarray(given, float) if is_traced(given) else checks.real(given, "times", least=0)
    if np.ndim(listed) != 1 or not 1 <= len(listed) <= MAX_TIMES:
        raise InputError(f"times must be a whole count, or a list of 1 to {MAX_TIMES:,} times")
    return Times(None, listed)


class SeriesQuestion(Question):
    """Of a task with a `state` and `times`."""

    def __init__(self, task: Any) -> None:
        super().__init__(task)
        self.settles = isinstance(task.state, Stationary)
        self.has_a_mean = self.has_a_mean and not self.settles
        self.treatments = ("full",) if self.settles else self.treatments

    def setting(self, model: Model) -> tuple[Model, Number]:
        return settling.setting(model) if self.settles else super().setting(model)

    def check(self, model: Model, duration: Number) -> None:
        initial.check(self.task.state, model)
        listed = self.task.times.listed
        if listed is not None and has_units(model):
            checks.time(listed, "times")
        if duration is None or listed is None or is_traced((listed, duration)):
            return
        if listed.max() > np.min(duration) * (1 + ROUNDING):
            raise InputError(
                f"times reaches {listed.max():.9g} ns, past the duration of {np.min(duration):.9g}; lengthen duration"
            )

    def end(self) -> Number:
        if self.task.times.listed is not None:
            return self.task.times.listed.max()
        return 0.0 if self.settles and self.task.times.count is None else None

    def start(self, model: Model, least: float) -> Factors:
        return initial.factors(self.task.state, model, least)

    def review(self, probe: Any, tolerance: float) -> list[str]:
        initial.review(probe.initial.lost, tolerance)
        found = dressed.ambiguity(probe.labels, 'set basis = "bare"')
        if steady := probe.initial.settled:
            if stationary.several(steady.channels, steady.uncertainty).any():
                raise InputError(stationary.SEVERAL)
            error = float(steady.uncertainty.max() * np.max(probe.scales(np.zeros((1, 1, 1))).bound))
            found += [missed("round-off", error, tolerance, stationary.SLOW)] * (error > tolerance)
        return found

    def caveats(self, model: Model, probe: Any, duration: Array, tolerance: float) -> list[str]:
        listed = self.task.times.listed
        start = getattr(self.task, "start", 0)
        if has_units(model) or listed is None or len(listed) == 1 or listed.min() <= start * (1 + ROUNDING):
            return []
        return [
            f"the times begin at {listed.min():g}, and QuTiP would start there, but this run starts at {start:g}. "
            "Put that time first, or use jaxboson.qutip"
        ]

    def sound(self, probe: Any, tolerance: float) -> Array:
        whole = initial.is_whole(probe.initial.lost, tolerance)
        listed = self.task.times.listed
        if steady := probe.initial.settled:
            whole = whole & probe.one_carrier & (steady.uncertainty <= stationary.UNDECIDED).all()
        return whole if listed is None else whole & (abs(listed - probe.times) <= 2 * ROUNDING * probe.times).all()


def detunings(terms: Terms, modes: Sequence[str]) -> Array:
    """[P, modes]: each mode's own frequency, less the solver's frame: the coefficient of its n."""
    place = {monomial: k for k, monomial in enumerate(terms.structure.constant)}
    index = np.array([place.get((Factor(mode, 1, 1),), len(place)) for mode in modes])
    return take(join([terms.constant.real, np.zeros((1, 1))]), index)


def _dressed_detunings(model: Model, terms: Terms, basis: Basis) -> Array:
    """The same in the idle network. A basis by weight need not hold the states that define them."""
    (used,) = np.nonzero(np.array(basis.levels) > 1)
    with silenced():
        found = idle_spectrum.frequencies(model, [basis.modes[k] for k in used])
    return dot(found - terms.frame, 1.0 * (used[:, None] == np.arange(len(basis.modes))))


class StateProbe(Probe):
    """The kets of an initial state, read at marked times."""

    def __init__(self, task: Any, model: Model, basis: Basis, start: Array, duration: Array) -> None:
        self.initial = initial.prepare(task.state, model, basis)
        self.basis = basis
        self.one_carrier = not self.initial.settled or settling.has_one_carrier(model)
        self.marks = self.times = task.times.between(start, duration)
        self.weights = self.initial.weights
        self.listed = task.times.listed is not None
        self.count = self.weights.shape[1]

    def kets(self, columns: Array) -> Array:
        return self.initial.kets(columns)


class ViewProbe(StateProbe):
    """Reads some states, the `support`, in the task's frame and basis."""

    def __init__(
        self, task: Any, model: Model, terms: Terms, duration: Array, basis: Basis, support: np.ndarray
    ) -> None:
        super().__init__(task, model, basis, np.zeros((1, 1)), duration)
        self.support = support
        self.dressing = None
        own = detunings(terms, basis.modes)
        if not self.listed and self.times.shape[1] == 1:
            self.marks = Probe.marks
        if task.basis == "dressed":
            found = dressed.dress(terms, basis, np.arange(basis.size))
            excitations = basis.states.sum(1)
            self.dressing = found.states
            own = _dressed_detunings(model, terms, basis) if task.frame != "lab" else own
            self.bras = take(self.dressing, support, 2)
            reached = initial.needs(task.state, model, 1.0).excitations if not is_traced(task.state) else None
            self.labels = take(
                found.weights, np.flatnonzero(excitations <= (reached or 0) + bool(terms.structure.drives))
            )
        self.frequencies = to_laboratory(terms, basis) if task.frame == "lab" else own

    def kets(self, columns: Array) -> Array:
        if self.dressing is None or self.initial.settled:  # a steady state is the same in any basis
            return super().kets(columns)
        return dot(self.dressing, super().kets(columns))


def means(table: Table, parts: Array, frequencies: Array, t: Array) -> Array:
    """[..., P, times, observables], where each mode's amplitude turns from the solver's frame at these frequencies."""
    if table.change.any():
        parts = parts * cis(t[..., None] * dot(frequencies, table.change.T)[:, None])
    return combine(table.owners, parts)


def to_laboratory(terms: Terms, basis: Basis) -> Array:
    return -terms.frame * np.ones(len(basis.modes))
