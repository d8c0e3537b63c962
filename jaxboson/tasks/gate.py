"""A gate's average fidelity and leakage."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxboson.errors import InputError, brief
from jaxboson.model import checks
from jaxboson.model.phases import cis
from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.kernel import einsum, squared
from jaxboson.solver.probe import Probe, Sources
from jaxboson.solver.task import Needs, Task
from jaxboson.tasks import dressed, observables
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

    _kind = "gate"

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

    def _check(self, model: Model, duration: Number) -> None:
        checks.among(self.qubits, model.levels, "qubits")

    def _needs(self, model: Model, tolerance: float) -> Needs:
        return Needs(dict.fromkeys(self.qubits, 2), len(self.qubits))

    def _tables(self, basis: Basis, layout: Layout) -> Any:
        occupations = np.zeros((2 ** len(self.qubits), len(basis.modes)), int)
        occupations[:, [basis.modes.index(qubit) for qubit in self.qubits]] = _bits(len(self.qubits))
        bare = basis.find(occupations)
        if np.any(bare < 0):
            raise InputError(f"max_excitations cuts off the gate's own states; raise it to {len(self.qubits)} or more")
        return bare, dressed.sectors(basis, layout, bare) if self.basis == "dressed" else None

    def _probe(self, tables: Any, model: Model, terms: Terms, duration: Number, basis: Basis) -> "GateProbe":
        (bare, sectors), bits = tables, _bits(len(self.qubits))
        if sectors is None:
            states, weights = observables.unit_vectors(bare, basis.size), jnp.ones(1)
            own = detunings(terms, self.qubits)
        else:
            states, energies, weights = dressed.dress(terms, sectors, basis.size)
            own = energies[2 ** np.arange(len(self.qubits))[::-1]] - energies[0]
        turning = own if self.frame is None else self.frame - terms.frame
        outputs = states * cis(-(bits * (turning * duration % 1)).sum(1))
        inputs = einsum("dk,mk->dm", states, jnp.conj(self.target))
        return GateProbe(inputs, outputs, weights, own + terms.frame, self.virtual_z)

    def _review(self, probe: Any, tolerance: float) -> list[str]:
        return dressed.ambiguity(probe.weights)

    def _outputs(self, answer: dict[str, Any]) -> dict[str, Any]:
        outputs = {"fidelity": answer["values"][..., 0], "leakage": answer["values"][..., 1]}
        return outputs | ({"angles": answer["angles"]} if self.virtual_z else {})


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


def _bits(qubits: int) -> np.ndarray:
    return np.array(list(itertools.product((0, 1), repeat=qubits)))


@pytree
class GateProbe(Probe):
    """Starts from ψ_m = V†|m⟩, which the ideal gate takes to |m⟩, so that virtual Z can come last.

    A reading is Q_mn = ⟨m|𝓔(|ψ_m⟩⟨ψ_n|)|n⟩, whose sum is d²·F_process, and d·(1 − leakage).
    """

    inputs: Array
    outputs: Array
    weights: Array
    frequencies: Array
    """Each qubit's own, in GHz."""
    virtual_z: bool = static()

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.inputs.shape[-1]

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.count

    @property
    def matrices(self) -> int:  # type: ignore[override]
        return self.count**2

    def kets(self, columns: Array) -> Array:
        return self.inputs[:, columns]

    def bras(self) -> Array:
        return self.outputs

    def read_overlaps(self, overlaps: Array, mark: Any) -> tuple[Array, Array]:
        z = jnp.diagonal(overlaps)
        return z[:, None] * z.conj(), squared(overlaps).sum()

    def read(self, kets: Array, mark: Any, diagonals: Array | None = None) -> Any:
        q, kept = self.read_overlaps(einsum("dm,dn->mn", self.outputs.conj(), kets), mark)
        if diagonals is None:
            return q, kept
        more = self._unpack(einsum("da,kd,db->kab", self.outputs.conj(), diagonals, self.outputs))
        return q + more[0], kept + more[1]

    def sources(self) -> Sources:
        # |m⟩⟨n| is not Hermitian, but (1 − i)/2·|m⟩⟨n| + h.c. and its transpose together hold it.
        left, right = np.divmod(np.arange(self.matrices)[:, None], self.count)
        return Sources(left, right, np.full(left.shape, 0.5 - 0.5j))

    def read_matrices(self, matrices: Array, mark: Any) -> Any:
        return self._unpack(einsum("da,kde,eb->kab", self.outputs.conj(), matrices, self.outputs))

    def _unpack(self, blocks: Array) -> tuple[Array, Array]:
        packed = blocks.reshape((self.count,) * 4)
        images = (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed.swapaxes(0, 1)
        return einsum("mnmn->mn", images), einsum("mmaa->", images).real

    def finish(self, reading: tuple[Array, Array]) -> dict[str, Any]:
        (q, kept), d = reading, self.count
        bits = _bits(d.bit_length() - 1)
        angles = _best_angles(lax.stop_gradient(q), bits) if self.virtual_z else jnp.zeros(bits.shape[1])
        process = _rotated(q, angles, bits).sum().real / d**2
        values = jnp.stack([(d * process + kept / d) / (d + 1), 1 - kept / d])
        return {"values": values, "angles": angles}

    def outside(self, kets: Array) -> Array:
        """The mean population beyond the computational states."""
        return 1 - squared(einsum("dm,dn->mn", self.outputs.conj(), kets)).sum() / self.count

    def scales(self, values: Array) -> tuple[Any, Any, Any]:
        return 1.0, 1.0, 1.0


def _rotated(q: Array, angles: Array, bits: np.ndarray) -> Array:
    z = cis((bits * angles).sum(1) / (2 * math.pi))
    return z[:, None] * q * z.conj()


def _best_angles(q: Array, bits: np.ndarray) -> Array:
    """The fidelity is a sinusoid in each angle, so ascend one angle at a time, from several starts."""
    qubits = bits.shape[1]

    def ascend(turn: Array, angles: Array) -> Array:
        excited = jnp.asarray(bits)[:, turn % qubits]
        pull = (_rotated(q, angles, bits) * excited[:, None] * (1 - excited)).sum()
        return angles.at[turn % qubits].add(-jnp.angle(pull))

    def climb(start: Array) -> tuple[Array, Array]:
        angles = lax.fori_loop(0, 1 if qubits == 1 else 30 * qubits, ascend, start)
        return _rotated(q, angles, bits).sum().real, angles

    heights, angles = jax.vmap(climb)(jnp.asarray(2 * math.pi * np.random.default_rng(0).random((8, qubits))))
    return jnp.angle(cis(angles[jnp.argmax(heights)] / (2 * math.pi)))
