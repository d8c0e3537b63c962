"""The value and gradient of an open two-qubit gate's fidelity, beside dynamiqs, at an error of 1e-5."""

import jax
import numpy as np

import jaxboson as jb
from benchmarks import models, with_dynamiqs, with_qutip
from benchmarks.posed import pose
from benchmarks.race import fastest, once, search
from benchmarks.timing import CASES, best, header, row, seconds, table


def gate(count):
    pulses = [jb.Pulse(f"q{k}", "cosine", 35, 1 / 35, name=f"x{k}", drag=0.23) for k in range(2)]
    task = jb.Gate(["q0", "q1"], ["X", "X"])
    return jb.Experiment(models.chain(count, 4, pulses=pulses), task, residual="first-order", tolerance=1e-5)


def compiled(experiment, headroom=1.0):
    """The fidelity, and its value and gradient, as functions of the first amplitude's scale."""
    plan = experiment.plan(headroom)

    def fidelity(scale):
        return experiment.replace({"x0.amplitude": scale / 35}).solve(plan).fidelity

    return [jax.jit(f).lower(1.0).compile() for f in (fidelity, jax.value_and_grad(fidelity))], plan


def compare(count):
    experiment = gate(count)
    (value, gradient), _ = compiled(experiment)
    alone, both = (best(lambda f=f: jax.block_until_ready(f(1.0))) for f in (value, gradient))
    posed, slope = pose(experiment, experiment.run()), gradient(1.0)[1]
    truth, solve = posed.read(with_qutip.evolution(*posed)("vern9 on matrices", 1e-8)()), with_dynamiqs.solver(*posed)

    def theirs(scale, method, rtol):
        return posed.read(solve(scale, method, rtol))

    entries = []
    for methods in (["Tsit5"], with_dynamiqs.LOW_RANK[:2]):
        found = search(with_dynamiqs.jitted(theirs), methods, lambda f: abs(f - truth), 1e-5)
        call = with_dynamiqs.jitted(jax.value_and_grad(theirs))(found.method, found.rtol)
        entries.append(once(call, lambda pair: abs(pair[1] - slope), found.method, found.rtol))
    sound = fastest(*(entry for entry in entries if np.isfinite(entry.error)))
    ours = f"{seconds(both)} ({abs(value(1.0) - truth):.0e})"
    row(4**count, ours, f"{both / alone:.1f}", *entries, f"{sound.seconds / both:.0f}")


def main():
    with jax.enable_x64():
        header("D", "jaxboson (error)", "over the value", "dynamiqs (settings; gap in the slope)", "`LowRank`", "lead")
        compare(2)
        compare(3)
        print()
        plans = [compiled(gate(3), headroom) for headroom in (1, 10, 100)]
    sizes = [[plan.steps, f"{f.memory_analysis().temp_size_in_bytes / 1e6:.1f} MB"] for (_, f), plan in plans]
    table(["steps", "the gradient's working memory"], sizes)


def readout():
    """The assignment error, and its derivative by the amplitude and both lifetimes."""
    experiment = jb.load(CASES / "17-assignment-error.toml")
    point = {path: experiment.model[path] for path in ("tone.amplitude", "q.t1", "r.t1")}
    with jax.enable_x64():
        plan = experiment.plan(1.0)

        def error(numbers):
            return experiment.replace(numbers).solve(plan).assignment_error

        calls = [jax.jit(f).lower(point).compile() for f in (error, jax.value_and_grad(error))]
        alone, both = (best(lambda f=f: jax.block_until_ready(f(point))) for f in calls)
    table(["value", "with its gradient", "ratio"], [[seconds(alone), seconds(both), f"{both / alone:.1f}"]])
