"""Other projects' benchmark problems, through `jaxboson.qutip` beside QuTiP. Both sides are timed with their set-up.

The parameters of `kerr` and `ising` are those of the paper on QuantumToolbox.jl, and those of
`cavity` and `cat` are from dynamiqs's benchmarks. `cross_resonance` follows the paper on Dyson series by Puzzuoli
et al., with one pulse on each qubit. `qubit` and the spectrum are our own.
"""

import functools
from typing import NamedTuple

import numpy as np
import qutip

import jaxboson as jb
import jaxboson.qutip
from benchmarks import with_qutip
from benchmarks.race import search
from benchmarks.timing import best, header, isolated, row, seconds, timed

TOLERANCE = 1e-5
TAU = 2 * np.pi


class Problem(NamedTuple):
    hamiltonian: object
    start: qutip.Qobj
    times: np.ndarray
    jumps: list
    observables: list

    def solve(self, module, **settings):
        result = module.mesolve(*self[:4], e_ops=self.observables, **settings)
        return np.array(result.expect)


def kerr():
    """A driven Kerr oscillator in a warm bath."""
    a = qutip.destroy(50)
    number = qutip.num(50)
    hamiltonian = 0.1 * number + 0.025 * number * (number - 1) + 2 * (a + a.dag())
    jumps = [np.sqrt(1.2) * a, np.sqrt(0.2) * a.dag()]
    return Problem(hamiltonian, qutip.fock(50), np.linspace(0, 10, 100), jumps, [number])


def ising():
    """A chain of six spins that decay."""
    dims = [2] * 6
    x, z, lowering = (
        [qutip.expand_operator(operator, dims, site) for site in range(6)]
        for operator in (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam())
    )
    hamiltonian = 50 * sum(z) + 25 * sum(x[site] * x[site + 1] for site in range(5))
    return Problem(hamiltonian, qutip.basis(dims), np.linspace(0, 10, 100), lowering, z[-1:])


def cavity():
    """A coherent state in a driven, lossy cavity with many levels."""
    a = qutip.destroy(256)
    hamiltonian = qutip.num(256) + (a + a.dag()) / 2
    return Problem(hamiltonian, qutip.coherent(256, 1), np.linspace(0, 5, 101), [a], [a])


def cat():
    """Two-photon loss grows a cat state, and a weak drive turns it."""
    a = qutip.destroy(32)
    return Problem(0.3 * (a + a.dag()), qutip.fock(32), np.linspace(0, 4, 101), [a * a - 4], [qutip.num(32), a])


def cross_resonance():
    """Two five-level transmons for 200 ns, with the counter-rotating terms of their drives."""
    control, target = (qutip.expand_operator(qutip.destroy(5), [5, 5], site) for site in range(2))
    idle = 0.002 * (control.dag() * target + target.dag() * control)
    for a, frequency, anharmonicity in ((control, 5.105, -0.33516), (target, 5.033, -0.33721)):
        number = a.dag() * a
        idle += frequency * number + anharmonicity / 2 * number * (number - 1)
    drive = 0.09 * (control + control.dag()) + 0.01 * (target + target.dag())

    def signal(t):
        """A flat top with Gaussian edges of σ = 7 ns, which are cut at 2σ."""
        sigmas = np.maximum(abs(t - 100) - 86, 0) / 7
        envelope = (np.exp(-(sigmas**2) / 2) - np.exp(-2)) / (1 - np.exp(-2))
        return envelope * np.cos(TAU * 5.03294 * t)

    start = (qutip.basis([5, 5], [0, 0]) + qutip.basis([5, 5], [1, 0])).unit()
    observables = [control.dag() * control, target.dag() * target, target]
    return Problem([TAU * idle, [TAU * drive, signal]], start, np.array([0.0, 200.0]), [], observables)


def qubit():
    """The smallest call that a script makes in a loop."""
    hamiltonian = [0.1 * qutip.sigmaz(), [0.3 * qutip.sigmax(), lambda t: np.sin(0.2 * t)]]
    return Problem(hamiltonian, qutip.basis(2), np.linspace(0, 50, 101), [0.1 * qutip.sigmam()], [qutip.sigmaz()])


PROBLEMS = {make.__name__: make for make in (kerr, ising, cavity, cat, cross_resonance, qubit)}


def experiment(name):
    problem = PROBLEMS[name]()
    task = jb.Expect(problem.observables, state=problem.start, times=problem.times)
    return jb.Experiment(jb.from_qutip(problem.hamiltonian, problem.jumps), task, tolerance=TOLERANCE)


def spectrum():
    """200 frequencies, for a qubit and a cavity of 15 levels in the ultrastrong regime. The error is relative."""
    a = qutip.destroy(15) & qutip.qeye(2)
    qubit = qutip.qeye(15) & qutip.destroy(2)
    field = a + a.dag()
    hamiltonian = a.dag() * a + qubit.dag() * qubit + 0.2 * field * (qubit + qubit.dag())
    arguments = hamiltonian, np.linspace(-3, 3, 200), [0.05 * a, 0.04 * a.dag(), 0.03 * qubit], field, field
    ours = functools.partial(jaxboson.qutip.spectrum, *arguments)
    first, found = timed(ours)
    time = best(ours)
    theirs, truth = timed(functools.partial(qutip.spectrum, *arguments, solver="es"))
    miss = abs(found - truth).max() / truth.max()
    row(
        "a spectrum", seconds(first), f"{seconds(time)} ({miss:.0e})", f"{seconds(theirs)} (es)", f"{theirs / time:.3g}"
    )


def first_call(name):
    return timed(functools.partial(PROBLEMS[name]().solve, jaxboson.qutip, tolerance=TOLERANCE))[0]


def race(name):
    problem = PROBLEMS[name]()

    def prepare(method, rtol):
        options = with_qutip.options(method, rtol)
        if method.endswith("on matrices"):
            options["matrix_form"] = True
        return functools.partial(problem.solve, qutip, options=options)

    def error(values):
        return np.abs(values - truth).max()

    truth = prepare("vern9", 1e-11)()
    ours = functools.partial(problem.solve, jaxboson.qutip, tolerance=TOLERANCE)
    miss = error(ours())
    time = best(ours)
    forms = ["", " on matrices"] if problem.jumps else [""]
    methods = [integrator + form for form in forms for integrator in (*with_qutip.INTEGRATORS, "vern9")]
    peer = search(prepare, methods, error, TOLERANCE)
    first = isolated("public", "first_call", name)[0]
    row(f"`{name}`", seconds(first), f"{seconds(time)} ({miss:.0e})", peer, f"{peer.seconds / time:.3g}")


def main(*names):
    header("problem", "our first call", "our second (error)", "QuTiP (settings; error)", "our lead")
    for name in names or [*PROBLEMS, "spectrum"]:
        spectrum() if name == "spectrum" else race(name)
    print()
