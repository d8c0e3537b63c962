"""Time and memory against the number of transmons, the largest vectors, and ten times the work."""

import dataclasses

import numpy as np

import jaxboson as jb
from benchmarks import models
from benchmarks.timing import CASES, FIGURES, best, header, isolated, row, seconds, table, timed

SIZES = {"jaxboson": (2, 4, 5, 7, 9), "QuTiP": (2, 4, 5), "dynamiqs": (2, 4, 5), "dynamiqs LowRank": (2, 4, 5, 7)}


def state_fidelity(solver, count, settings):
    """The seconds, the value and the peer's settings, which are searched for only when there are none yet."""
    network = models.chain(count)
    experiment = jb.Experiment(network, jb.Expect(models.only_q0_excited(network)))
    if solver == "jaxboson":
        value = next(iter(experiment.run().values.values()))[0].real
        return best(experiment.run), value, None
    from benchmarks import race, with_qutip
    from tests import reference

    start, index = reference.ket(network, {}), 3 ** (count - 1)
    posed = network, [start], np.array([0, 35.0]), reference.frame_of(network)
    prepare, methods = with_qutip.evolution(*posed), with_qutip.methods(network)
    if solver != "QuTiP":
        from benchmarks import with_dynamiqs

        solve, one = with_dynamiqs.solver(*posed), slice(index, index + 1)
        prepare = with_dynamiqs.jitted(lambda *settings: solve(*settings)[:, -1:, one, one])
        methods, index = with_dynamiqs.LOW_RANK[:2] if "LowRank" in solver else with_dynamiqs.WHOLE, 0
    if settings is None:
        truth = reference.propagate(network, start, [35.0])[0][(3 ** (count - 1),) * 2]
        settings = race.search(prepare, methods, lambda found: abs(found[0, -1, index, index] - truth), 1e-4)[1:3]
    call = prepare(*settings)
    return best(call), call()[0, -1, index, index].real, settings


def main():
    import matplotlib.pyplot as plt

    figure, (time_axes, memory_axes) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    header("solver", "transmons", "time", "peak memory", "fidelity")
    for solver, sizes in SIZES.items():
        settings = None if solver == "jaxboson" else isolated("scaling", "state_fidelity", solver, 3, None)[0][2]
        runs = [isolated("scaling", "state_fidelity", solver, count, settings) for count in sizes]
        time_axes.semilogy(sizes, [run[0][0] for run in runs], "o-", label=solver)
        memory_axes.plot(sizes, [run[1] for run in runs], "o-")
        for count, ((time, fidelity, _), peak) in zip(sizes, runs, strict=True):
            row(solver, count, seconds(time), f"{peak:.2f} GB", f"{fidelity:.6f}")
    print()
    time_axes.set(xlabel="transmons of three levels", ylabel="time of a second call (s)")
    memory_axes.set(xlabel="transmons of three levels", ylabel="peak memory of the process (GB)", ylim=(0, None))
    time_axes.legend()
    figure.savefig(FIGURES / "scaling.png", dpi=110)


def first_run(name):
    time, result = timed(jb.load(CASES / f"{name}.toml").run)
    return time, result.residual


def large():
    header("case", "first call", "peak memory", "residual")
    for name in ("2-nine-transmons", "2-kolkata-27"):
        (time, residual), peak = isolated("scaling", "first_run", name)
        row(name, seconds(time), f"{peak:.2f} GB", residual)
    print()


def tenfold():
    def train(pulses, length=35.0):
        """No two pulses are alike, so each is stepped."""
        listed = [jb.Pulse(f"q{k % 2}", "cosine", length, 1 / (35 + k / 99), start=k * length) for k in range(pulses)]
        return jb.Experiment(models.chain(5, lossy=False, pulses=listed), jb.Expect("n(q0)"))

    def chevron(count):
        axes = {"flux.amplitude": np.linspace(-0.49, -0.41, count), "flux.duration": np.linspace(10, 80, 32)}
        return dataclasses.replace(jb.load(CASES / "11-chevron.toml"), sweep=axes)

    def warm(experiment):
        experiment.run()
        return best(experiment.run), 1 if experiment.sweep else experiment.plan(1).steps

    pairs = {
        "pulses": (train(10), train(100)),
        "driven duration": (train(1, 350.0), train(1, 3500.0)),
        "points": (chevron(32), chevron(320)),
    }
    ratios = {name: np.divide(warm(more), warm(few)) for name, (few, more) in pairs.items()}
    rows = [[name, f"{time:.1f}", f"{steps:.1f}"] for name, (time, steps) in ratios.items()]
    table(["ten times the", "times as long", "times the steps"], rows)
