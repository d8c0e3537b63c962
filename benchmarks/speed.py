"""A second `Experiment.run()` with a new amplitude, beside both peers at the same accuracy."""

import dataclasses
import itertools
import json

import numpy as np
import qutip

import jaxboson as jb
from benchmarks import peers
from benchmarks.timing import CASES, best, seconds, table, timed
from tests import reference


def ours(experiment):
    """The seconds and the result."""
    nudges, first = itertools.count(1), experiment.model.pulses[0]

    def run():
        nudged = dataclasses.replace(first, amplitude=first.amplitude * (1 + 1e-9 * next(nudges)))
        model = dataclasses.replace(experiment.model, pulses=[nudged, *experiment.model.pulses[1:]])
        return dataclasses.replace(experiment, model=model).run()

    result = run()
    return best(run), result


def case(name):
    return jb.load(CASES / f"{name}.toml"), json.loads((CASES / f"{name}.json").read_text())


def both(network, starts, duration, error, tolerance, settings=(None, None)):
    """QuTiP's and dynamiqs's best. `settings` are earlier finds on the same system, to spare the search."""
    forms = [m for m in peers.QUTIP_METHODS if reference.jumps(network) or not m[1]]
    prepared = (
        peers.qutip_evolution(network, starts, duration),
        peers.jitted(peers.dynamiqs_solver(network, starts, duration)),
    )
    return [
        peers.search(prepare, [known[1]] if known else methods, error, tolerance, known and known[2])
        for prepare, methods, known in zip(prepared, (forms, peers.DYNAMIQS_METHODS), settings, strict=True)
    ]


def expectation(name):
    experiment, wanted = case(name)
    network, truth = experiment.model, np.array(list(wanted["values"].values()))[:, 0] @ [1, 1j]
    start = reference.ket(network, dict(experiment.task.state.fixed))
    start = start.proj() if reference.jumps(network) else start
    turn = np.exp(-1j * reference.TAU * reference.frame_of(network) * 35 * reference.number(network).diag())[:, None]
    operators = [jb.to_qutip(label, network.levels) for label in wanted["values"]]

    def error(final):
        state = qutip.Qobj(turn * final[0] * (1 if start.isket else turn.conj().T), dims=start.dims)
        return np.abs(np.array(qutip.expect(operators, state)) - truth).max()

    time, result = ours(experiment)
    miss = np.abs(np.ravel(list(result.values.values())) - truth).max()
    return time, miss, *both(network, [start], 35.0, error, experiment.tolerance)


def paper():
    """QuTiP solves the adjoint equation. dynamiqs has none, and solves a master equation of the same size."""
    experiment, wanted = case("1-paper-3")
    network, truth = experiment.model, np.array(wanted["values"]) @ [1, 1j]
    duration, operator = network.pulses[0].duration, jb.to_qutip(experiment.task.observable, network.levels)
    block = np.flatnonzero((np.array(list(np.ndindex(6, 6, 6))) < 3).all(1))
    adjoint = qutip.MESolver(qutip.liouvillian(peers.qutip_hamiltonian(network)(0), reference.jumps(network)).dag())

    def prepare(method, rtol):
        adjoint.options = peers.qutip_options(method, rtol)
        return lambda: adjoint.run(operator, [0, duration]).final_state.full()[np.ix_(block, block)]

    def relative(found, exact=truth):
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    start = qutip.Qobj(np.isin(np.arange(216), block) / 27**0.5, dims=[[6] * 3, [1]]).proj()
    forward = peers.qutip_evolution(network, [start], duration)(("vern9", True), 1e-9)()
    solve = peers.jitted(peers.dynamiqs_solver(network, [start], duration))
    time, result = ours(experiment)
    return (
        time,
        relative(result.values),
        peers.search(prepare, ["adams", "vern7", "tsit5"], relative, 1e-4),
        peers.search(solve, peers.DYNAMIQS_METHODS, lambda found: relative(found, forward), 1e-4),
    )


def open_gate(settings):
    experiment, wanted = case("6-open-gate")
    starts, weights = peers.gate_problem(experiment.model, experiment.task.qubits, experiment.task.target, 35.0)

    def error(finals):
        return abs((weights * finals).sum().real - wanted["fidelity"])

    time, result = ours(experiment)
    found = both(experiment.model, starts, 35.0, error, experiment.tolerance, settings)
    return time, abs(result.fidelity - wanted["fidelity"]), *found


def row(name, time, miss, *others):
    cells = [f"{seconds(s)} ({m if isinstance(m, str) else m[0]}, {r:.0e}, {e:.0e})" for s, m, r, e in others]
    return [name, f"{seconds(time)} ({miss:.0e})", *cells, f"{min(other[0] for other in others) / time:.1f}"]


HEADER = ["case", "jaxboson (error)", "QuTiP (settings, error)", "dynamiqs (settings, error)", "lead"]


def main():
    rows = [row("6-closed-seven", *expectation("6-closed-seven")), row("1-paper-3", *paper())]
    table(HEADER, rows)
    five = expectation("6-full-five")
    table(HEADER, [row("6-full-five", *five), row("6-open-gate", *open_gate(five[2:]))])


def small():
    """Where a peer wins: one transmon, run once."""
    network = jb.Network([jb.Mode("q0", 5.0, -0.3, levels=4, t1=1e5)], [], [jb.Pulse("q0", "cosine", 35, 0.0286)])
    experiment, start = jb.Experiment(network, jb.Expect("n(q0)")), reference.ket(network, {}).proj()
    truth = reference.expect(network, {}, [reference.number(network)], [35.0])[0, 0]
    cold = timed(experiment.run)[0]
    time, result = ours(experiment)
    found = both(network, [start], 35.0, lambda final: abs(np.diag(final[0]) @ np.arange(4) - truth), 1e-4)
    table(HEADER, [row("one transmon", time, abs(result.values["n(q0)"][0] - truth), *found)])
    print(f"Its first call, which compiles, took {seconds(cold)}.\n")
