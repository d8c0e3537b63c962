"""The reduced density matrix of a few modes, over time."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, dot, take
from jaxboson.solver.basis import Basis
from jaxboson.solver.forms import SparseForm, sparse_form
from jaxboson.solver.monomials import code
from jaxboson.solver.probe import Outputs, Probe
from jaxboson.tasks import initial
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.series import SeriesQuestion, ViewProbe, normalise_view
from jaxboson.trees import Number, assign, pytree, remembered, static

MAX_ENTRIES = 10**8


@pytree
class Density(Task):
    """The task ρ(t) of some modes. Its result's `values` have shape [times, M, M], with M = levels^modes.

    The matrix is not renormalised, so its trace shows what lies above `levels`. The tolerance holds for each entry.

    Args:
        modes: The modes' names. The first is the most significant.
        levels: The matrix is between their states below this.
        state: As in `Expect`, and so are `times`, `frame` and `basis`.
    """

    modes: Sequence[str] = static()
    levels: int = static(default=2)
    _: KW_ONLY
    state: Any = None
    times: Any = None
    frame: str = static(default="lab")
    basis: str = static(default="bare")

    def __post_init__(self) -> None:
        normalise_view(self)
        modes = [self.modes] if isinstance(self.modes, str) else self.modes
        if not isinstance(modes, list | tuple) or not modes:
            raise InputError(f"modes must list one or more modes' names, not {brief(modes)}")
        assign(
            self,
            modes=tuple(checks.name(mode, "modes") for mode in modes),
            levels=checks.whole(self.levels, "levels", 1, 10_000),
        )
        checks.distinct(self.modes, "in modes, the mode")
        times = (self.times.count or 1) if self.times.listed is None else len(self.times.listed)
        if times * self.levels ** (2 * len(modes)) > MAX_ENTRIES:
            raise InputError(
                f"the matrices would pass the limit of {MAX_ENTRIES:,} entries; ask for fewer modes, levels or times"
            )


@question.register(Density)
class _Question(SeriesQuestion):
    table = "density"

    def check(self, model: Model, duration: Number) -> None:
        super().check(model, duration)
        checks.among(self.task.modes, model.levels, "modes")
        for mode in self.task.modes:
            if self.task.levels > (model.levels[mode] or self.task.levels):
                raise InputError(
                    f"levels = {self.task.levels} is above the {model.levels[mode]} levels of {mode}; raise those"
                )

    def needs(self, model: Model, tolerance: float) -> Needs:
        return initial.needs(self.task.state, model, tolerance)

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        return _Probe(self.task, model, terms, duration, basis)

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        return super().fields(outputs) | {"modes": tuple((mode, self.task.levels) for mode in self.task.modes)}


@remembered
def _partial_trace(basis: Basis, modes: tuple[str, ...], levels: int) -> tuple[np.ndarray, SparseForm, Any]:
    """The states that are read, and the form with its sums."""
    own, size = [basis.modes.index(mode) for mode in modes], levels ** len(modes)
    (support,) = np.nonzero((basis.states[:, own] < levels).all(1))
    states = basis.states[support]
    rest = states.copy()
    rest[:, own] = 0
    others, column = np.unique(code(rest), return_inverse=True)
    place = np.full((size, len(others)), -1)
    place[np.ravel_multi_index(tuple(states[:, own].T), (levels,) * len(modes)), column] = np.arange(len(support))
    i, j, k = np.nonzero((place[:, None] >= 0) & (place >= 0))
    return support, *sparse_form(i * size + j, place[j, k], place[i, k], np.ones(len(k)), size**2)


class _Probe(ViewProbe):
    def __init__(self, task: Density, model: Model, terms: Terms, duration: Array, basis: Basis) -> None:
        support, self.form, self.sums = _partial_trace(basis, tuple(task.modes), task.levels)
        super().__init__(task, model, terms, duration, basis, support)
        occupations = np.indices((task.levels,) * len(task.modes)).reshape(len(task.modes), -1)
        self.turning = dot(
            take(self.frequencies, np.array([basis.modes.index(mode) for mode in task.modes])), occupations
        )

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        entries, phases = super().collect(of_kets, of_matrices), cis(self.times[..., None] * self.turning[:, None])
        rho = entries.reshape(*entries.shape[:-1], phases.shape[2], -1)
        return phases[..., None] * rho * phases[:, :, None].conj()

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading, self.times)
