"""A gate's average fidelity and leakage."""

import functools
import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.system import Model, has_units
from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, cis, dagger, dot, join, namespace, squared, take
from jaxboson.solver.basis import Basis
from jaxboson.solver.forms import SparseForm, sparse_form
from jaxboson.solver.probe import Outputs, Probe, Scales
from jaxboson.tasks import dressed, paulis, virtual_z
from jaxboson.tasks.observables import unit_vectors
from jaxboson.tasks.question import Needs, Question, Task, question
from jaxboson.tasks.series import detunings
from jaxboson.trees import Number, assign, is_traced, pytree, remembered, static

MAX_QUBITS = 8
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


@question.register(Gate)
class _Question(Question):
    table = "gate"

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
        values, strings = outputs.values, paulis.strings(len(self.task.qubits) * self.task.channel)
        chances = values.clip(0, 1) if namespace(values) is np else values
        found = {"fidelity": chances[..., 0], "leakage": chances[..., 1]}
        if self.task.channel:
            found["pauli"] = OrderedDict((string, chances[..., 2 + k][()]) for k, string in enumerate(strings))
            found["transfer"] = values[..., 2 + len(strings) :].reshape(*values.shape[:-1], len(strings), -1)
        if outputs.coherences is not None:
            found |= _two_qubit_angles(outputs.coherences)
        return found | ({"angles": outputs.angles} if self.task.virtual_z else {})


def _two_qubit_angles(u: Array) -> dict[str, Array]:
    """Of a gate that keeps the number of excitations. Neither changes under Z rotations."""
    xp, middle = namespace(u), u[..., 1, 1] * u[..., 2, 2] - u[..., 1, 2] * u[..., 2, 1]
    # From −π/2, so that neither an idle gate nor a CZ lies on the cut.
    phase = xp.angle(-1j * u[..., 0, 0] * u[..., 3, 3] * middle.conj() + 1e-30) + math.pi / 2
    swapped, stayed = (xp.sqrt(squared(u[..., 1, k]) + squared(u[..., 2, 3 - k]) + 1e-30) for k in (2, 1))
    return {"conditional_phase": phase, "swap_angle": xp.arctan2(swapped, stayed)}


@remembered
def product_form(d: int, channel: bool, coherent: bool) -> tuple[SparseForm, Any]:
    """Of z[a, m] = ⟨a|ψ_m(T)⟩: all products for a channel, and otherwise those of the diagonal, and last Σ|z|².

    Between them a `coherent` form has z[a, m]·conj(z[0, n]).
    """
    every = np.arange(d * d)
    paired = every if channel else every[:: d + 1]
    pairs = [(paired, paired), *[(every, every[:d])] * (coherent and not channel)]
    right, left = np.concatenate([np.reshape(np.meshgrid(*pair, indexing="ij"), (2, -1)) for pair in pairs], 1)
    output, squares = np.arange(len(left)), every[: 0 if channel else None]
    entries = np.append(output, np.full_like(squares, len(left))), np.append(left, squares), np.append(right, squares)
    return sparse_form(*entries, np.ones(len(entries[0])), len(left) + (not channel))


class GateProbe(Probe):
    """Starts from ψ_m = V†|m⟩, which the ideal gate takes to |m⟩, so that virtual Z can come last.

    A reading is Q_mn = ⟨m|𝓔(|ψ_m⟩⟨ψ_n|)|n⟩, whose sum is d²·F_process, and d·(1 − leakage).
    """

    separable = False

    def __init__(self, task: Gate, model: Model, terms: Terms, duration: Array, basis: Basis) -> None:
        qubits, self.bits = len(task.qubits), virtual_z.bits(len(task.qubits))
        self.count = self.members = 2**qubits
        self.support, self.virtual_z = np.arange(self.count), task.virtual_z
        self.form, self.sums = self.forms(task)
        self.shots = getattr(model, "shots", 1)
        occupations = np.zeros((self.count, len(basis.modes)), int)
        occupations[:, [basis.modes.index(qubit) for qubit in task.qubits]] = self.bits
        bare = basis.find(occupations)
        if np.any(bare < 0):
            raise InputError(f"max_excitations cuts off the gate's own states; raise it to {qubits} or more")
        if task.basis == "bare":
            states, self.labels, own = unit_vectors(bare, basis.size), np.ones(1), detunings(terms, task.qubits)
        else:
            found = self.dress(task, terms, basis, bare)
            states, self.labels, own = found.states, found.weights, found.above_first(2 ** np.arange(qubits)[::-1])
        self.frequencies = own + terms.frame
        """[P, qubits]: each one's own, in GHz."""
        turning = own if task.frame is None else namespace(task.frame).atleast_2d(task.frame) - terms.frame
        self.bras = states * cis(-((turning * duration % 1)[:, None] * self.bits).sum(2))[:, None]
        self.inputs, self.target = dot(states, dagger(task.target)), task.target

    def forms(self, task: Gate) -> tuple[SparseForm, Any]:
        return product_form(self.count, task.channel, self.count == 4)

    def dress(self, task: Any, terms: Terms, basis: Basis, bare: np.ndarray) -> dressed.Dressed:
        return dressed.dress(terms, basis, bare)

    def kets(self, columns: Array) -> Array:
        return take(self.inputs, columns, 2)

    def finish(self, reading: Array) -> Outputs:
        d = self.count
        found = self._fidelity(reading[:, 0, : d * d].reshape(-1, d, d), reading[:, 0, -1].real)
        return self._with_coherences(found, reading[:, 0, d * d : -1])

    def _with_coherences(self, found: Outputs, products: Array) -> Outputs:
        """For two qubits, U[a, b]·conj(U[0, 0]), from z[a, m]·conj(z[0, n]) and U = z·V."""
        if self.count != 4:
            return found
        target = self.target.reshape(-1, 4, 4)
        products = (products.reshape(-1, 4, 4, 4) * target[:, None, None, :, 0].conj()).sum(3)
        return found._replace(coherences=dot(products, target))

    def process(self, q: Array) -> tuple[Array, Array]:
        """F_process, and the angles of any virtual Z."""
        angles = np.zeros((1, self.bits.shape[1]))
        if self.virtual_z:  # they are set without noise, which is how the first of a point's shots runs
            angles = virtual_z.best_angles(q[:: self.shots], self.bits).repeat(self.shots, 0)
            q = virtual_z.rotated(q, angles, self.bits)
        return q.sum((1, 2)).real / self.count**2, angles

    def _fidelity(self, q: Array, trace: Array) -> Outputs:
        (process, angles), kept, d = self.process(q), trace / self.count, self.count
        return Outputs(namespace(q).stack([(d * process + kept) / (d + 1), 1 - kept], 1), angles=angles)


class ChannelProbe(GateProbe):
    """A reading is the whole error channel: ⟨a|𝓔(|ψ_m⟩⟨ψ_n|)|b⟩ between the pairs (a, m) and (b, n)."""

    def finish(self, reading: Any) -> Outputs:
        d, (m, n) = self.count, np.indices((self.count,) * 2)
        gram = reading.reshape(len(reading), d, d, d, d)
        found = self._fidelity(gram[:, m, m, n, n], gram[:, m, n, m, n].sum((1, 2)).real)
        found = self._with_coherences(found, gram[:, :, :, 0])
        z = cis(dot(found.angles, self.bits.T) / (2 * math.pi))
        transfer, rates = paulis.transfer_and_rates(
            gram * z[:, :, None, None, None] * z[:, None, None, :, None].conj(), self.target
        )
        return found._replace(values=join([found.values, rates, transfer.reshape(len(transfer), -1)]))

    def scales(self, values: Array) -> Scales:
        return Scales(1.0, 2.0, 2.0)  # a jump may turn an entry of +1 into −1
