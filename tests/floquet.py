"""Driven transmons, with their Floquet states from QuTiP in the charge basis."""

import numpy as np
import qutip

import jaxboson as jb

TAU = 2 * np.pi
OPTIONS = {"method": "vern9", "atol": 1e-12, "rtol": 1e-12, "nsteps": 10**6}
PAIRS = 15


def charge_and_cosine(ng):
    return np.diag(np.arange(-PAIRS, PAIRS + 1) - ng), (np.eye(2 * PAIRS + 1, k=1) + np.eye(2 * PAIRS + 1, k=-1)) / 2


def transmon(ej, ec, ng, levels):
    """Its energies, and its charge over the element 01."""
    charge, cosine = charge_and_cosine(ng)
    energies, states = np.linalg.eigh(4 * ec * charge**2 - ej * cosine)
    charge = (states.T @ charge @ states)[:levels, :levels]
    return energies[:levels] - energies[0], charge / abs(charge[0, 1])


def driven(energies, charge, amplitude, carrier):
    idle, drive = qutip.qdiags(TAU * energies), qutip.Qobj(TAU * amplitude * charge)
    return qutip.QobjEvo([idle, [drive, lambda t: np.cos(TAU * carrier * t)]])


def wrapped(energies, carrier):
    return (energies + carrier / 2) % carrier - carrier / 2


def draw(seed):
    """A readout's tone on a transmon, which may pass some crossings."""
    rng = np.random.default_rng(seed)
    ec = rng.uniform(0.18, 0.3)
    mode = jb.Mode("q", ej=ec * rng.uniform(45, 100), ec=ec, ng=rng.uniform(0, 0.5))
    carrier = mode.frequency + rng.uniform(0.8, 2.5)
    tone = jb.Pulse("q", "square", amplitude=rng.uniform(0.3, 1.9), carrier=carrier, counter_rotating=True, name="x")
    task = jb.Floquet([{}, {"q": 1}], observables="n(q)")
    return jb.Experiment(jb.Network([mode], pulses=[tone]), task, tolerance=10 ** rng.uniform(-7, -4))


def error(experiment, result, levels=28):
    """From the Floquet state whose quasienergy is nearest, in the shift or in the mean level."""
    mode, tone = experiment.model["q"], experiment.model["x"]
    energies, charge = transmon(mode.ej, mode.ec, mode.ng, levels)
    times = np.arange(48) / 48 / tone.carrier
    hamiltonian = driven(energies, charge, tone.amplitude, tone.carrier)
    basis = qutip.FloquetBasis(hamiltonian, 1 / tone.carrier, options=OPTIONS, precompute=times)
    errors = []
    for k, (shift, level) in enumerate(zip(result.shifts[:, -1], result.values["n(q)"][:, -1], strict=True)):
        apart = abs(wrapped(basis.e_quasi / TAU - energies[k] - shift, tone.carrier))
        mean = np.mean([qutip.expect(qutip.num(levels), basis.mode(t)[apart.argmin()]) for t in times])
        errors += [apart.min(), abs(mean - level)]
    return max(errors)
