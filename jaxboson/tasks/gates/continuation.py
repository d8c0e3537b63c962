"""A local dressed basis, by quasi-adiabatic continuation: the bare states are carried along while the couplings grow.

With H(s) = H₀ + sV, it solves dU/ds = A·U from s = 0 to 1. In the eigenbasis of H(s), with x = E_n − E_m,
A_mn = V_mn·(1 − exp(−x²/δ²))/x. Gaps well above the resolution δ are dressed exactly, and those well below not at all.
"""

import numpy as np
from jaxtyping import Inexact, Int

from jaxboson.numerics import Array, dagger, dot, namespace, repeat, take
from jaxboson.trees import Number


def continued_states(
    hamiltonian: Inexact[Array, "P S S"], bare: Int[np.ndarray, " wanted"], resolution: Number, steps: int
) -> tuple[Array, Array, Array]:
    """The states, weights and shifts of `Dressed`. No label is in doubt here, so the weights are 1."""
    xp = namespace(hamiltonian, resolution)
    identity = np.eye(hamiltonian.shape[1])
    hamiltonian = hamiltonian + xp.zeros((1, 1, 1))
    energies = hamiltonian.diagonal(0, 1, 2).real
    coupling = hamiltonian * (1 - identity)
    uncoupled = (energies - energies[:, :1])[..., None] * identity
    if xp is not np:  # A is smooth in H, but eigenvectors have no derivative until degenerate levels are parted
        uneven = np.random.default_rng(0).random(len(identity))
        uncoupled = uncoupled + np.finfo(energies.dtype).eps ** 0.5 * resolution * uneven * identity

    def generator(s: Array) -> Array:
        levels, vectors = xp.linalg.eigh(uncoupled + s * coupling)
        x = (levels[:, None] - levels[..., None]) / resolution
        nonzero = xp.where(x == 0, 1, x)
        filtered = xp.where(x == 0, x, -xp.expm1(-(nonzero**2)) / nonzero) / resolution
        return dot(dot(vectors, dot(dot(dagger(vectors), coupling), vectors) * filtered), dagger(vectors))

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Magnus's exponent of fourth order, and Padé's form of its exponential, which is unitary."""
        states, start = carry
        middle = generator((k + 0.5) / steps)
        end = generator((k + 1) / steps)
        exponent = (start + 4 * middle + end) / (6 * steps) + (dot(end, start) - dot(start, end)) / (12 * steps**2)
        even = identity + dot(exponent, exponent) / 12
        return xp.linalg.solve(even - exponent / 2, dot(even + exponent / 2, states)), end

    start = identity[:, bare] + 0 * take(coupling, bare, 2), generator(0.0)
    states = repeat(step, steps, start, xp is not np)[0]
    above = dot(coupling, states) + (energies[..., None] - take(energies, bare)[:, None]) * states
    return states, np.ones((len(states), len(bare))), (states.conj() * above).sum(1).real
