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
from jaxboson.model.equation import carrier_of, own_ladders, timed
from jaxboson.model.ladder import on_ladder
from jaxboson.model.network import Network
from jaxboson.model.pulse import Pulse
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, frozen, join, namespace, stack, take
from jaxboson.results import panels, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result, Variable
from jaxboson.results.series import time_coordinate
from jaxboson.solver.device.kernel import dealt, pack
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.readings.probe import Outputs, Probe, Sources
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks import dressed, peaks
from jaxboson.tasks.question import Needs, Problem, Question, Task, Unchecked, question
from jaxboson.tasks.table import TaskTable
from jaxboson.trees import Number, assign, changed, is_traced, pytree, recast, record, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIMES = 101
_FAINT = 1e-3
"""Below this signal-to-noise ratio, its error is relative to this."""
_MOST_SUBDIVISIONS = 256
_UNALIASED = 4
"""With so many samples in each period, the error of a peak can be told."""
_OUTGROWN = 2
"""A plan's numbers may come to need so many times its subdivisions."""


@pytree
class Readout(Task):
    """The task of how well a tone on a resonator tells a qubit's 0 from its 1.

    The network starts in its eigenstate with the qubit in k = 0, and again in k = 1. With β_k = ⟨a⟩ of the mode that
    leaks to the detector, and κ = 1/t1 its linewidth, the result has

        snr              = √(2ηκ ∫|β₁ − β₀|² dt)
        flip[k]          = the chance that the qubit has left k at the end
        assignment_error = ½ erfc(snr/2) + (flip[0] + flip[1])/4

    The tolerance is relative for `snr`. The result's `iq` holds β_k, and `photons` the resonator's ⟨n⟩, both of shape
    [2, times]. Under `Noise`, each result is the mean over its shots.

    Args:
        qubit: The name of the mode that is measured.
        resonator: The name of the mode whose photons are counted. Without an `output`, its field is collected, and
            it needs a `t1`.
        efficiency: η, the share of that field's information that reaches the detector, from 0 to 1.
        max_photons: Tuning keeps the resonator below so many photons, and a run warns if it passes them.
        output: The name of another mode whose field is collected, such as a Purcell filter. It needs a `t1`.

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
    output: str | None = static(default=None)

    def __post_init__(self) -> None:
        assign(self, qubit=checks.name(self.qubit, "qubit"), resonator=checks.name(self.resonator, "resonator"))
        if self.qubit == self.resonator:
            raise InputError(f"qubit and resonator are both {self.qubit!r}; name two modes")
        if self.output is not None and checks.name(self.output, "output") == self.qubit:
            raise InputError(f"qubit and output are both {self.qubit!r}; name the mode that leaks to the detector")
        assign(self, efficiency=checks.real(self.efficiency, "efficiency", positive=True))
        if not is_traced(self.efficiency) and (np.ndim(self.efficiency) or self.efficiency > 1):
            raise InputError("efficiency must be one number from 0 to 1; give 40 % as 0.4")
        if self.max_photons is not None:
            assign(self, max_photons=float(checks.real(self.max_photons, "max_photons", positive=True)))


@pytree
class _Subdivided(Readout):
    """As it is solved, where the resonator rings faster than the saved times."""

    subdivisions: int = static(default=1)


class ReadoutTable(TaskTable):
    task = Readout

    qubit: str
    resonator: str
    efficiency: schema.Real | None = None
    max_photons: schema.Real | None = None
    output: str | None = None


@record
class ReadoutResult(Result, task="readout"):
    """The result of a `Readout`.

    Attributes:
        snr: The signal-to-noise ratio.
        flip: The chance that the qubit has left 0, and that it has left 1, of shape [2].
        assignment_error: The chance that the wrong state is reported.
        iq: The collected field's ⟨a⟩ for the qubit in 0 and in 1, in the frame of the tone, of shape [2, times].
        photons: The resonator's ⟨n⟩, in the same shape.
        times: Their times in ns, of shape [times].
        peak_photons: The most photons at any time, also between those, of shape [2].
        uncertainties: The estimated errors of `iq`, `photons` and `peak_photons`, by name. They are not held to the
            tolerance.
    """

    snr: Number
    flip: Array
    assignment_error: Number
    iq: Array
    photons: Array
    times: Array
    peak_photons: Array | None = None
    uncertainties: dict[str, float] | None = None

    _in_json = ("snr", "flip", "assignment_error", "peak_photons", "uncertainties")

    def _curves(self) -> Curves:
        flips = {f"flip from {k}": self.flip[..., k] for k in range(2)}
        return {"assignment_error": self.assignment_error, "snr": self.snr, **flips}

    def _table(self) -> list[str]:
        photons = self.photons if self.peak_photons is None else self.peak_photons  # an older file has no peak
        return [tables.table(["readout", "value"], [*self._curves().items(), ("most photons", photons.max())])]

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
    has_objective = True
    measurable = ("snr", "assignment_error", "flip0", "flip1")

    def __init__(self, task: Readout) -> None:
        super().__init__(task)
        self.subdivisions = getattr(task, "subdivisions", 1)

    def check(self, model: Model, duration: Number) -> None:
        if not isinstance(model, Network):
            raise InputError("a readout needs a Network, whose resonator has a t1")
        for key in ("qubit", "resonator", *["output"] * bool(self.task.output)):
            checks.among([getattr(self.task, key)], model.levels, key)
        if model[_output(self.task)].t1 is None:
            filtered = "" if self.task.output else ", or name its Purcell filter as output"
            raise InputError(f"no signal leaves {_output(self.task)}; give it a t1, which is 1/κ{filtered}")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return Needs(dict.fromkeys((self.task.qubit, self.task.resonator, _output(self.task)), 2), 1)

    def subdivisions_needed(self, problem: Problem, tolerance: float) -> int:
        return math.ceil(_subdivisions(self.task, problem.setting()[0], problem.final_time(), tolerance))

    def subdivided(self, count: int) -> Task:
        return recast(_Subdivided, self.task, subdivisions=count)

    def sound(self, probe: Any, tolerance: float) -> Array:
        return _subdivisions(self.task, probe.model, probe.times[:, -1:], tolerance) <= _OUTGROWN * probe.subdivisions

    def probe(self, model: Any, terms: Terms, duration: Array, basis: Basis) -> Probe:
        return _Probe(self.task, model, terms, duration, basis)

    def review(self, probe: Any, tolerance: float) -> list[str]:
        return dressed.ambiguity(probe.labels, "weaken their coupling")

    def doubts(self, outputs: Outputs) -> list[str]:
        limit = self.task.max_photons or math.inf
        most = outputs.peaks[:, 0].max()
        return [f"the resonator reaches {most:.4g} photons, past max_photons; weaken the pulse"] * bool(most > limit)

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        flip = outputs.values[..., 1:]
        scores = outputs.scores
        if namespace(flip, scores) is np:  # the nearest possible value is better, but has no use as a slope
            flip = flip.clip(0, 1)
            scores = scores.clip(0)
        found = {"snr": scores[..., 0], "flip": flip, "assignment_error": scores[..., 1] + flip.sum(-1) / 4}
        in_time = {"times": outputs.times, "iq": outputs.iq, "photons": outputs.photons}
        return found | in_time | {"peak_photons": outputs.peaks[..., 0, :]}

    def upgraded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if "scores" in arrays or not arrays:
            return arrays
        most = arrays["photons"].max(2)
        squared_snr = _FAINT**2 * np.sinh(2 * arrays["values"][:, :1])
        return arrays | {"scores": _scores(squared_snr), "peaks": np.stack([most, 0 * most], 1)}

    def unchecked(self, outputs: Outputs) -> dict[str, Unchecked]:
        most, between_samples = outputs.peaks.swapaxes(0, 1)
        return {
            "iq": Unchecked(outputs.iq, abs(outputs.iq).max()),
            "photons": Unchecked(outputs.photons, 2 * most.max()),
            "peak_photons": Unchecked(most, 2 * most.max(), between_samples.max()),
        }

    def objective(self, outputs: Outputs, minimize: bool) -> Array:
        return self.fields(outputs)["assignment_error"]

    def constrained(self, objective: Array, outputs: Outputs) -> Array:
        """By a steep wall, which starts a little below `max_photons` so that the optimum stays under that."""
        photons = join([outputs.photons, outputs.peaks[:, 0, :, None]], 2)
        excess = photons / (0.97 * (self.task.max_photons or math.inf)) - 1
        wall = 300 * (jnp.maximum(excess, 0) ** 2).sum((1, 2))
        return objective + abs(objective) * wall

    def measured(self, fields: dict[str, Any]) -> dict[str, Array]:
        return dict(zip(self.measurable, (fields["snr"], fields["assignment_error"], *fields["flip"].T), strict=True))


def _scores(squared_snr: Float[Array, "P 1"]) -> Float[Array, "P 2"]:
    xp = namespace(squared_snr)
    erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
    snr = xp.sqrt(xp.maximum(squared_snr, 1e-36))
    return join([snr, erfc(snr / 2) / 2])


def _output(task: Readout) -> str:
    return task.output or task.resonator


def _tones(task: Readout, model: Network) -> list[Pulse]:
    """The drives on the resonator and on its filter."""
    return [p for p in timed(model) if p.kind == "drive" and p.mode in (task.resonator, _output(task))]


def _subdivisions(task: Readout, model: Any, duration: Array, tolerance: float) -> Array:
    """The photons ring at a tone's distance from the resonator's lines, which each neighbour moves or splits."""
    own = stack([model[task.resonator].frequency])
    by_qubit = by_others = np.zeros((1, 1))
    for coupling in (coupling for coupling in model.couplings if task.resonator in coupling.modes):
        (other,) = set(coupling.modes) - {task.resonator}
        half_gap = abs(stack([model[other].frequency]) - own) / 2
        pull = (half_gap**2 + stack([coupling.strength]) ** 2) ** 0.5 - half_gap
        if other == task.qubit:
            by_qubit = by_qubit + pull
        else:
            by_others = by_others + 2 * pull

    rates = [0 * own]
    for tone in _tones(task, model):
        ringing = abs(stack([carrier_of(model, tone)]) - own) + by_others
        length = stack([tone.duration])
        rising = (tone.shape not in ("square", "samples")) * (length > 0) / 2 / (length + 1e-9)
        rates.append((ringing - by_qubit + rising) * peaks.samples_in_a_period(tolerance))
        rates.append((ringing + by_qubit) * _UNALIASED)
    return frozen(join(rates) * duration / (TIMES - 1)).max().clip(1, _MOST_SUBDIVISIONS)


def _kinks(task: Readout, model: Network, duration: Array) -> Float[Array, "P kinks"]:
    """Where a tone jumps, after its start, and the photons may turn from rising to falling."""
    times = [duration[:, :0]]
    for tone in _tones(task, model):
        count = np.shape(tone.samples)[-1] if tone.shape == "samples" else 1
        times.append(stack([tone.start]) + stack([tone.duration]) * (np.arange(1, count + 1) / count))
    return namespace(duration, *times).minimum(join(times), duration)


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
    """Its operators are the output's a, the resonator's n, and the dressed projectors on the qubit's 0 and 1."""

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
        field = basis.matrix(on_ladder(a(_output(task)), own_ladders(model))).toarray()
        same = dressed.sectors(terms.structure.constant, basis)
        self.operators = [
            (field[None], field != 0),
            (np.diag(resonator + 0j)[None], np.eye(basis.size, dtype=bool)),
            *((projector, same[:, None] == same) for projector in projectors),
        ]
        self.model = model
        self.subdivisions = getattr(task, "subdivisions", 1)
        self.times = duration * np.linspace(0, 1, 1 + (TIMES - 1) * self.subdivisions)[None]
        self.kinks = _kinks(task, model, duration)
        self.marks = join([self.kinks, self.times])
        carriers = [carrier_of(model, tone) for tone in _tones(task, model)]
        self.turning = stack([carriers[0] if carriers else model[task.resonator].frequency]) - terms.frame
        self.gain = 2 * stack([task.efficiency / model[_output(task)].t1])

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
        squared_snr = self.gain * energy[:, None]
        stayed = reading[:, -1, np.array([2, 3]), np.array([0, 1])].real
        values = join([xp.arcsinh(squared_snr / _FAINT**2) / 2, 1 - stayed])

        first = self.kinks.shape[1]
        field = reading[:, :, 0].swapaxes(1, 2)
        photons = reading[:, :, 1].swapaxes(1, 2).real
        most = peaks.peak(photons[..., first:], self.times, photons[..., :first], self.kinks)
        saved = slice(first, None, self.subdivisions)
        times = self.marks[:, saved]
        return Outputs(
            values,
            times,
            iq=field[..., saved] * cis(self.turning * times % 1)[:, None],
            photons=photons[..., saved],
            scores=_scores(squared_snr),
            peaks=xp.stack(most, 1),
        )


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
