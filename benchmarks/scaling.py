"""Time and memory against the number of transmons, the largest jobs, and start-up."""

import dataclasses
import subprocess
import sys

import numpy as np

import jaxboson as jb
from benchmarks import models
from benchmarks.timing import CASES, FIGURES, best, isolated, seconds, table, timed

SIZES = {"jaxboson": (2, 4, 5, 7, 9), "QuTiP": (2, 4, 5), "dynamiqs": (2, 4, 5)}


def fidelity(network):
    return jb.Experiment(network, jb.Expect(models.only_q0_excited(network)))


def state_fidelity(solver, count, settings):
    """The seconds, the value and the peer's settings, which are searched for only when there are none yet."""
    network = models.chain(count)
    if solver == "jaxboson":
        value = next(iter(fidelity(network).run().values.values()))[0].real
        return best(fidelity(network).run), value, None
    from benchmarks import peers
    from tests import reference

    start, index = [reference.ket(network, {}).proj()], 3 ** (count - 1)
    if solver == "QuTiP":
        prepare, methods = peers.qutip_evolution(network, start, 35.0), peers.QUTIP_METHODS
    else:
        prepare, methods = peers.jitted(peers.dynamiqs_solver(network, start, 35.0)), ["Tsit5"]
    if settings is None:
        truth = reference.propagate(network, start[0], [35.0])[0][index, index]
        settings = peers.search(prepare, methods, lambda final: abs(final[0, index, index] - truth), 1e-4)[1:3]
    call = prepare(*settings)
    time, final = timed(call)
    return min(time, best(call)) if time < 3 else time, final[0, index, index].real, settings


def main():
    import matplotlib.pyplot as plt

    figure, (time_axes, memory_axes) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    rows = []
    for solver, sizes in SIZES.items():
        settings = None if solver == "jaxboson" else isolated("scaling", "state_fidelity", solver, 3, None)[0][2]
        runs = [isolated("scaling", "state_fidelity", solver, count, settings) for count in sizes]
        time_axes.semilogy(sizes, [run[0][0] for run in runs], "o-", label=solver)
        memory_axes.plot(sizes, [run[1] for run in runs], "o-")
        rows += [
            [solver, n, seconds(t), f"{peak:.2f} GB", f"{f:.6f}"]
            for n, ((t, f, _), peak) in zip(sizes, runs, strict=True)
        ]
    table(["solver", "transmons", "time", "peak memory", "fidelity"], rows)
    time_axes.set(xlabel="transmons of three levels", ylabel="time of a second call (s)")
    memory_axes.set(xlabel="transmons of three levels", ylabel="peak memory of the process (GB)", ylim=(0, None))
    time_axes.legend()
    figure.savefig(FIGURES / "scaling.png", dpi=110)


def first_run(name):
    if name == "kolkata":
        network = jb.load(CASES / "2-kolkata-27.toml").model
        excited = "*".join(f"proj({mode}, {int(mode == 'q12')})" for mode in network.levels)
        experiment = jb.Experiment(network, jb.Expect(excited), max_excitations=4)
    else:
        experiment = jb.load(CASES / f"{name}.toml")
    time, result = timed(experiment.run)
    return time, result.residual, result.error, next(iter(result.values.values()))[0].real


def large():
    rows = []
    for name in ("2-nine-transmons", "kolkata"):
        (time, residual, error, value), peak = isolated("scaling", "first_run", name)
        rows.append(
            [
                name,
                seconds(time),
                f"{peak:.2f} GB",
                residual,
                ", ".join(f"{e:.0e}" for e in error.values()),
                f"{value:.6f}",
            ]
        )
    table(
        [
            "job",
            "time with compiling",
            "peak memory",
            "residual",
            "step, residual, truncation",
            "first value",
        ],
        rows,
    )


def train(modes, pulses, length=35.0, every=35.0):
    listed = [jb.Pulse(f"q{k % 2}", "cosine", length, 1 / 35, start=k * every) for k in range(pulses)]
    network = models.chain(modes, lossy=False, pulses=listed)
    return jb.Experiment(network, jb.Expect("n(q0)"), max_excitations=2 if modes > 5 else None)


def startup():
    def command(*words):
        return best(lambda: subprocess.run([sys.executable, *words], capture_output=True, check=True))

    rows = [
        ["`jaxboson --help`", command("-m", "jaxboson", "--help")],
        ["`import jax` alone", command("-c", "import jax")],
        ["`jaxboson run` on 1-paper-2", command("-m", "jaxboson", "run", str(CASES / "1-paper-2.toml"))],
    ]
    for modes, pulses in ((2, 1), (27, 1), (2, 100)):
        run = train(modes, pulses).run
        rows.append([f"compiling {modes} modes and {pulses} pulses", timed(run)[0] - timed(run)[0]])
    table(["start-up", "time"], [[name, seconds(time)] for name, time in rows])

    def warm(experiment):
        experiment.run()
        return best(experiment.run)

    def vectors(count):
        rho = np.diag(np.arange(243) < count) / count
        return dataclasses.replace(train(5, 1), task=jb.Expect("n(q0)", state=rho))

    pairs = {
        "duration": (train(5, 1, 350.0), train(5, 1, 3500.0)),
        "pulses, one after another": (train(5, 10), train(5, 100)),
        "vectors": (vectors(16), vectors(160)),
    }
    table(
        ["ten times the", "takes this many times as long"],
        [[k, f"{warm(b) / warm(a):.1f}"] for k, (a, b) in pairs.items()],
    )
