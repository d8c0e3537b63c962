"""Dispersive readout: how well the field that leaves a resonator tells a qubit's 0 from its 1."""

import math
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy  # which loads scipy.special only when it is used
from jaxtyping import Complex, Float, Int

from jaxboson.algebra.polynomial import a
from jaxboson.errors import InputError
from jaxboson.model import checks, schema
from jaxboson.model.equation import carrier_of, own_ladders
from jaxboson.model.ladder import on_ladder
from jaxboson.model.network import Network
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, join, namespace, stack, take
from jaxboson.results import panels, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result, Variable
from jaxboson.results.series import time_coordinate
from jaxboson.solver.device.kernel import dealt, pack
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.readings.probe import Outputs, Probe, Sources
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import dressed
from jaxboson.tasks.question import Needs, Question, Task, question
from jaxboson.tasks.table import TaskTable
from jaxboson.trees import Number, assign, changed, is_traced, pytree, record, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIMES = 101
_FAINT = 1e-3
"""Below this signal-to-noise ratio, its error is relative to this."""


@pytree
class Readout(Task):
    """The task of how well a tone on a resonator tells a qubit's 0 from its 1.

    The network starts in its eigenstate with the qubit in k = 0, and again in k = 1. With β_k = ⟨a⟩ of the resonator
    and κ = 1/t1 its linewidth, the result has

        snr              = √(2ηκ ∫|β₁ − β₀|² dt)
        flip[k]          = the chance that the qubit has left k at the end
        assignment_error = ½ erfc(snr/2) + (flip[0] + flip[1])/4

    The tolerance is relative for `snr`. The result's `iq` holds β_k, and `photons` ⟨n⟩, both of shape [2, times].

    Args:
        qubit: The name of the mode that is measured.
        resonator: The name of the mode whose field is collected. It needs a `t1`.
        efficiency: η, the share of that field's information that reaches the detector, from 0 to 1.
        max_photons: Tuning keeps the resonator below so many photons, and a run warns if it passes them.

    Examples:
        >>> modes = [jb.Mode("q", 5.2, -0.28), jb.Mode("r", 6.0, t1=30)]
        >>> tone = jb.Pulse("r", "square", 60, 0.006, carrier=6.006)
        >>> network = jb.Network(modes, [jb.Coupling(("q", "r"), 0.08)], [tone])
        >>> print(f"{jb.Experiment(network, jb.Readout('q', 'r'), tolerance=3e-3).run().snr:.1f}")
        0.4
    """

    qubit: str = static()
    resonator: str = static()
    efficiency: Number = 1.0
    _: KW_ONLY
    max_photons: float | None = static(default=None)

    def __post_init__(self) -> None:
        assign(self, qubit=checks.name(self.qubit, "qubit"), resonator=checks.name(self.resonator, "resonator"))
        if self.qubit == self.resonator:
            raise InputError(f"qubit and resonator are both {self.qubit!r}; name two modes")
        assign(self, efficiency=checks.real(self.efficiency, "efficiency", positive=True))
        if not is_traced(self.efficiency) and (np.ndim(self.efficiency) or self.efficiency > 1):
            raise InputError("efficiency must be one number from 0 to 1; give 40 % as 0.4")
        if self.max_photons is not None:
            assign(self, max_photons=float(checks.real(self.max_photons, "max_photons", positive=True)))


class ReadoutTable(TaskTable):
    task = Readout

    qubit: str
    resonator: str
    efficiency: schema.Real | None = None
    max_photons: schema.Real | None = None


@record
class ReadoutResult(Result, task="readout"):
    """The result of a `Readout`.

    Attributes:
        snr: The signal-to-noise ratio.
        flip: The chance that the qubit has left 0, and that it has left 1, of shape [2].
        assignment_error: The chance that the wrong state is reported.
        iq: The resonator's ⟨a⟩ for the qubit in 0 and in 1, in the frame of the tone, of shape [2, times].
        photons: Its ⟨n⟩, in the same shape. The tolerance is not checked for `iq` and `photons`.
        times: Their times in ns, of shape [times].
    """

    snr: Number
    flip: Array
    assignment_error: Number
    iq: Array
    photons: Array
    times: Array

    _in_json = ("snr", "flip", "assignment_error")

    def _curves(self) -> Curves:
        flips = {f"flip from {k}": self.flip[..., k] for k in range(2)}
        return {"assignment_error": self.assignment_error, "snr": self.snr, **flips}

    def _table(self) -> list[str]:
        return [tables.table(["readout", "value"], [*self._curves().items(), ("most photons", self.photons.max())])]

    def _panels(self) -> list[Panel]:
        return [self._draw_iq_plane, self._draw_photons, *panels.of_pulses(self.model)]

    def _draw_iq_plane(self, axes: "Axes") -> None:
        """The dots are a tenth of the duration apart."""
        for k, path in enumerate(self.iq):
            axes.plot(path.real, path.imag, marker="o", markersize=3, markevery=len(path) // 10, label=f"qubit in {k}")
        axes.set(xlabel="I = Re ⟨a⟩", ylabel="Q = Im ⟨a⟩")
        axes.set_aspect("equal", "datalim")
        axes.set_title(f"SNR {self.snr:.2f}, assignment error {self.assignment_error:.2e}", fontsize="medium")
        axes.legend(fontsize="small")

    def _draw_photons(self, axes: "Axes") -> None:
        for k, photons in enumerate(self.photons):
            panels.line(axes, self.times, photons, f"qubit in {k}")
        axes.set(xlabel="time (ns)", ylabel="photons")

    def _variables(self) -> dict[str, Variable]:
        axes = ("prepared", "time")
        return super()._variables() | {"iq": Variable(axes, self.iq), "photons": Variable(axes, self.photons)}

    def _coordinates(self) -> dict[str, Any]:
        return time_coordinate(self.times, self._swept)


@question.register(Readout)
class _Question(Question):
    kind = "readout"
    treatments = ("low-rank", "full")  # the signal is the loss itself
    integrates = True
    linear = False
    has_objective = True
    measurable = ("snr", "assignment_error", "flip0", "flip1")

    def check(self, model: Model, duration: Number) -> None:
        if not isinstance(model, Network):
            raise InputError("a readout needs a Network, whose resonator has a t1")
        for key in ("qubit", "resonator"):
            checks.among([getattr(self.task, key)], model.levels, key)
        if model[self.task.resonator].t1 is None:
            raise InputError(f"no signal leaves the resonator {self.task.resonator}; give it a t1, which is 1/κ")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return Needs({self.task.qubit: 2, self.task.resonator: 2}, 1)

    def probe(self, model: Any, terms: Terms, duration: Array, basis: Basis) -> Probe:
        return _Probe(self.task, model, terms, duration, basis)

    def review(self, probe: Any, tolerance: float) -> list[str]:
        return dressed.ambiguity(probe.labels, "weaken their coupling")

    def doubts(self, outputs: Outputs) -> list[str]:
        limit = self.task.max_photons or math.inf
        most = outputs.photons.max()
        return [f"the resonator reaches {most:.4g} photons, past max_photons; weaken the pulse"] * bool(most > limit)

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        values = outputs.values
        xp = namespace(outputs.values)
        snr = _FAINT * xp.sqrt(xp.maximum(xp.sinh(2 * values[..., 0]), 1e-30))
        flip = values[..., 1:].clip(0, 1) if xp is np else values[..., 1:]
        erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
        found = {"snr": snr, "flip": flip, "assignment_error": erfc(snr / 2) / 2 + flip.sum(-1) / 4}
        return found | {"times": outputs.times, "iq": outputs.iq, "photons": outputs.photons}

    def objective(self, outputs: Outputs, minimize: bool) -> Array:
        return self.fields(outputs)["assignment_error"]

    def constrained(self, objective: Array, outputs: Outputs) -> Array:
        """By a steep wall, which starts a little below `max_photons` so that the optimum stays under that."""
        excess = outputs.photons / (0.97 * (self.task.max_photons or math.inf)) - 1
        wall = 300 * (jnp.maximum(excess, 0) ** 2).sum((1, 2))
        return objective + abs(objective) * wall

    def measured(self, fields: dict[str, Any]) -> dict[str, Array]:
        return dict(zip(self.measurable, (fields["snr"], fields["assignment_error"], *fields["flip"].T), strict=True))


@pytree
class _Traces:
    """Reads Tr(M·ρ_k) for each of a few sparse operators M, and for both k. A state's columns alternate in k."""

    entry: Int[Array, "slots M D"]
    """The row of the state that each element of M multiplies."""
    weight: Complex[Array, "P slots M D"]
    columns: int = static()
    of_kets: bool = static()
    difference: bool = static(default=False)
    """Whether the reading is just that of k = 1 less that of k = 0."""

    def on_device(self, layout: Layout) -> "_Traces":
        return changed(self, entry=layout.fit(self.entry, "0 0 0"), weight=layout.fit(self.weight, "P 0 0 0", True))

    @property
    def size(self) -> int:
        return 2 * self.entry.shape[1]

    def __call__(self, y: Array) -> Complex[Array, "M 2 P"]:
        y = y.reshape(-1, *y.shape[-2:])[:, : self.columns]
        rows = (take(y, self.entry, 0) * self.weight[:, :, :, None]).sum(0)
        rows = rows * y[None, : rows.shape[1]].conj() if self.of_kets else rows
        traces = rows.sum(1).reshape(len(rows), -1, 2, y.shape[-1]).sum(1)
        return traces[0, 1] - traces[0, 0] if self.difference else traces


class _Probe(Probe):
    """Its operators are the resonator's a and n, and the dressed projectors on the qubit's 0 and 1."""

    count = members = matrices = 2
    paired = False
    rank = 0
    readings = 8

    def __init__(self, task: Readout, model: Network, terms: Terms, duration: Array, basis: Basis) -> None:
        qubit, resonator = (basis.states[:, basis.modes.index(name)] for name in (task.qubit, task.resonator))
        (start,) = np.nonzero((qubit < 2) & (basis.states.sum(1) == qubit))
        if len(start) < 2:
            raise InputError("max_excitations cuts off the qubit's level 1; raise it")
        found = dressed.dress(terms, basis, start)
        self.inputs = found.states
        self.labels = found.weights
        projectors = [dressed.projector(terms, basis, np.flatnonzero(qubit == k)) for k in range(2)]
        field = basis.matrix(on_ladder(a(task.resonator), own_ladders(model))).toarray()
        same = dressed.sectors(terms.structure.constant, basis)
        self.operators = [
            (field[None], field != 0),
            (np.diag(resonator + 0j)[None], np.eye(basis.size, dtype=bool)),
            *((projector, same[:, None] == same) for projector in projectors),
        ]
        self.marks = duration * np.linspace(0, 1, TIMES)[None]
        tones = [carrier_of(model, p) for p in model.pulses if (p.mode, p.kind) == (task.resonator, "drive")]
        self.turning = stack([tones[0] if tones else model[task.resonator].frequency]) - terms.frame
        self.gain = 2 * stack([task.efficiency / model[task.resonator].t1])

    def kets(self, columns: Array) -> Array:
        return take(self.inputs, columns, 2)

    def sources(self) -> Sources:
        return Sources(np.arange(2)[:, None], np.arange(2)[:, None], np.full((1, 2, 1), 0.5))

    def ket_reader(self, groups: Array) -> _Traces:
        return _traces(self.operators, len(groups), None)

    def matrix_reader(self, place: np.ndarray) -> _Traces:
        return _traces(self.operators, 1, place)

    def signal(self, groups: int, place: np.ndarray | None) -> _Traces:
        return changed(_traces(self.operators[:1], groups, place), difference=True)

    def entries_read(self, size: int) -> np.ndarray:
        return np.ones((size, size), bool)

    def collect(self, of_kets: Array = None, of_matrices: Array = None) -> Array:
        return of_matrices if of_kets is None else of_kets

    def finish_with(self, reading: Complex[Array, "P times 4 2"], energy: Float[Array, " P"]) -> Outputs:
        """The first value is nearly the logarithm of the SNR, so that its tolerance is relative."""
        xp = namespace(reading, energy, self.gain)
        field, photons = (reading[:, :, k].swapaxes(1, 2) for k in (0, 1))
        stayed = reading[:, -1, np.array([2, 3]), np.array([0, 1])].real
        values = join([xp.arcsinh(self.gain * energy[:, None] / _FAINT**2) / 2, 1 - stayed])
        return Outputs(values, self.marks, iq=field * cis(self.turning * self.marks % 1)[:, None], photons=photons.real)


def _traces(operators: list[tuple[Array, np.ndarray]], groups: int, place: np.ndarray | None) -> _Traces:
    """From [P, D, D] matrices, each with the entries that may be filled."""
    matrices = join([m[:, None] for m, _ in operators])
    which, row, column = np.nonzero([f for _, f in operators])
    count, size = matrices.shape[1:3]
    slot = pack(which * size + row, count * size).reshape(-1, count, size)
    which, row, column = (dealt(index, slot) for index in (which, row, column))
    entry = column if place is None else place[column, row]
    weight = take(matrices.reshape(len(matrices), -1), (which * size + row) * size + column)
    return _Traces(entry.clip(0), weight * ((slot >= 0) & (entry >= 0))[None], 2 * groups, place is None)
