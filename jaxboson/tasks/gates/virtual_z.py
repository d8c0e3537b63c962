"""The Z rotations after a gate that give the best fidelity."""

import itertools
import math

import numpy as np

from jaxboson.numerics import Array, cis, dot, frozen, namespace, pick, repeat, take
from jaxboson.trees import remembered

_STARTS = 8
_ROUNDS = 30


def bits(qubits: int) -> np.ndarray:
    """[2ⁿ, n]: the computational states, the first qubit the most significant."""
    return np.array(list(itertools.product((0, 1), repeat=qubits)))


def rotated(q: Array, angles: Array, bits: np.ndarray) -> Array:
    """Q_mn after [..., qubits] rotations."""
    z = cis(dot(angles, bits.T) / (2 * math.pi))
    return z[..., None] * q * z[..., None, :].conj()


def best_angles(q: Array, bits: np.ndarray) -> Array:
    """[P, qubits] for [P, d, d]. Σ Q is a sinusoid in each angle, so ascend one at a time, from several starts."""
    xp = namespace(q)
    qubits = bits.shape[1]
    fixed = frozen(q)[:, None]

    def ascend(turn: Array, angles: Array) -> Array:
        excited = take(bits, turn % qubits)
        pull = (rotated(fixed, angles, bits) * (excited[:, None] * (1 - excited))).sum((2, 3))
        return angles - xp.angle(pull)[..., None] * (np.arange(qubits) == turn % qubits)

    angles = xp.asarray(_starts(qubits) + np.zeros((len(q), 1, 1)), q.real.dtype)
    for _ in range(_ROUNDS if xp is np and qubits > 1 else 1):
        before = angles
        angles = repeat(ascend, qubits * (1 if xp is np or qubits == 1 else _ROUNDS), angles, xp is not np)
        if xp is np and abs(angles - before).max() < 1e-12:
            break
    angles = xp.angle(xp.exp(1j * pick(angles, rotated(fixed, angles, bits).sum((2, 3)).real.argmax(1))))
    return angles if xp is np else _following(q, angles, bits)


def _following(q: Array, angles: Array, bits: np.ndarray) -> Array:
    """The same angles, with the derivative by which the maximum moves: two Newton steps of no length."""
    xp = namespace(q)
    change = (bits[:, None] - bits).reshape(-1, bits.shape[1])

    def turned(angles: Array) -> Array:
        return rotated(q, angles, bits).reshape(len(q), -1)

    curvature = dot(change.T * frozen(turned(angles)).real[:, None], change)
    inverse = xp.linalg.inv(curvature + len(bits) ** 2 * np.finfo(angles.dtype).eps ** 0.75 * np.eye(bits.shape[1]))
    for _ in range(2):
        step = (inverse * dot(turned(angles).imag, change)[:, None]).sum(2)
        angles = angles - (step - frozen(step))
    return angles


@remembered
def _starts(qubits: int) -> np.ndarray:
    return 2 * math.pi * np.random.default_rng(0).random((_STARTS if qubits > 1 else 1, qubits))
