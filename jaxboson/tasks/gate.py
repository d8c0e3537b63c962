"""A gate's average fidelity and leakage."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, add, cis, dagger, dot, namespace, squared, take
from jaxboson.solver.basis import Basis
from jaxboson.solver.probe import Outputs, Probe, Sources
from jaxboson.tasks import dressed, virtual_z
from jaxboson.tasks.observables import unit_vectors
from jaxboson.tasks.question import Needs, Question, Task, question
from jaxboson.tasks.series import detunings
from jaxboson.trees import Number, assign, is_traced, pytree, static

MAX_QUBITS = 8
TARGETS = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "SX": np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2,
    "H": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "CZ": np.diag([1, 1, 1, -1]),
    "CNOT": np.eye(4)[[0, 1, 3, 2]],
    "SWAP": np.eye(4)[[0, 2, 1, 3]],
    "iSWAP": np.eye(4)[[0, 2, 1, 3]] * [1, 1j, 1j, 1],
}


@pytree
class Gate(Task):
    """The task of a gate's average `fidelity` and `leakage`, with T1 and T2.

    Args:
        qubits: The modes' names. The first is the most significant, and the control. Other modes
            start in 0, and anything but 0 at the end is leakage.
        target: "I", "X", "Y", "Z", "SX", "H", "CZ", "CNOT", "SWAP", "iSWAP", or a [2ⁿ, 2ⁿ] unitary.
        virtual_z: Takes the best fidelity over a Z rotation of each qubit after the gate.
        basis: "dressed", the idle network's eigenstates, or "bare".
        frame: The frequency in GHz of the frame that the gate is read in, one for all qubits or one for
            each. By default each qubit's own frequency in that basis, so that static ZZ counts as error.
        budget: Also splits the infidelity by its causes, as the result's `budget`.
    """

    qubits: Sequence[str] = static()
    target: Any
    _: KW_ONLY
    virtual_z: bool = static(default=False)
    basis: str = static(default="dressed")
    frame: Number = None
    budget: bool = static(default=False)

    def __post_init__(self) -> None:
        qubits = [self.qubits] if isinstance(self.qubits, str) else self.qubits
        if not isinstance(qubits, list | tuple) or not 1 <= len(qubits) <= MAX_QUBITS:
            raise InputError(f"qubits must list from 1 to {MAX_QUBITS} modes' names, not {brief(qubits)}")
        assign(self, qubits=tuple(checks.name(qubit, "qubits") for qubit in qubits))
        checks.distinct(self.qubits, "in qubits, the mode")
        assign(self, target=_as_target(self.target, len(qubits)))
        assign(self, basis=checks.choice(self.basis, "basis", ("dressed", "bare")))
        if self.frame is not None:
            assign(self, frame=checks.frequency(self.frame, "frame"))
            if np.shape(self.frame) not in ((), (len(qubits),)):
                raise InputError("frame must be one frequency, or one for each qubit")


def _as_target(target: Any, qubits: int) -> Any:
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


@question.register(Gate)
class _Question(Question):
    table = "gate"

    def __init__(self, task: Gate) -> None:
        super().__init__(task)
        self.budget = task.budget

    def check(self, model: Model, duration: Number) -> None:
        checks.among(self.task.qubits, model.levels, "qubits")

    def needs(self, model: Model, tolerance: float) -> Needs:
        return Needs(dict.fromkeys(self.task.qubits, 2), len(self.task.qubits))

    def probe(self, model: Model, terms: Terms, duration: Array, basis: Basis) -> "GateProbe":
        return GateProbe(self.task, terms, duration, basis)

    def review(self, probe: Any, tolerance: float) -> list[str]:
        return dressed.ambiguity(probe.labels)

    def fields(self, outputs: Outputs) -> dict[str, Any]:
        # Steps are not quite unitary. The nearest possible value is better, but has no use as a slope.
        values = outputs.values.clip(0, 1) if namespace(outputs.values) is np else outputs.values
        angles = {"angles": outputs.angles} if self.task.virtual_z else {}
        return {"fidelity": values[..., 0], "leakage": values[..., 1], **angles}


class GateProbe(Probe):
    """Starts from ψ_m = V†|m⟩, which the ideal gate takes to |m⟩, so that virtual Z can come last.

    A reading is Q_mn = ⟨m|𝓔(|ψ_m⟩⟨ψ_n|)|n⟩, whose sum is d²·F_process, and d·(1 − leakage).
    """

    def __init__(self, task: Gate, terms: Terms, duration: Array, basis: Basis) -> None:
        qubits, self.bits = len(task.qubits), virtual_z.bits(len(task.qubits))
        self.count = self.rank = 2**qubits
        self.matrices, self.readings, self.virtual_z = self.count**2, self.count**2, task.virtual_z
        occupations = np.zeros((self.count, len(basis.modes)), int)
        occupations[:, [basis.modes.index(qubit) for qubit in task.qubits]] = self.bits
        bare = basis.find(occupations)
        if np.any(bare < 0):
            raise InputError(f"max_excitations cuts off the gate's own states; raise it to {qubits} or more")
        if task.basis == "bare":
            states, self.labels, own = unit_vectors(bare, basis.size), np.ones(1), detunings(terms, task.qubits)
        else:
            found = dressed.dress(terms, basis, bare)
            states, self.labels, own = found.states, found.weights, found.above_first(2 ** np.arange(qubits)[::-1])
        self.frequencies = own + terms.frame
        """[P, qubits]: each one's own, in GHz."""
        turning = own if task.frame is None else namespace(task.frame).atleast_2d(task.frame) - terms.frame
        self.outputs = states * cis(-((turning * duration % 1)[:, None] * self.bits).sum(2))[:, None]
        self.inputs = dot(states, dagger(task.target))

    def kets(self, columns: Array) -> Array:
        return take(self.inputs, columns, 2)

    def bras(self) -> Array:
        return self.outputs

    def overlaps(self, kets: Array) -> Array:
        """[P, n, d, B] of [P, n, D, B]."""
        return dot(dagger(self.outputs)[:, None], kets)

    def read(self, kets: Array, t: Array, columns: Array) -> tuple[Array, Array]:
        overlaps = self.overlaps(kets)
        z = overlaps.diagonal(0, 2, 3)
        return z[..., None] * z[:, :, None].conj(), squared(overlaps).sum((2, 3))

    def read_overlaps(self, overlaps: Array, weights: Array, t: Array) -> tuple[Array, Array]:
        z, kept = overlaps.diagonal(0, 2, 3), squared(overlaps).sum((2, 3))
        return dot((z * weights[..., None]).swapaxes(1, 2), z.conj())[:, None], (kept * weights).sum(1, keepdims=True)

    def read_diagonals(self, kets: Array, diagonals: Array, t: Array) -> Any:
        blocks = dot(
            dagger(self.outputs)[:, None, None] * diagonals.swapaxes(2, 3)[:, :, :, None], self.outputs[:, None, None]
        )
        return add(self.read(kets, t, None), self._unpack(blocks))

    def sources(self) -> Sources:
        # |m⟩⟨n| is not Hermitian, but (1 − i)/2·|m⟩⟨n| + h.c. and its transpose together hold it.
        left, right = np.divmod(np.arange(self.matrices)[:, None], self.count)
        return Sources(left, right, np.full((1, *left.shape), 0.5 - 0.5j))

    def read_matrices(self, matrices: Array, t: Array) -> Any:
        outputs = self.outputs[:, None, None]
        return self._unpack(dot(dot(dagger(outputs), matrices.transpose(0, 1, 4, 2, 3)), outputs))

    def _unpack(self, blocks: Array) -> tuple[Array, Array]:
        packed = blocks.reshape(*blocks.shape[:2], *(self.count,) * 4)
        images, (m, n) = (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed.swapaxes(2, 3), np.indices((self.count,) * 2)
        return images[:, :, m, n, m, n], images[:, :, m, m, n, n].sum((2, 3)).real

    def finish(self, reading: tuple[Array, Array]) -> Outputs:
        q, kept, d = reading[0][:, 0], reading[1][:, 0] / self.count, self.count
        angles = virtual_z.best_angles(q, self.bits) if self.virtual_z else np.zeros((1, self.bits.shape[1]))
        process = (virtual_z.rotated(q, angles, self.bits) if self.virtual_z else q).sum((1, 2)).real / d**2
        return Outputs(namespace(q).stack([(d * process + kept) / (d + 1), 1 - kept], 1), angles=angles)
