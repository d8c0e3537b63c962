"""Fits of simulated shots: a Ramsey fringe and an echo from cold, and a chevron beside QuTiP with SciPy."""

import numpy as np
import qutip
from scipy.optimize import least_squares

import jaxboson as jb
from benchmarks import with_qutip
from benchmarks.race import search
from benchmarks.timing import best, header, isolated, row, seconds, timed

SIGMA, RISE, TAU = 0.015, 8.0, 2 * np.pi
TRUTH = {"q.frequency": 5.001, "x.amplitude": 0.02, "q.t2": 1500.0}
START = {"q.frequency": 5.0, "x.amplitude": 0.0205, "q.t2": 1200.0}


def _noisy(values):
    return values + SIGMA * np.random.default_rng(0).normal(size=values.shape)


def _sequence(name):
    """The true network, the settings of its rows, and the start of the fit."""
    if name == "ramsey":
        first = jb.Pulse("q", "cosine", 40, 0.0125, carrier=5.0, name="first")
        last = jb.Pulse("q", "cosine", 40, 0.0125, carrier=5.0, name="last", after="first")
        network = jb.Network([jb.Mode("q", 4.99875, levels=2, t2=9e3)], pulses=[first, last])
        start = {"q.frequency": 4.99866, "q.t2": 5e3, "last.phase": 0.3}
        return network, {"last.delay": np.linspace(50, 4000, 39)}, start
    modes = [jb.Mode("q", 4.59, -0.26, levels=3, t2=16e3), jb.Mode("r", 4.63, -0.25, levels=3)]
    steps = [("q", "first", 0.005), ("q", "flip", 0.01), ("r", "other", 0.01), ("q", "last", 0.005)]
    pulses = [
        jb.Pulse(mode, "cosine", 100, amplitude, carrier=mode, name=name, after=steps[k - 1][1] if k else None)
        for k, (mode, name, amplitude) in enumerate(steps)
    ]
    network, delays = jb.Network(modes, [jb.Coupling(("q", "r"), 0.00436, name="j")], pulses), 500.0 * np.arange(40)
    start = {"j.strength": 0.00425, "q.t2": 15e3, "last.phase": 0.2}
    return network, {"flip.delay": delays, "last.delay": delays}, start


def cold(name, values):
    network, rows, start = _sequence(name)
    fit = jb.Fit(rows | {"n(q)": values, "sigma": SIGMA}, list(start), scale=True)
    time, result = timed(jb.Experiment(network.replace(start), jb.Expect("n(q)", basis="dressed"), fit=fit).run)
    return time, result.chi2


def sequence(name):
    network, rows, _ = _sequence(name)
    truth = jb.Experiment(network, jb.Expect("n(q)", basis="dressed"), sweep=jb.Sweep(rows, grid=False)).run()
    (time, chi2), _ = isolated("fits", "cold", name, _noisy(truth.values["n(q)"].real.ravel()).tolist())
    row(name, seconds(time), "", f"χ² = {chi2:.2f}")


def _in_qutip(method, rtol):
    """`predict(numbers, carriers, durations)`, in the frame of each carrier, with one solver for each."""
    n, times = qutip.num(3), np.linspace(0, RISE, 33)
    ground, x = qutip.fock_dm(3, 0), qutip.destroy(3) + qutip.create(3)
    edge = (1 - np.cos(np.pi * times / RISE)) / 2
    shapes = [qutip.coefficient(values, tlist=times) for values in (edge, edge[::-1])]

    def predict(numbers, carriers, durations):
        (frequency, amplitude, t2), found = numbers, []
        for carrier in carriers:
            idle = qutip.liouvillian(TAU * ((frequency - carrier) * n - 0.15 * n * (n - 1)), [(2 / t2) ** 0.5 * n])
            drive, options = qutip.liouvillian(TAU * amplitude / 2 * x), with_qutip.options(method, rtol)
            up, down = (qutip.MESolver(qutip.QobjEvo([idle, [drive, shape]]), options=options) for shape in shapes)
            flat = qutip.MESolver(idle + drive, options={"method": "diag"})
            states = flat.run(up.run(ground, [0, RISE]).final_state, [0, *(durations - 2 * RISE)]).states[1:]
            found.append([qutip.expect(n, down.run(state, [0, RISE]).final_state).real for state in states])
        return np.array(found)

    return predict


def chevron():
    """50 carriers by 50 durations of a flat-top pulse on a lossy three-level transmon.

    QuTiP solves the rise once for each carrier, and crosses the flat part by diagonalising it.
    """
    carriers, durations, truth = np.linspace(4.98, 5.02, 50), np.linspace(20, 200, 50), list(TRUTH.values())
    exact = _in_qutip("vern9", 1e-9)(truth, carriers, durations)
    measured = _noisy(exact)
    pulse = jb.Pulse("q", "flattop", 100, 0.02, rise=RISE, carrier=5.0, name="x")
    network = jb.Network([jb.Mode("q", 5.0, -0.3, levels=3, t2=1e3)], pulses=[pulse]).replace(START)
    data = {"x.carrier": carriers[:, None], "x.duration": durations, "n(q)": measured, "sigma": SIGMA}
    experiment = jb.Experiment(network, jb.Expect("n(q)"), fit=jb.Fit(data, list(START)))
    first, result = timed(experiment.run)
    later = best(experiment.run)

    def few(method, rtol):
        return lambda predict=_in_qutip(method, rtol): predict(truth, carriers[::17], durations)  # noqa: B008

    peer = search(few, with_qutip.INTEGRATORS, lambda found: abs(found - exact[::17]).max(), experiment.tolerance)
    predict, start = _in_qutip(peer.method, peer.rtol), np.array(list(START.values()))
    unit = np.array([1e-3, 1e-3, 1e3])
    options = {"bounds": ([-np.inf, -np.inf, 0], np.inf), "diff_step": 1e-3, "ftol": 0.01 / measured.size}

    def residuals(u):
        return (predict(start + unit * (u - 1), carriers, durations) - measured).ravel() / SIGMA

    time, found = timed(lambda: least_squares(residuals, np.ones(3), **options))
    gap = abs(start + unit * (found.x - 1) - list(result.parameters.values())) / list(result.uncertainties.values())
    beside = f"QuTiP ({peer.method}, {peer.rtol:.0e}) with SciPy {seconds(time)}; lead {time / later:.2g}"
    row("chevron", seconds(first), seconds(later), f"{beside}; they differ by {gap.max():.2f} standard errors")


def main(*jobs):
    header("fit", "first call", "later call", "result")
    for job in jobs or ("ramsey", "echo", "chevron"):
        chevron() if job == "chevron" else sequence(job)
    print()
