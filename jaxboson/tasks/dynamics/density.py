"""The reduced density matrix of a few modes, over time."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxboson.errors import InputError, brief, warn
from jaxboson.model.inputs import checks, schema
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, dot, numpy_rules, take
from jaxboson.results import panels, phase_space, pictures
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Variable, each_matrix
from jaxboson.results.series import SeriesResult
from jaxboson.solver.readings.forms import SparseForm, sparse_form
from jaxboson.solver.readings.probe import Outputs, Probe
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import code
from jaxboson.tasks import initial
from jaxboson.tasks.dynamics.series import SeriesQuestion, ViewProbe, normalise_view
from jaxboson.tasks.question import Needs, Task, question
from jaxboson.tasks.table import SeriesTable
from jaxboson.trees import Number, assign, changed, is_traced, pytree, record, remembered, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ENTRIES = 10**8
_POPULATIONS_SHOWN = 8
_SNAPSHOTS = 3


@pytree
class Density(Task):
    """The task of the reduced density matrix ρ(t) of some modes, with the others traced out.

    The result's `values` have the shape [times, M, M], with M the product of the levels. The matrix is not
    renormalised, so its trace shows what lies above `levels`. The tolerance holds for each entry.

    Args:
        modes: The names of the modes to keep. The first is the most significant index.
        levels: How many levels of each mode the matrix covers, as one number or a list with one for each mode. Under
            one number, a mode with fewer levels gives all that it has.
        state: The state at time 0, as in `Expect`.
        times: A list of times in ns, or a count of evenly spaced ones from 0 to the end. By default only the end.
        frame: "lab", or "rotating" to take out each mode's turning at its own frequency.
        basis: "bare" for the levels of the uncoupled modes, or "dressed" for the eigenstates of the coupled network.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t2=1000)])
        >>> task = jb.Density("q", state={"q": "+"}, times=[1000], frame="rotating")
        >>> print(jb.Experiment(qubit, task).run().values[0].real.round(3))
        [[0.5   0.184]
         [0.184 0.5  ]]
    """

    modes: Sequence[str] = static()
    levels: int | Sequence[int] = static(default=2)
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
        assign(self, modes=tuple(checks.name(mode, "modes") for mode in modes))
        checks.distinct(self.modes, "in modes, the mode")
        if not isinstance(self.levels, list | tuple):
            assign(self, levels=checks.whole(self.levels, "levels", 1, 10_000))
        elif len(self.levels) == len(modes):
            assign(self, levels=tuple(checks.whole(count, "levels", 1, 10_000) for count in self.levels))
        else:
            raise InputError(f"levels lists {len(self.levels)} numbers for {len(modes)} modes; give one for each")


class DensityTable(SeriesTable):
    task = Density
    always_written = ("levels",)

    modes: schema.Names
    levels: schema.Whole | list[schema.Whole] | None = None
    frame: str | None = None
    basis: str | None = None


@record
class DensityResult(SeriesResult, task="density"):
    """The result of a `Density`.

    Attributes:
        values: The matrices, of shape [times, M, M].
        times: In ns, of shape [times].
        modes: Their modes, each with its levels.
    """

    modes: tuple[tuple[str, int], ...] = static()

    _quantity = "population"

    @numpy_rules()
    def wigner(self, x: ArrayLike, p: ArrayLike) -> Array:
        """The Wigner function of one mode, of shape [times, p, x], normalised as QuTiP's is.

        It is that of the levels that were asked for, and warns if those above them could change it by 0.001.

        Args:
            x: The values of the quadrature x = (a + a†)/√2, of shape [x].
            p: The values of the quadrature p, of shape [p].
        """
        if len(self.modes) != 1:
            return super().wigner(x, p)
        xs = np.ravel(checks.real(x, "x"))
        ps = np.ravel(checks.real(p, "p"))
        mode, asked = self.modes[0]
        cut_short = (self.levels or {}).get(mode, asked + 1) > asked
        if cut_short and not is_traced(self.values):
            warn(phase_space.spoilt(np.asarray(self.values), sum((self.error or {}).values())))
        return phase_space.wigner(self.values, xs, ps)

    @property
    def _dimensions(self) -> list[int]:
        return [count for _, count in self.modes]

    def _states(self) -> list[str]:
        return ["".join(map(str, levels)) for levels in np.ndindex(*self._dimensions)]

    def _curves(self) -> Curves:
        shown = self._states()[:_POPULATIONS_SHOWN]
        return {f"ρ({state}, {state})": self.values[..., k, k] for k, state in enumerate(shown)}

    def _panels(self) -> list[Panel]:
        """A Bloch trajectory for a qubit, Wigner functions for one mode, and otherwise the matrix itself."""
        order = np.argsort(self.times)
        if self._dimensions == [2]:
            bloch = functools.partial(pictures.bloch, rho=np.asarray(self.values)[order], times=self.times[order])
            return [bloch, functools.partial(self._draw_matrix, k=order[-1]), *super()._panels()]
        shown = order[np.unique(np.linspace(0, len(order) - 1, _SNAPSHOTS).round().astype(int))]
        draw = self._draw_wigner if len(self.modes) == 1 else self._draw_matrix
        return [*(functools.partial(draw, k=k) for k in shown), *super()._panels()]

    def _draw_wigner(self, axes: "Axes", k: int) -> None:
        pictures.wigner(axes, np.asarray(self.values), k)
        axes.set_title(f"{self.times[k]:.4g} ns")

    def _draw_matrix(self, axes: "Axes", k: int) -> None:
        panels.matrix(axes, abs(self.values[k]), self._states(), "|ρ|", cmap="Blues", vmin=0)
        modes = " ".join(mode for mode, _ in self.modes)
        axes.set(xlabel=modes, ylabel=modes, title=f"{self.times[k]:.4g} ns")

    def _variables(self) -> dict[str, Variable]:
        return {"values": Variable(("time", "row", "column"), self.values)}

    def _to_qutip(self, qutip: ModuleType) -> Any:
        return each_matrix(self.values, functools.partial(qutip.Qobj, dims=[self._dimensions] * 2))

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return super()._restored(stored) | {"modes": tuple(map(tuple, stored["modes"]))}


@question.register(Density)
class _Question(SeriesQuestion):
    kind = "density"

    def on(self, model: Model) -> "_Question":
        """With the levels of each mode."""
        checks.among(self.task.modes, model.levels, "modes")
        levels = self.task.levels
        if isinstance(levels, int):
            fewer = tuple(min(levels, model.levels[mode] or levels) for mode in self.task.modes)
            levels = fewer if levels in fewer else (levels,) * len(fewer)
        return _Question(changed(self.task, levels=levels))

    def check(self, model: Model, duration: Number) -> None:
        super().check(model, duration)
        task = self.task
        for mode, levels in zip(task.modes, task.levels, strict=True):
            if levels > (model.levels[mode] or levels):
                raise InputError(f"levels = {levels} is above the {model.levels[mode]} levels of {mode}; raise those")
        times = (task.times.count or 1) if task.times.listed is None else len(task.times.listed)
        if times * math.prod(task.levels) ** 2 > MAX_ENTRIES:
            raise InputError(
                f"the matrices would pass the limit of {MAX_ENTRIES:,} entries; ask for fewer modes, levels or times"
            )

    def needs(self, model: Model, tolerance: float) -> Needs:
        return initial.needs(self.task.state, model, tolerance)._replace(coherences=True)

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> Probe:
        return _Probe(self.task, model, terms, duration, basis)

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        return super().fields(outputs) | {"modes": tuple(zip(self.task.modes, self.task.levels, strict=True))}


@remembered
def _partial_trace(basis: Basis, modes: tuple[str, ...], levels: tuple[int, ...]) -> tuple[np.ndarray, SparseForm, Any]:
    """The states that are read, and the form with its sums."""
    own = [basis.modes.index(mode) for mode in modes]
    size = math.prod(levels)
    (support,) = np.nonzero((basis.states[:, own] < levels).all(1))
    states = basis.states[support]
    rest = states.copy()
    rest[:, own] = 0
    others, column = np.unique(code(rest), return_inverse=True)
    place = np.full((size, len(others)), -1)
    place[np.ravel_multi_index(tuple(states[:, own].T), levels), column] = np.arange(len(support))
    i, j, k = np.nonzero((place[:, None] >= 0) & (place >= 0))
    return support, *sparse_form(i * size + j, place[j, k], place[i, k], np.ones(len(k)), size**2)


class _Probe(ViewProbe):
    def __init__(self, task: Any, model: Model, terms: Terms, duration: Array, basis: Basis) -> None:
        support, self.form, self.sums = _partial_trace(basis, tuple(task.modes), task.levels)
        super().__init__(task, model, terms, duration, basis, support)
        occupations = np.indices(task.levels).reshape(len(task.modes), -1)
        self.turning = dot(
            take(self.frequencies, np.array([basis.modes.index(mode) for mode in task.modes])), occupations
        )

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        entries = super().collect(of_kets, of_matrices)
        phases = cis(self.times[..., None] * self.turning[:, None])
        rho = entries.reshape(*entries.shape[:-1], phases.shape[2], -1)
        return phases[..., None] * rho * phases[:, :, None].conj()

    def finish(self, reading: Array) -> Outputs:
        return Outputs(reading, self.times)
