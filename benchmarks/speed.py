"""Each job's second `run()`, with an edit, beside the peers' best at the same accuracy."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import qutip

import jaxboson as jb
from benchmarks import models, with_dynamiqs, with_qutip
from benchmarks.posed import Posed, answer, case, pose
from benchmarks.race import fastest, once, search
from benchmarks.timing import best, header, isolated, row, seconds, timed
from tests import reference


def first_call(name):
    return timed(case(name)[0].run)[0]


def ours(experiment):
    """The seconds and the result."""
    nudges, first = itertools.count(1), experiment.model.modes[0]

    def run():
        return experiment.replace({f"{first.name}.frequency": first.frequency + 1e-13 * next(nudges)}).run()

    time, result = timed(run)
    return best(run) if time < 10 else timed(run)[0], result


def report(name, time, miss, *peers, cold=True):
    first = seconds(isolated("speed", "first_call", name)[0]) if cold else ""
    lead = fastest(*filter(None, peers)).seconds / time
    row(name, first, f"{seconds(time)} ({miss:.0e})", *(peer or "" for peer in peers), f"{lead:.3g}")


def race(name, experiment, truth, levels=None, qutip=with_qutip.evolution, dynamiqs=with_dynamiqs.WHOLE, cold=True):
    time, result = ours(experiment)
    posed = pose(experiment, result, levels)

    def error(states):
        return np.abs(posed.read(states) - truth).max()

    first = search(qutip(*posed), with_qutip.methods(posed.network), error, experiment.tolerance)
    second = dynamiqs and search(
        with_dynamiqs.jitted(with_dynamiqs.solver(*posed)), dynamiqs, error, experiment.tolerance
    )
    report(name, time, np.abs(answer(result) - truth).max(), first, second, cold=cold)


def open_gate():
    """The fidelity, and the channel. QuTiP's whole matrices are far slower here, so they get one try."""
    experiment, fidelity = case("6-open-gate")
    channel = dataclasses.replace(experiment, task=dataclasses.replace(experiment.task, channel=True))
    runs = [ours(experiment), ours(channel)]
    plain, whole = pose(experiment, runs[0][1]), pose(channel, runs[1][1])
    prepare, low_rank = with_qutip.evolution(*plain), with_dynamiqs.jitted(with_dynamiqs.solver(*plain))
    transfer, loose = whole.read(prepare("vern7 on matrices", 1e-7)()), ("vern7 on matrices", 1e-4)
    spent, images = timed(prepare(*loose))
    for name, posed, truth, (time, result) in zip(
        ("6-open-gate", "its channel"), (plain, whole), (fidelity, transfer), runs, strict=True
    ):

        def error(states, posed=posed, truth=truth):
            return np.abs(posed.read(states) - truth).max()

        first = once(lambda: images, error, *loose)._replace(seconds=spent)
        second = search(low_rank, with_dynamiqs.LOW_RANK, error, experiment.tolerance)
        report(name, time, np.abs(answer(result) - truth).max(), first, second, cold=posed is plain)


def paper():
    """QuTiP solves the adjoint equation. dynamiqs has none, and solves a master equation of the same size."""
    experiment, truth = case("1-paper-3")
    network, (time, result) = experiment.model, ours(experiment)
    times, frame = np.array([0, network.pulses[0].duration]), reference.frame_of(network)
    block = np.flatnonzero((np.array(list(np.ndindex(6, 6, 6))) < 3).all(1))
    generator = qutip.liouvillian(with_qutip.hamiltonian(network, frame)(0), reference.jumps(network))
    adjoint, operator = qutip.MESolver(generator.dag()), jb.to_qutip(experiment.task.observable, network)

    def prepare(method, rtol):
        adjoint.options = with_qutip.options(method, rtol)
        return lambda: adjoint.run(operator, times).final_state.full()[np.ix_(block, block)]

    def relative(found, exact=truth):
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    start = qutip.Qobj(np.isin(np.arange(216), block) / 27**0.5, dims=[[6] * 3, [1]])
    forward = qutip.mesolve(generator, start, times, options=with_qutip.options("vern9", 1e-9)).final_state.full()
    solve = with_dynamiqs.jitted(with_dynamiqs.solver(*Posed(network, [start], times, frame, None)))
    first = search(prepare, with_qutip.INTEGRATORS, relative, 1e-4)
    second = search(solve, with_dynamiqs.WHOLE, lambda found: relative(found[0, -1], forward), 1e-4)
    report("1-paper-3", time, relative(result.values), first, second)


def chevron():
    """A QuTiP loop, and a dynamiqs batch. Their settings are searched for on every 13th point."""
    experiment, truth = case("11-chevron")
    network, (time, result) = experiment.model, ours(experiment)
    points, start = np.array(list(itertools.product(*result.axes.values()))), reference.ket(network, {"q0": 1, "q1": 1})
    flux = reference.TAU * reference.lowering(network, "q0").dag() * reference.lowering(network, "q0")
    idle, jumps = reference.idle(network, reference.frame_of(network)), reference.jumps(network)

    def flattop(t, duration, xp):
        return xp.sin(np.pi / 8 * xp.clip(xp.minimum(t, duration - t), 0, 4)) ** 2

    def loop(points):
        fixed, moved = qutip.liouvillian(idle, jumps), qutip.liouvillian(flux)

        def one(amplitude, duration, options):
            times = np.linspace(0, duration, 801)
            shape = qutip.coefficient(amplitude * flattop(times, duration, np), tlist=times)
            solver = qutip.MESolver(qutip.QobjEvo([fixed, [moved, shape]]), options=options)
            return qutip.expect(start.proj(), solver.run(start, [0, duration]).final_state)

        return lambda *settings: lambda: np.array([one(*p, with_qutip.options(*settings)) for p in points])

    def batch(points):
        fixed, moved, *lost = map(with_dynamiqs.operator, (idle, flux, *jumps))

        def solve(points, method, rtol):
            def one(point):  # on its own clock, so a short pulse does not wait for a long one
                terms = fixed + with_dynamiqs.dq.modulated(lambda t: point[0] * flattop(t, point[1], jnp), moved)
                times = jnp.array([0, point[1]])
                return (
                    with_dynamiqs.states(terms, lost, start.full(), times, method, rtol)[-1] * start.proj().full()
                ).sum()

            return jax.vmap(one)(points)

        return with_dynamiqs.jitted(solve, points)

    peers = []
    for solver, methods in ((loop, with_qutip.INTEGRATORS), (batch, with_dynamiqs.WHOLE)):
        some = search(solver(points[::13]), methods, lambda found: np.abs(found - truth.ravel()[::13]).max(), 1e-4)
        peers.append(search(solver(points), [some.method], lambda f: np.abs(f - truth.ravel()).max(), 1e-4, some.rtol))
    report("11-chevron", time, np.abs(answer(result) - truth).max(), *peers)


def steady():
    experiment, truth = case("11-steady-spectroscopy")
    network, (time, result) = experiment.model, ours(experiment)
    a, jumps = reference.lowering(network, "q0"), reference.jumps(network)
    fixed = qutip.liouvillian(reference.idle(network, 0) + np.pi * network.pulses[0].amplitude * (a + a.dag()), jumps)
    moved, entries = qutip.liouvillian(-reference.TAU * a.dag() * a), []
    for layout in ("csr", "dense"):

        def call(fixed=fixed.to(layout), moved=moved.to(layout)):  # noqa: B008
            found = [qutip.steadystate(fixed + carrier * moved) for carrier in result.axes["tone.carrier"]]
            return np.array(qutip.expect([a.dag() * a, a], found))

        entry = once(call, lambda found: np.abs(found - truth).max(), f"steadystate, {layout}")
        entries.append(entry._replace(seconds=best(call)))
    report("11-steady-spectroscopy", time, np.abs(answer(result) - truth).max(), fastest(*entries), None)


def steady_readout():
    """QuTiP's sparse direct solve gets the fewest levels of a few that meet the tolerance. The most give the truth."""
    experiment = models.steady_readout()
    (tone,) = experiment.model.pulses
    time, result = ours(experiment)

    def prepare(levels):
        modes = [dataclasses.replace(m, levels=count) for m, count in zip(experiment.model.modes, levels, strict=True)]
        network = dataclasses.replace(experiment.model, modes=modes)
        q, r = (reference.lowering(network, name) for name in "qr")
        hamiltonian = reference.idle(network, tone.carrier) + np.pi * tone.amplitude * (r + r.dag())
        generator = qutip.liouvillian(hamiltonian, reference.jumps(network))
        return lambda: np.array(qutip.expect([r.dag() * r, r, q.dag() * q], qutip.steadystate(generator)))

    def error(values):
        return np.abs(values - truth).max()

    truth = prepare((5, 44))()
    tried = ((3, 32), (3, 36), (3, 40), (4, 32), (4, 36), (4, 40))
    entries = (once(prepare(levels), error, f"steadystate on {levels} levels") for levels in tried)
    peer = next(entry for entry in entries if entry.error <= experiment.tolerance)
    report("a steady readout", time, error(list(result.values.values())), peer, None, cold=False)


def one_transmon():
    experiment = models.one_transmon()
    truth = reference.expect(experiment.model, {}, [reference.number(experiment.model)], [35.0])
    race("one lossy transmon", experiment, truth, cold=False)


def sampled():
    """Both draw histories. mcsolve also takes the one with no jump exactly, and stops as soon as its seed is lucky."""
    experiment = models.sampled_chain()
    network = experiment.model
    time, result = ours(experiment)
    posed, number = pose(experiment, result), jb.to_qutip("n(q0)", network)
    truth = posed.read(with_qutip.evolution(*posed)("vern7 on matrices", 1e-8)())
    solver = qutip.MCSolver(with_qutip.hamiltonian(network, posed.frame), reference.jumps(network))

    def prepare(method, rtol):
        solver.options = {
            "method": "vern7",
            "rtol": rtol,
            "atol": rtol / 100,
            "improved_sampling": True,
            "progress_bar": "",
        }
        return lambda: solver.run(posed.starts[0], posed.times, int(method.split()[1]), e_ops=number, seeds=0).expect[0]

    counts = [f"mcsolve {count}" for count in (4, 16, 64, 256)]
    first = search(prepare, counts, lambda found: np.abs(found[-1] - truth).max(), 3e-5, 1e-6)
    report("five transmons, `sampled`", time, np.abs(answer(result) - truth).max(), first, None, cold=False)


JOBS = {
    "open-gate": open_gate,
    "paper-3": paper,
    "chevron": chevron,
    "full-five": lambda: race("6-full-five", *case("6-full-five"), dynamiqs=["Tsit5", *with_dynamiqs.LOW_RANK[1:]]),
    "closed-seven": lambda: race("6-closed-seven", *case("6-closed-seven")),
    "pulse-train": lambda: race("11-pulse-train", *case("11-pulse-train"), dynamiqs=None),
    "readout": lambda: race("11-readout", *case("11-readout"), levels={"q": 5, "r": 18}, dynamiqs=None),
    "long-ramsey": lambda: race("11-long-ramsey", *case("11-long-ramsey"), qutip=with_qutip.exponential, dynamiqs=None),
    "purcell": lambda: race("11-purcell", *case("11-purcell"), qutip=with_qutip.exponential, dynamiqs=None),
    "steady": steady,
    "steady-readout": steady_readout,
    "one": one_transmon,
    "sampled": sampled,
}


def main(*jobs):
    header("case", "our first call", "our second (error)", "QuTiP (settings; error)", "dynamiqs", "our lead")
    for job in jobs or JOBS:
        JOBS[job]()
    print()
