"""Random chains of qubits and couplers, with their dressed energies from SciPy in the whole product basis."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxboson as jb

LEVELS = 5


def chain(rng, count):
    centres = [6.4 if k % 2 else 5.0 - 0.13 * k / 2 for k in range(count)]
    modes = [
        jb.Mode(f"m{k}", f + rng.uniform(-0.02, 0.02) + 0.06 * k * (k % 2), rng.uniform(-0.24, -0.2), levels=LEVELS)
        for k, f in enumerate(centres)
    ]
    links = [(k, k + 1, rng.uniform(0.05, 0.1)) for k in range(count - 1)]
    links += [(k, k + 2, rng.uniform(0.003, 0.008)) for k in range(0, count - 2, 2)]
    return jb.Network(modes, [jb.Coupling((f"m{i}", f"m{j}"), g, counter_rotating=True) for i, j, g in links])


def energies(network, wanted):
    """Of the eigenstates that overlap most with these bare ones."""
    names = list(network.levels)
    ladder = scipy.sparse.diags_array(np.sqrt(np.arange(1, LEVELS)), offsets=1)

    def lowering(name):
        factors = [ladder if other == name else scipy.sparse.eye_array(LEVELS) for other in names]
        return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kron, factors))

    a = {name: lowering(name) for name in names}
    hamiltonian = 0 * a[names[0]]
    for mode in network.modes:
        own = a[mode.name]
        hamiltonian += mode.frequency * own.T @ own + mode.anharmonicity / 2 * own.T @ own.T @ own @ own
    for coupling in network.couplings:
        one, other = (a[name] + a[name].T for name in coupling.modes)
        hamiltonian += coupling.strength * one @ other
    lowest = 1 + len(names) + len(names) * (len(names) + 1) // 2
    values, vectors = scipy.sparse.linalg.eigsh(hamiltonian, lowest + 5, which="SA", ncv=4 * lowest, tol=1e-12)
    bare = np.ravel_multi_index(np.array(wanted).T, [LEVELS] * len(names))
    return values[abs(vectors[bare]).argmax(1)]


def error(seed):
    """Of the ZZ of two qubits in a chain of six modes, in GHz."""
    network = chain(np.random.default_rng(seed), 6)
    wanted = energies(network, [(i, 0, j, 0, 0, 0) for i, j in np.ndindex(2, 2)])
    return abs(jb.static_zz(network, "m0", "m2") - wanted @ [1, -1, -1, 1])
