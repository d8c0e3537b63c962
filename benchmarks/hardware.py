"""Circuits under flux, and slow noise."""

import dataclasses
import json

import numpy as np
import qutip

import jaxboson as jb
from benchmarks import with_qutip
from benchmarks.race import Entry, fastest, search
from benchmarks.timing import CASES, best, header, row, seconds, timed
from tests import hardware, reference


def _ours(name, **changes):
    """The times of the first two calls, the best later one, the experiment and its result."""
    experiment = jb.load(CASES / f"{name}.toml")
    experiment = dataclasses.replace(experiment, model=dataclasses.replace(experiment.model, **changes))
    first, result = timed(experiment.run)
    return (first, timed(experiment.run)[0]), best(experiment.run, patience=6), experiment, result


def _wanted(name):
    return json.loads((CASES / f"{name}.json").read_text())


def _in_qutip(network, levels, duration):
    """`prepare(method, rtol)()` gives the fidelity and the leakage of a CZ on the outer two of three circuits."""
    idle, terms = hardware.circuits(network, levels)
    times = np.linspace(0, duration, 2001)
    tabulated = [[operator, qutip.coefficient(np.array([f(t) for t in times]), tlist=times)] for operator, f in terms]
    states = hardware.dressed_basis(idle, levels, [(k, 0, l) for k, l in np.ndindex(2, 2)])[0]
    shift = np.mean([states[:, k] @ idle.full().real @ states[:, k] for k in range(4)])
    h, kets = qutip.QobjEvo([idle - shift, *tabulated]), [qutip.Qobj(s, dims=[levels, [1]]) for s in states.T]

    def prepare(method, rtol):
        solver = qutip.SESolver(h, options=with_qutip.options(method, rtol))

        def call():
            u = states.T @ np.hstack([solver.run(ket, [0, duration]).final_state.full() for ket in kets])
            turn, z = np.exp(1j * np.linspace(0, reference.TAU, 20_001)), np.diag(u) * [1, 1, 1, -1]
            process, kept = (abs(z[0] + turn * z[1]) + abs(z[2] + turn * z[3])).max() ** 2 / 16, (abs(u) ** 2).sum() / 4
            return np.array([(4 * process + kept) / 5, 1 - kept])

        return call

    return prepare


def coupler():
    """QuTiP works in the idle eigenstates, on the fewest levels of a few that meet the tolerance."""
    first, later, experiment, result = _ours("18-tunable-coupler")
    wanted, peer = np.array(list(_wanted("18-tunable-coupler").values())), Entry()
    for levels in ([4, 6, 4], [5, 7, 5], [5, 8, 5], [6, 9, 6]):
        prepare = _in_qutip(experiment.model, levels, experiment.model["z.duration"])
        if abs(prepare("vern9", 1e-8)() - wanted).max() <= experiment.tolerance:
            peer = search(
                prepare, with_qutip.INTEGRATORS, lambda found: abs(found - wanted).max(), experiment.tolerance, 1e-6
            )
            break
    error = abs([result.fidelity, result.leakage] - wanted).max()
    return (
        first,
        later,
        error,
        f"QuTiP's `sesolve` on {levels} levels: {peer}; lead {fastest(peer).seconds / later:.2f}",
    )


def noisy_cz():
    first, later, _, result = _ours("18-noisy-cz")
    quiet = _ours("18-noisy-cz", noise=())[1]
    error = abs(result.fidelity - _wanted("18-noisy-cz")["fidelity"])
    return first, later, error, f"without noise {seconds(quiet)}, so {later / quiet:.1f} times as long"


def echo():
    first, later, _, result = _ours("18-noise-echo")
    error = abs(result.values["sx(q)"] - np.array(_wanted("18-noise-echo")["values"]["sx(q)"])[:, 0]).max()
    return first, later, error, ""


JOBS = {"coupler": "18-tunable-coupler", "noisy_cz": "18-noisy-cz", "echo": "18-noise-echo"}


def main(*jobs):
    header("case", "first call", "second call", "best later call", "error", "beside")
    for job in jobs or JOBS:
        first, later, error, beside = globals()[job]()
        row(f"`{JOBS[job]}`", *map(seconds, first), seconds(later), f"{error:.0e}", beside)
    print()
