"""Time and memory against the number of transmons, the largest vectors, and ten times the work."""

import dataclasses

import numpy as np

import jaxboson as jb
from benchmarks import models, race
from benchmarks.timing import CASES, FIGURES, ROOT, best, header, isolated, row, seconds, table, timed

SIZES = {"jaxboson": (2, 4, 5, 7, 9), "QuTiP": (2, 4, 5), "dynamiqs": (2, 4, 5), "dynamiqs LowRank": (2, 4, 5, 7)}


def pi_pulse(count, tolerance=1e-4):
    network = models.chain(count)
    return jb.Experiment(network, jb.Expect(models.only_q0_excited(network)), tolerance=tolerance)


def _fidelity(experiment):
    return next(iter(experiment.run().values.values()))[0].real


def _peer(solver, count):
    """Its `prepare` and its methods, and what reads the fidelity from its result."""
    from benchmarks import with_qutip
    from tests import reference

    network, index = models.chain(count), 3 ** (count - 1)
    posed = network, [reference.ket(network, {})], np.array([0, 35.0]), reference.frame_of(network)
    if solver == "QuTiP":
        return with_qutip.evolution(*posed), with_qutip.methods(network), lambda found: found[0, -1, index, index].real
    from benchmarks import with_dynamiqs

    solve = with_dynamiqs.solver(*posed)
    prepare = with_dynamiqs.jitted(lambda *settings: solve(*settings)[0, -1, index, index].real)
    return prepare, with_dynamiqs.LOW_RANK[:2] if "LowRank" in solver else with_dynamiqs.WHOLE, float


def peer_settings(solver, count):
    """No whole matrix is affordable at every size, so the truth is our own answer to a hundredth of the tolerance."""
    (prepare, methods, read), truth = _peer(solver, count), _fidelity(pi_pulse(count, 1e-6))
    return race.search(prepare, methods, lambda found: abs(read(found) - truth), 1e-4)[1:3]


def state_fidelity(solver, count, settings):
    """The seconds and the value."""
    if solver == "jaxboson":
        experiment = pi_pulse(count)
        value = _fidelity(experiment)
        return best(experiment.run), value
    prepare, _, read = _peer(solver, count)
    call = prepare(*settings)
    return best(call), read(call())


def measured(solver, count):
    """The seconds, the peak memory and the value, or NaN for a peer that misses the tolerance at any setting."""
    settings = None if solver == "jaxboson" else isolated("scaling", "peer_settings", solver, count)[0]
    if settings and settings[0] is None:
        return np.nan, np.nan, np.nan
    (time, fidelity), peak = isolated("scaling", "state_fidelity", solver, count, settings)
    return time, peak, fidelity


def main():
    import matplotlib.pyplot as plt

    figure, (time_axes, memory_axes) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    header("solver", "transmons", "time", "peak memory", "fidelity")
    for solver, sizes in SIZES.items():
        times, peaks, fidelities = zip(*(measured(solver, count) for count in sizes), strict=True)
        time_axes.semilogy(sizes, times, "o-", label=solver)
        memory_axes.plot(sizes, peaks, "o-")
        for count, time, peak, fidelity in zip(sizes, times, peaks, fidelities, strict=True):
            row(solver, count, seconds(time), f"{peak:.2f} GB", f"{fidelity:.6f}")
    print()
    time_axes.set(xlabel="transmons of three levels", ylabel="time of a second call (s)")
    memory_axes.set(xlabel="transmons of three levels", ylabel="peak memory of the process (GB)", ylim=(0, None))
    time_axes.legend()
    figure.savefig(FIGURES / "scaling.png", dpi=110)


def _two_gates(network, qubits):
    modes = [dataclasses.replace(mode, levels=3) for mode in network.modes]
    pulses = [jb.Pulse(name, "cosine", 35, 0.028571, drag=0.25) for name in qubits]
    task = jb.Gate(qubits, ["X", "X"], virtual_z=True)
    return jb.Experiment(jb.Network(modes, network.couplings, pulses), task, tolerance=1e-5)


def first_run(name):
    if name == "sherbrooke":
        experiment = _two_gates(jb.load(ROOT / "configs" / "sherbrooke.toml").model, ["q62", "q63"])
    else:
        experiment = jb.load(CASES / f"{name}.toml")
    time, result = timed(experiment.run)
    return time, result.residual


def large():
    header("case", "first call", "peak memory", "residual")
    for name in ("sherbrooke", "2-nine-transmons", "2-kolkata-27", "17-bright-readout"):
        (time, residual), peak = isolated("scaling", "first_run", name)
        row(name, seconds(time), f"{peak:.2f} GB", residual)
    print()


def two_gates_among(rows, columns):
    return _two_gates(models.heavy_hexagons(rows, columns), ["q1", "q2"])


def gate_among(rows, columns):
    experiment = two_gates_among(rows, columns)
    first, result = timed(experiment.run)
    return len(experiment.model.modes), first, best(experiment.run), result.fidelity


def spectators():
    header("transmons", "first call", "second", "peak memory", "fidelity")
    for shape in ((1, 5), (2, 9), (6, 14), (12, 24), (20, 41)):
        (count, first, second, fidelity), peak = isolated("scaling", "gate_among", *shape)
        row(f"{count:,}", seconds(first), seconds(second), f"{peak:.2f} GB", f"{fidelity:.6f}")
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
