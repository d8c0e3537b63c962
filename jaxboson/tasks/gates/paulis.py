"""A gate's channel in terms of Pauli strings, in the order I, X, Y, Z with the first qubit the most significant."""

import functools
import itertools

import numpy as np

from jaxboson.numerics import Array, dagger, dot

MAX_QUBITS = 4
PAULIS = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def strings(qubits: int) -> list[str]:
    return ["".join(letters) for letters in itertools.product(PAULIS, repeat=qubits)]


def matrices(qubits: int) -> np.ndarray:
    """[d², d, d]"""
    return np.array([functools.reduce(np.kron, map(PAULIS.__getitem__, string)) for string in strings(qubits)], complex)


def transfer_and_rates(gram: Array, target: Array) -> tuple[Array, Array]:
    """The [P, d², d²] transfer matrix and the [P, d²] error rates.

    `gram` is the error channel Λ, which follows the target: ⟨a|Λ(|m⟩⟨n|)|b⟩ at [P, a, m, b, n].
    """
    points, d = gram.shape[:2]
    paulis = matrices(d.bit_length() - 1)
    flat = paulis.reshape(d * d, -1)
    turned = dot(dot(target, paulis), dagger(target)).reshape(d * d, -1)
    transfer = dot(dot(flat.conj(), gram.swapaxes(2, 3).reshape(points, d * d, -1)), turned.T).real / d
    return transfer, (dot(flat.conj(), gram.reshape(points, d * d, -1)) * flat).sum(2).real / d**2


def by_flips_and_signs(qubits: int) -> np.ndarray:
    """For each string X^x·Z^z, its place x·d + z."""
    letters = np.indices((4,) * qubits).reshape(qubits, -1).T
    x, z = (np.array(has)[letters] @ 2 ** np.arange(qubits)[::-1] for has in ([0, 1, 1, 0], [0, 0, 1, 1]))
    return x * 2**qubits + z


def walsh_hadamard(values: Array) -> Array:
    """Σ_R χ(Q, R)·values[:, R] for each string Q, where χ is 1 if the two commute and −1 if not."""
    commute = np.array([[1.0, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    for _ in range(values.shape[1].bit_length() // 2):
        values = dot(values.reshape(len(values), 4, -1).swapaxes(1, 2), commute).reshape(len(values), -1)
    return values


@functools.lru_cache(maxsize=4096)
def embedded(places: tuple[int, ...], qubits: int) -> np.ndarray:
    """Among the strings of so many qubits, those that are I but for the qubits in these places, in their order."""
    return 4 ** (qubits - 1 - np.array(places)) @ np.indices((4,) * len(places)).reshape(len(places), -1)
