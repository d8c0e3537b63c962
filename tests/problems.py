"""Random small problems, on which the error report is held to QuTiP."""

import dataclasses
import warnings

import numpy as np

import jaxboson as jb
from tests import reference

SHAPES = ("square", "cosine", "flattop", "gaussian", "samples", "spline")
TREATMENTS = ("auto", "none", "diagonal", "first-order", "sampled", "low-rank", "full")


def draw(family, seed):
    """One family has one structure, so its problems share their compiled solvers."""
    form, rng = np.random.default_rng([family, 1]), np.random.default_rng([family, seed, 2])
    duration, kappa_t = rng.uniform(8, 40), 10 ** rng.uniform(-6, np.log10(3))
    modes = []
    for k in range(2):
        t1 = duration / kappa_t * rng.uniform(1, 3)
        bath = {
            "t1": t1,
            "t2": t1 * rng.uniform(0.5, 2),
            "dissipator": str(form.choice(["resolved", "linear"])),
        }
        bath |= {"temperature": rng.uniform(0.02, 0.12)} if form.random() < 0.2 else {}
        modes.append(jb.Mode(f"q{k}", rng.uniform(4.8, 5.2), rng.uniform(-0.35, -0.2), levels=4 - k, **bath))
    pulses = []
    for k in range(2):
        shape, length = str(form.choice(SHAPES)), duration * rng.uniform(0.4, 1)
        kind = "detuning" if k and form.random() < 0.4 else "drive"
        extra = {"samples": rng.uniform(-1, 1, 3)} if shape in ("samples", "spline") else {}
        extra |= {"rise": length * rng.uniform(0.1, 0.5)} if shape == "flattop" else {}
        extra |= (
            {"phase": rng.uniform(0, 6), "carrier": modes[k].frequency + rng.normal(0, 0.02)} if kind == "drive" else {}
        )
        amplitude = rng.uniform(0.005, 0.06) * (1 if kind == "drive" else rng.uniform(-6, 6))
        start = rng.uniform(0, duration - length)
        pulses.append(jb.Pulse(f"q{k}", shape, length, amplitude, start=start, kind=kind, **extra))
    network = jb.Network(modes, [jb.Coupling(("q0", "q1"), rng.uniform(0.001, 0.02))], pulses)
    state = {"q0": [0, 1, "+"][form.integers(3)], "q1": [0, 1, "-"][form.integers(3)]}
    task = [
        jb.Expect(["proj(q0, 1)*proj(q1, 1)", "proj(q0, 0)*proj(q1, 1)"], state=state),
        jb.Expect(["n(q0)", "a(q1)", "x(q0)*n(q1)"], state=state, times=3),
        jb.Gate(["q0"], "X"),
        jb.Operator("a(q0) + n(q1)", 2),
    ][family % 4]
    return jb.Experiment(network, task, duration=duration, tolerance=10 ** rng.uniform(-6, -3), seed=seed), state


def exact(experiment, state, levels=None):
    network, task, duration = experiment.model, experiment.task, experiment.duration
    if levels:
        network = dataclasses.replace(network, modes=[dataclasses.replace(m, levels=levels) for m in network.modes])
    a0, a1 = (reference.lowering(network, name) for name in ("q0", "q1"))
    if isinstance(task, jb.Gate):
        return np.array(reference.gate(network, ["q0"], task.target, duration))
    if isinstance(task, jb.Operator):
        return reference.block(network, a0 + a1.dag() * a1, 2, duration)
    if len(task.observables) == 2:
        both = [reference.projector(network, "q0", k) * reference.projector(network, "q1", 1) for k in (1, 0)]
        return reference.expect(network, state, both, [duration])
    operators = [a0.dag() * a0, a1, (a0 + a0.dag()) * a1.dag() * a1 / np.sqrt(2)]
    return reference.expect(network, state, operators, np.linspace(0, duration, 3))


def distance(experiment, values, truth):
    if isinstance(experiment.task, jb.Operator):
        return np.linalg.norm(values - truth) / np.linalg.norm(truth)
    return np.abs(values - truth).max()


def tolerance_for(experiment, treatment):
    """Sampling gets a tolerance that it can reach quickly at strong loss."""
    if treatment != "sampled":
        return experiment.tolerance
    return 0.1 if isinstance(experiment.task, jb.Operator) else 0.01


def run(experiment, treatment):
    """The result, and its values in the form of `exact`."""
    tolerance = tolerance_for(experiment, treatment)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.ToleranceWarning)
        result = dataclasses.replace(experiment, residual=treatment, tolerance=tolerance).run()
    if result.task == "gate":
        return result, np.array([result.fidelity, result.leakage])
    return result, np.array(list(result.values.values())) if result.task == "expect" else result.values
