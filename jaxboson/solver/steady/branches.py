"""The steady state of a bright resonator beside far-detuned qubits, by GMRES and sparse factors on the host.

Among the undriven eigenstates the resonator has one ladder, or branch, for each state of the qubits. The drive and the
loss act strongly only along a branch. So the equation within each is factorised, and GMRES corrects the little between.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Int

from jaxboson.solver.equations.channels import Channels
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.host.factors import factorise, sparse_matrix
from jaxboson.solver.steady.constant import lasting_drives
from jaxboson.solver.steady.iterative import ROUGH

_STRONG = 0.2
"""An element joins two states into a branch if it is at least this share of their detuning."""
_SHIFT = 1e-7
"""Of the typical rate. A branch that nothing leaves would otherwise be singular."""
_ROUNDS = (1e-7, 1e-6)
"""The accuracy of each solve for what the earlier ones left. A single one would end at the rounding of the shift."""
_MOST_ITERATIONS = 80


class MasterEquation(NamedTuple):
    """𝓛ρ = Kρ + ρK† + Σ LρL†"""

    k: scipy.sparse.csr_array
    jumps: list[scipy.sparse.csr_array]

    @classmethod
    def of(cls, damped: Equation, channels: Channels, point: int) -> "MasterEquation":
        generator = damped.generator
        k = sparse_matrix(generator, point, generator.diagonal, lasting_drives(damped)).tocsr()
        size = k.shape[0]
        source, weight = channels.stacked()
        rates = channels.rates[point % len(channels.rates)]
        entries = weight[point % len(weight)] * np.sqrt(rates + 0j).repeat(size)
        slot, row = np.nonzero((source >= 0) & (entries != 0))
        every = scipy.sparse.csr_array((entries[slot, row], (row, source[slot, row])), (len(rates) * size, size))
        return cls(k, [every[channel * size : (channel + 1) * size] for channel in np.flatnonzero(rates)])

    def in_basis(self, vectors: scipy.sparse.csr_array) -> "MasterEquation":
        k, *jumps = (vectors.conj().T @ matrix @ vectors for matrix in (self.k, *self.jumps))
        return MasterEquation(k.tocsr(), [jump.tocsr() for jump in jumps])

    def within(self, states: np.ndarray) -> "MasterEquation":
        k, *jumps = (matrix[states][:, states] for matrix in (self.k, *self.jumps))
        return MasterEquation(k, jumps)

    def matrix(self) -> scipy.sparse.csr_array:
        """On the entries of ρ, row by row."""
        identity = scipy.sparse.eye_array(self.k.shape[0])
        pairs = [(self.k, identity), (identity, self.k), *((jump, jump) for jump in self.jumps)]
        return sum(scipy.sparse.kron(left, right.conj(), "csr") for left, right in pairs)


class Branches:
    def __init__(self, equation: MasterEquation, excitations: Int[np.ndarray, " D"]) -> None:
        from scipy.sparse.csgraph import connected_components  # slow to import

        self.equation = equation
        self.excitations = excitations
        self.vectors = _eigenstates(equation.k, excitations)
        self.dressed = equation.in_basis(self.vectors)
        energies = self.dressed.k.diagonal().imag
        elements = (abs(self.dressed.k) + sum(abs(jump) ** 2 for jump in self.dressed.jumps)).tocoo()
        elements.data = 1.0 * (elements.data > _STRONG * abs(energies[elements.row] - energies[elements.col]))
        elements.eliminate_zeros()
        count, branch = connected_components(elements, directed=False)
        self.members = [np.flatnonzero(branch == k) for k in range(count)]

    @property
    def longest(self) -> int:
        return max(map(len, self.members))

    @property
    def operations(self) -> float:
        return sum(factorising(self.excitations[states]) for states in self.members)

    def steady(self, w: Float[np.ndarray, "D D"], other: np.ndarray, rate: float) -> tuple[np.ndarray, float] | None:
        """As in `stationary.py`, ρ and how far from the true one it may be. None if GMRES does not converge."""
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        liouvillian = self.equation.matrix()
        undo = functools.partial(self._undo, self._factors(rate))

        def apply(rho: np.ndarray) -> np.ndarray:
            return liouvillian @ rho + rate * w.ravel() * rho[:: len(w) + 1].sum()

        preconditioned = LinearOperator(liouvillian.shape, lambda z: apply(undo(z)), dtype=complex)

        def solve(right: np.ndarray, rounds: tuple[float, ...]) -> tuple[np.ndarray, float]:
            found = np.zeros(len(right), complex)
            for accuracy in rounds:
                z, _ = gmres(preconditioned, right - apply(found), rtol=accuracy, restart=_MOST_ITERATIONS, maxiter=1)
                found += undo(z)
            return found.reshape(w.shape), float(np.linalg.norm(right - apply(found)) / np.linalg.norm(right))

        change, rough_residual = solve(rate * (other - w).ravel(), (ROUGH,))
        if not rough_residual < 2 * ROUGH:
            return None
        rho, residual = solve(rate * w.ravel(), _ROUNDS)
        condition = 1 + abs(change).sum(1).max()
        return (rho, residual * condition) if residual < _ROUNDS[0] / 100 else None

    def _factors(self, rate: float) -> list:
        blocks = (self.dressed.within(states).matrix() for states in self.members)
        return [factorise(block - _SHIFT * rate * scipy.sparse.eye_array(block.shape[0])) for block in blocks]

    def _undo(self, factors: list, entries: Complex[np.ndarray, " entries"]) -> Complex[np.ndarray, " entries"]:
        """Nearly undoes 𝓛. A coherence between two branches turns so fast that it decays alone."""
        vectors = self.vectors
        rho = vectors.conj().T @ entries.reshape(vectors.shape) @ vectors
        diagonal = self.dressed.k.diagonal()
        with np.errstate(all="ignore"):  # a population that never decays is written over
            found = rho / (diagonal[:, None] + diagonal.conj())
        for states, own in zip(self.members, factors, strict=True):
            block = np.ix_(states, states)
            found[block] = own.solve(rho[block].ravel()).reshape(len(states), -1)
        return (vectors @ found @ vectors.conj().T).ravel()


def factorising(excitations: Int[np.ndarray, " states"]) -> float:
    """The operations of a direct solve on these states, whose blocks are those of the continued fraction."""
    sectors = np.bincount(excitations).astype(float)
    blocks = np.correlate(sectors, sectors, "full")[len(sectors) - 1 :]
    return float((blocks**3).sum())


def _eigenstates(k: scipy.sparse.csr_array, excitations: Int[np.ndarray, " D"]) -> scipy.sparse.csr_array:
    """Of the part of H that keeps the number of excitations. Each has the place of a state with as many."""
    hamiltonian = (0.5j * (k - k.conj().T)).toarray()
    vectors = np.zeros_like(hamiltonian)
    for count in np.unique(excitations):
        sector = np.ix_(excitations == count, excitations == count)
        vectors[sector] = np.linalg.eigh(hamiltonian[sector])[1]
    return scipy.sparse.csr_array(vectors)
