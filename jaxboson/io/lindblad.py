"""A Liouvillian, split into its Hamiltonian and its jumps."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxboson.errors import NotLindblad

_MOST_ENTRIES = 6000
_ROUNDING = 1e-13


class Lindblad(NamedTuple):
    """𝓛ρ = −i(Hρ − ρH†) + Σ rate·(LρL† − ½{L†L, ρ}), if 𝓛 keeps ρ Hermitian. It keeps the trace if H is Hermitian.

    One term of a Liouvillian may do neither, and may have complex rates, although the sum of all terms does not.
    """

    hamiltonian: scipy.sparse.csr_array
    jumps: list[tuple[complex, scipy.sparse.csr_array]]


def choi(superoperator: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """C, where 𝓛ρ = Σ C[ik, jl]·|i⟩⟨k|ρ|l⟩⟨j|, for a 𝓛 that acts on stacked columns."""
    entries = scipy.sparse.coo_array(superoperator)
    size = round(superoperator.shape[0] ** 0.5)
    j, i = np.divmod(entries.row, size)
    l, k = np.divmod(entries.col, size)
    return scipy.sparse.csr_array((entries.data, (i * size + k, j * size + l)), shape=entries.shape)


def split(superoperator: scipy.sparse.sparray, key: str) -> Lindblad:
    """The jumps are the eigenvectors of C between the traceless operators, which is Kossakowski's matrix."""
    whole = choi(superoperator)
    size = round(superoperator.shape[0] ** 0.5)
    used = np.union1d(np.concatenate(whole.nonzero()), np.arange(size) * (size + 1))
    if len(used) > _MOST_ENTRIES:
        raise NotLindblad(f"{key} is too large a superoperator to take apart; give H and c_ops themselves")
    matrix = whole[used][:, used].toarray()
    identity = (used % (size + 1) == 0) / size**0.5
    noise = _ROUNDING * size * abs(matrix).max(initial=0)

    def operator(entries: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, np.divmod(used, size)), shape=(size, size))

    left = matrix @ identity - identity * (identity @ matrix @ identity) / 2
    right = identity @ matrix - identity * (identity @ matrix @ identity) / 2
    kossakowski = matrix - np.outer(left, identity) - np.outer(identity, right)
    jumps = []
    for unit in (1, 1j):
        rates, vectors = np.linalg.eigh((kossakowski / unit + (kossakowski / unit).conj().T) / 2)
        kept = np.flatnonzero(abs(rates) > noise)
        jumps += [(unit * rates[k], _cleaned(operator(vectors[:, k]), 1e-14)) for k in kept]
    drift = operator(left / size**0.5) + sum(rate * (jump.conj().T @ jump) for rate, jump in jumps) / 2
    return Lindblad(_cleaned(1j * drift, noise), jumps)


def _cleaned(matrix: scipy.sparse.csr_array, noise: float) -> scipy.sparse.csr_array:
    """Without what rounding has left, each entry of which would cost a term."""
    real, imaginary = (part * (abs(part) > noise) for part in (matrix.data.real, matrix.data.imag))
    matrix.data = real + 1j * imaginary
    matrix.eliminate_zeros()
    return matrix
