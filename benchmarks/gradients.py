"""The value and gradient of an open two-qubit gate's fidelity, beside dynamiqs, at an error of 1e-5."""

import jax
import numpy as np

import jaxboson as jb
from benchmarks import models, peers
from benchmarks.timing import best, isolated, seconds, table

XX = np.eye(4)[::-1]


def gate(count):
    pulses = [jb.Pulse(f"q{k}", "cosine", 35, 1 / 35, name=f"x{k}", drag=0.23) for k in range(2)]
    return jb.Experiment(
        models.chain(count, 4, pulses=pulses),
        jb.Gate(["q0", "q1"], XX),
        residual="first-order",
        tolerance=1e-5,
    )


def compiled(experiment, headroom=1.0):
    """The fidelity, and its value and gradient, as functions of the first amplitude's scale."""
    plan = experiment.plan(headroom)

    def fidelity(scale):
        return experiment.replace({"x0.amplitude": scale / 35}).solve(plan).fidelity

    return [jax.jit(f).lower(1.0).compile() for f in (fidelity, jax.value_and_grad(fidelity))], plan


def memory(headroom):
    with jax.enable_x64():
        (_, gradient), plan = compiled(gate(3), headroom)
        jax.block_until_ready(gradient(1.0))
    return plan.steps, gradient.memory_analysis().temp_size_in_bytes


def compare(count):
    experiment = gate(count)
    starts, weights = peers.gate_problem(experiment.model, ["q0", "q1"], XX, 35.0)
    truth = (weights * peers.qutip_evolution(experiment.model, starts, 35.0)(("vern9", True), 1e-8)()).sum().real
    solve = peers.dynamiqs_solver(experiment.model, starts, 35.0)

    def theirs(scale, method, rtol):
        return (weights * solve(scale, method, rtol)).sum().real

    _, method, rtol, _ = peers.search(peers.jitted(theirs), ["Tsit5"], lambda f: abs(f - truth), 1e-5)
    their_gradient, slopes = peers.jitted(jax.value_and_grad(theirs))(method, rtol), []
    their_time = best(lambda: slopes.append(their_gradient()[1]))
    (value, gradient), _ = compiled(experiment)
    alone, both = (best(lambda f=f: jax.block_until_ready(f(1.0))) for f in (value, gradient))
    agreement = f"{abs(value(1.0) - truth):.0e}, {abs(gradient(1.0)[1] - slopes[0]):.0e}"
    return [
        4**count,
        seconds(both),
        f"{both / alone:.1f}",
        f"{seconds(their_time)} ({method}, {rtol:.0e})",
        f"{their_time / both:.0f}",
        agreement,
    ]


def main():
    with jax.enable_x64():
        header = [
            "D",
            "jaxboson",
            "times the value alone",
            "dynamiqs",
            "lead",
            "error of the value, gap in the slope",
        ]
        table(header, [compare(2), compare(3)])
    runs = [isolated("gradients", "memory", headroom) for headroom in (1, 10)]
    table(
        ["steps", "working memory", "process's peak"],
        [[n, f"{temp / 1e6:.2f} MB", f"{peak:.2f} GB"] for (n, temp), peak in runs],
    )
