"""A gate's average fidelity and leakage."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import checks, schema
from jaxboson.model.system import Model, has_units
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, namespace, squared
from jaxboson.results import panels, stim, tables
from jaxboson.results.panels import Panel
from jaxboson.results.result import Curves, Result, Variable, each_matrix
from jaxboson.solver.readings.probe import Outputs
from jaxboson.solver.states.basis import Basis
from jaxboson.tasks.gates import paulis
from jaxboson.tasks.gates.gate_probes import ChannelProbe, GateProbe
from jaxboson.tasks.idle import dressed
from jaxboson.tasks.question import Needs, Question, Task, Unchecked, question
from jaxboson.tasks.table import TaskTable
from jaxboson.trees import Number, assign, changed, is_traced, pytree, record, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_QUBITS = 8
_TWO_LEAKAGES = "The table's leakage is the pulse's own. The first line's also counts what loss carries in or out."
_TWO_QUBIT_ANGLES = ("conditional_phase", "swap_angle")
TARGETS = {
    **{letter: matrix for letter, matrix in paulis.PAULIS.items() if letter != "I"},
    "SX": np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2,
    "H": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "CZ": np.diag([1, 1, 1, -1]),
    "CNOT": np.eye(4)[[0, 1, 3, 2]],
    "SWAP": np.eye(4)[[0, 2, 1, 3]],
    "iSWAP": np.eye(4)[[0, 2, 1, 3]] * [1, 1j, 1j, 1],
    "ECR": np.array([[0, 0, 1, 1j], [0, 0, 1j, 1], [1, -1j, 0, 0], [-1j, 1, 0, 0]]) / math.sqrt(2),
}


@pytree
class Gate(Task):
    """The task of how well the pulses make a gate, with loss.

    The result has the average `fidelity` and the `leakage` out of the qubits' levels 0 and 1. With P the projector on
    those d states, 𝓔 the evolution and V the target,

        F_process = Σ_mn ⟨m|V† 𝓔(|m⟩⟨n|) V|n⟩ / d²
        leakage   = 1 − Tr[P 𝓔(P/d)]
        fidelity  = (d·F_process + 1 − leakage) / (d + 1)

    On two qubits it also has the `conditional_phase` and the `swap_angle`, by which a CZ or an iSWAP is tuned.

    Args:
        qubits: The names of the modes that the gate acts on. The first is the most significant index, and the control.
            Other modes start in 0, and anything but 0 at the end is leakage.
        target: "I", "X", "Y", "Z", "SX", "H", "CZ", "CNOT", "SWAP", "iSWAP" or "ECR"; a list with the name of a
            single-qubit gate for each qubit; or a unitary matrix of shape [d, d].
        virtual_z: Allows a Z rotation of each qubit after the gate, as software can do, and takes the best.
        basis: "dressed" takes the qubits' states from the eigenstates of the coupled network, and "bare" from the
            levels of the uncoupled modes.
        frame: The frequency in GHz of the frame that the gate is read in, one for all qubits or one for each. By
            default it is each qubit's own frequency in that basis, so that static ZZ counts as error.
        budget: Also splits the infidelity by its causes, as the result's `budget`.
        channel: Also gives the Pauli transfer matrix `transfer` and the Pauli error probabilities `pauli`. The
            tolerance holds for each entry.

    Examples:
        A pulse that turns 10 % too far misses by ⅔·sin²(0.05π).

        >>> qubit = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "cosine", 20, 0.055)])
        >>> print(f"{jb.Experiment(qubit, jb.Gate('q', 'X')).run().fidelity:.3f}")
        0.984
    """

    qubits: Sequence[str] = static()
    target: Any
    _: KW_ONLY
    virtual_z: bool = static(default=False)
    basis: str = static(default="dressed")
    frame: Number = None
    budget: bool = static(default=False)
    channel: bool = static(default=False)

    def __post_init__(self) -> None:
        qubits = [self.qubits] if isinstance(self.qubits, str) else self.qubits
        if not isinstance(qubits, list | tuple) or not 1 <= len(qubits) <= MAX_QUBITS:
            raise InputError(f"qubits must list from 1 to {MAX_QUBITS} modes' names, not {brief(qubits)}")
        assign(self, qubits=tuple(checks.name(qubit, "qubits") for qubit in qubits))
        checks.flags(self, "virtual_z", "budget", "channel")
        assign(self, channel=bool(self.channel))
        checks.distinct(self.qubits, "in qubits, the mode")
        if self.channel and len(qubits) > paulis.MAX_QUBITS:
            raise InputError(
                f"channel is limited to {paulis.MAX_QUBITS} qubits, and there are {len(qubits)}; leave it out"
            )
        assign(self, target=_as_target(self.target, len(qubits)))
        assign(self, basis=checks.choice(self.basis, "basis", ("dressed", "bare")))
        if self.frame is not None:
            assign(self, frame=checks.real(self.frame, "frame"))
            if np.shape(self.frame) not in ((), (len(qubits),)):
                raise InputError("frame must be one frequency, or one for each qubit")


def _as_target(target: Any, qubits: int) -> Any:
    if isinstance(target, list | tuple) and target and all(isinstance(name, str) for name in target):
        if len(target) != qubits:
            raise InputError(f"target lists {len(target)} gates, but there are {qubits} qubits; give one for each")
        singles = ["I", *(name for name, matrix in TARGETS.items() if len(matrix) == 2)]
        return functools.reduce(
            np.kron, (_as_target(checks.choice(name, "single-qubit target", singles), 1) for name in target)
        )
    if isinstance(target, str):
        name = checks.choice(target, "target", ("I", *TARGETS))
        target = np.eye(2**qubits) if name == "I" else TARGETS[name]
    target = checks.amplitudes(target.full() if hasattr(target, "full") else target, "target")
    if np.shape(target) != (2**qubits,) * 2:
        raise InputError(f"target has the shape {np.shape(target)}, but {qubits} qubits need {(2**qubits,) * 2}")
    if is_traced(target):
        return target
    left, sizes, right = np.linalg.svd(target)
    if np.abs(sizes - 1).max() > 1e-3:
        raise InputError(f"target is not unitary, by {np.abs(sizes - 1).max():.2g}; check its entries and its norm")
    # Typed digits such as 0.7071 would otherwise show up as infidelity.
    return target if np.abs(sizes - 1).max() < 1e-14 else left @ right


class GateTable(TaskTable):
    task = Gate

    qubits: schema.Names
    target: Any
    virtual_z: bool | None = None
    basis: str | None = None
    frame: Any = None
    budget: bool | None = None
    channel: bool | None = None

    def arguments(self) -> dict[str, Any]:
        given = super().arguments() | {"target": read_target(self.target)}
        if self.frame is not None:
            frames = schema.quantities(self.frame, "GHz", "frame")
            given["frame"] = frames[0] if len(frames) == 1 else frames
        return given


def read_target(given: Any) -> str | list[Any]:
    """From a file."""
    if isinstance(given, str) or (isinstance(given, list) and given and all(isinstance(name, str) for name in given)):
        return given
    if not isinstance(given, list) or not all(isinstance(row, list) for row in given):
        raise InputError(f"target must be a gate's name, a list of names or a list of rows, not {brief(given)}")
    with schema.within("target"):
        return [list(map(schema.complex_number, row)) for row in given]


@record
class GateResult(Result, task="gate"):
    """The result of a `Gate`.

    Attributes:
        fidelity: The average fidelity.
        leakage: The population that is left outside the qubits' levels 0 and 1.
        conditional_phase: For a gate U on two qubits, the phase of U₀₀·U₁₁ over the determinant of its block on 01 and
            10, from −π/2 to 3π/2. It is π for a CZ and 0 for an iSWAP.
        swap_angle: θ, where that gate moves an excitation to the other qubit with the probability sin²θ.
        uncertainties: The estimated errors of those two in radians, by name. They are not held to the tolerance.
        angles: The virtual Z rotations, as the phase in radians that each adds to |1⟩, of shape [qubits].
        budget: The infidelity by cause. Its "leakage" is that without loss, which `leakage` includes.
        transfer: The channel, as the real [d², d²] matrix Tr[P_i 𝓔(P_j)]/d over Pauli strings.
        pauli: The chance of each Pauli error, such as "XI", after the gate. They add up to 1 − `leakage`.
    """

    fidelity: Number
    leakage: Number
    conditional_phase: Number = None
    swap_angle: Number = None
    uncertainties: dict[str, float] | None = None
    angles: Array | None = None
    budget: dict[str, float] | None = None
    transfer: Array | None = None
    pauli: dict[str, Number] | None = None

    _in_json = ("fidelity", "leakage", "angles", "budget", "transfer", "pauli", *_TWO_QUBIT_ANGLES, "uncertainties")

    def to_stim(self, targets: Sequence[int] | None = None) -> str:
        """The Pauli errors as Stim instructions, to put after the ideal gate. Leakage is left out.

        They exclude each other, so Stim's `detector_error_model` needs `approximate_disjoint_errors=True`.

        Args:
            targets: Stim's number for each of the gate's qubits; 0, 1, … by default. More such groups may follow.
        """
        if self.pauli is None or np.ndim(self.leakage):
            return super().to_stim(targets)
        return stim.instructions(self.pauli, float(self.leakage), targets)

    def _curves(self) -> Curves:
        names = ("fidelity", "leakage", "conditional_phase", "swap_angle")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _errors(self) -> dict[str, Number]:
        return {string: chance for string, chance in (self.pauli or {}).items() if string.strip("I")}

    def _table(self) -> list[str]:
        lines = [f"fidelity {self.fidelity:.9f}, infidelity {1 - self.fidelity:.3e}, leakage {self.leakage:.3e}"]
        if self.angles is not None:
            lines.append("virtual Z (rad): " + ", ".join(f"{angle:.5f}" for angle in self.angles))
        if self.swap_angle is not None:
            lines.append(f"conditional phase {self.conditional_phase:.5f} rad, swap angle {self.swap_angle:.5f} rad")
        if self.pauli:
            largest = tables.largest_first(self._errors())[: tables.FEW_ROWS]
            lines.append(tables.small_numbers(["largest Pauli errors", "chance"], largest))
        if self.budget:
            lines.append(tables.small_numbers(["cause", "infidelity"], tables.largest_first(self.budget)))
            lines.append(_TWO_LEAKAGES)
        return lines

    def _panels(self) -> list[Panel]:
        errors = functools.partial(panels.bars, sizes=self._errors(), label="chance of the Pauli error")
        channel: list[Panel] = [self._draw_transfer, errors] if self.pauli else []
        return [self._draw_budget, *channel, *panels.of_pulses(self.model)]

    def _draw_budget(self, axes: "Axes") -> None:
        rough = {"leakage": self.leakage, "other": 1 - self.fidelity - self.leakage}
        panels.bars(axes, self.budget or rough, "infidelity")
        axes.set_title(f"infidelity {1 - self.fidelity:.2e}", fontsize="medium")

    def _draw_transfer(self, axes: "Axes") -> None:
        panels.matrix(
            axes, np.asarray(self.transfer), list(self.pauli or ()), "transfer", cmap="RdBu_r", vmin=-1, vmax=1
        )
        axes.set(xlabel="Pauli in", ylabel="Pauli out")

    def _swept_panels(self) -> list[Panel]:
        curves = {"infidelity": 1 - self.fidelity, **self._curves()}
        del curves["fidelity"]
        draw = functools.partial(self._swept.draw, may_be_small=True)
        return [functools.partial(draw, label=label, values=values) for label, values in curves.items()]

    def _variables(self) -> dict[str, Variable]:
        variables = super()._variables()
        if self.pauli is not None:
            variables["pauli"] = Variable(("string",), np.stack(list(self.pauli.values()), -1), list(self.pauli))
            variables["transfer"] = Variable(("output", "input"), self.transfer, list(self.pauli))
        return variables

    def _to_qutip(self, qutip: ModuleType) -> Any:
        if self.pauli is None:
            return super()._to_qutip(qutip)
        qubits = len(next(iter(self.pauli)))
        stacked = paulis.matrices(qubits).swapaxes(1, 2).reshape(4**qubits, -1)  # QuTiP stacks a matrix's columns
        channel = stacked.T @ np.asarray(self.transfer) @ stacked.conj() / 2**qubits
        return each_matrix(channel, functools.partial(qutip.Qobj, dims=[[[2] * qubits] * 2] * 2, superrep="super"))


@question.register(Gate)
class _Question(Question):
    kind = "gate"
    has_objective = True
    is_a_gate = True

    def __init__(self, task: Gate) -> None:
        super().__init__(task)
        self.budget = task.budget

    def check(self, model: Model, duration: Number) -> None:
        checks.among(self.task.qubits, model.levels, "qubits")
        if self.task.frame is not None and has_units(model):
            checks.frequency(self.task.frame, "frame")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return Needs(dict.fromkeys(self.task.qubits, 2), len(self.task.qubits))

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> "GateProbe":
        return (ChannelProbe if self.task.channel else GateProbe)(self.task, model, terms, duration, basis)

    def review(self, probe: Any, tolerance: float) -> list[str]:
        return dressed.ambiguity(probe.labels)

    def caveats(self, model: Model, probe: Any, duration: Array, tolerance: float) -> list[str]:
        turned = self.task.frame is None and np.any(abs(probe.frequencies) * duration > tolerance)
        if has_units(model) or not (turned or np.min(probe.labels) < 1 - tolerance):
            return []
        return [
            "the gate is read in the eigenstates and the frame of the constant part of H, which takes that part out. "
            'For the fidelity of QuTiP\'s propagator, set basis = "bare" and frame = 0'
        ]

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        # Steps are not quite unitary. The nearest possible value is better, but has no use as a slope.
        values = outputs.values
        strings = paulis.strings(len(self.task.qubits) * self.task.channel)
        chances = values.clip(0, 1) if namespace(values) is np else values
        found = {"fidelity": chances[..., 0], "leakage": chances[..., 1]}
        if self.task.channel:
            found["pauli"] = OrderedDict((string, chances[..., 2 + k][()]) for k, string in enumerate(strings))
            found["transfer"] = values[..., 2 + len(strings) :].reshape(*values.shape[:-1], len(strings), -1)
        if outputs.coherences is not None:
            found |= _two_qubit_angles(outputs.coherences)
        return found | ({"angles": outputs.angles} if self.task.virtual_z else {})

    def unchecked(self, outputs: Outputs) -> dict[str, Unchecked]:
        """An angle is the less certain, the smaller the elements are whose phases it is made of."""
        if (u := outputs.coherences) is None:
            return {}
        angles = _two_qubit_angles(u)
        on_two = abs(u[:, 3, 3]).min().clip(1e-30)
        on_one = np.linalg.svd(np.nan_to_num(u[:, 1:3, 1:3]), compute_uv=False).min().clip(1e-30)
        phase = Unchecked(np.exp(1j * angles["conditional_phase"]), 2 / on_two + 2 / on_one)
        return {"conditional_phase": phase, "swap_angle": Unchecked(angles["swap_angle"], 2 / on_one)}

    def explained(self) -> Task:
        return changed(self.task, budget=True)

    def objective(self, outputs: Outputs, minimize: bool) -> Array:
        return 1 - outputs.values[:, 0]

    def blind(self, probe: Callable[[], "GateProbe"]) -> Task:
        if self.task.frame is not None:
            return self.task
        quiet = probe()
        return changed(self.task, frame=quiet.frequencies[:: quiet.shots])


def _two_qubit_angles(u: Array) -> dict[str, Array]:
    """Of a gate that keeps the number of excitations. Neither changes under Z rotations."""
    xp = namespace(u)
    middle = u[..., 1, 1] * u[..., 2, 2] - u[..., 1, 2] * u[..., 2, 1]
    # From −π/2, so that neither an idle gate nor a CZ lies on the cut.
    phase = xp.angle(-1j * u[..., 0, 0] * u[..., 3, 3] * middle.conj() + 1e-30) + math.pi / 2
    swapped, stayed = (xp.sqrt(squared(u[..., 1, k]) + squared(u[..., 2, 3 - k]) + 1e-30) for k in (2, 1))
    return {"conditional_phase": phase, "swap_angle": xp.arctan2(swapped, stayed)}
