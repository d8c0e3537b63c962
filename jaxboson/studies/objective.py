"""What an optimisation minimises: the task's loss, its mean over offsets, and penalties."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.errors import InputError
from jaxboson.model import checks
from jaxboson.solver import devices, reversible
from jaxboson.solver.devices import Share
from jaxboson.solver.equation import bind
from jaxboson.solver.grid import Grid
from jaxboson.solver.plan import Plan, execute
from jaxboson.solver.solve import Inputs, Problem
from jaxboson.studies import paths
from jaxboson.tasks.expect import Expect
from jaxboson.tasks.gate import Gate, GateProbe
from jaxboson.trees import assign

MAX_OFFSETS = 10_000


@dataclass(frozen=True, eq=False)
class Optimize:
    """Tunes an experiment's numbers with optax.

    Args:
        parameters: The paths to tune, such as "x.samples". Samples keep a magnitude of 1 at most, so a
            pulse's amplitude is the hardware's limit.
        objective: By default a `Gate`'s infidelity is minimised, and the sum of an `Expect`'s real
            values at the last time is maximised, which for a projector is a state transfer. Otherwise
            "minimize", or a JAX function `objective(outputs, model)` to minimise, where `outputs` holds
            the result's "fidelity" and "leakage", or "values" and "times".
        offsets: Paths with lists of shifts. The mean over all their combinations is minimised.
            Carriers and a gate's frame do not follow them.
        bounds: Paths with (lowest, highest).
        penalties: Weights for "leakage" (a gate's, averaged over time), "power" (the mean |sample|²)
            and "roughness" (the mean |difference of neighbouring samples|²).
        method: "lbfgs", "adam", or any optax transformation.
        steps: The most steps to take.
        starts: How many starts to run in one batch. The first is the given point, and the rest are
            drawn around it from the experiment's seed.
    """

    parameters: Sequence[str]
    _: KW_ONLY
    objective: str | Callable[..., Any] | None = None
    offsets: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    penalties: Mapping[str, float] = field(default_factory=dict)
    method: Any = "lbfgs"
    steps: int = 1000
    starts: int = 1

    def __post_init__(self) -> None:
        names = (self.parameters,) if isinstance(self.parameters, str) else tuple(self.parameters)
        if not names:
            raise InputError("parameters must list at least one path to tune, such as 'x.samples'")
        checks.distinct(names, "in parameters, the path")
        kinds = ("leakage", "power", "roughness")
        assign(
            self,
            parameters=names,
            offsets={p: np.atleast_1d(checks.real(v, f"offsets: {p}")) for p, v in self.offsets.items()},
            bounds={p: np.asarray(checks.real(v, f"bounds: {p}")) for p, v in self.bounds.items()},
            penalties={
                checks.choice(k, "penalty", kinds): checks.real(v, k, least=0) for k, v in self.penalties.items()
            },
            steps=checks.whole(self.steps, "steps", 0, 10**7),
            starts=checks.whole(self.starts, "starts", 1, 10**4),
        )
        if not hasattr(self.method, "update"):
            assign(self, method=checks.choice(self.method, "method", ("lbfgs", "adam")))
        if self.objective is not None and not callable(self.objective):
            assign(self, objective=checks.choice(self.objective, "objective", ("maximize", "minimize")))
        for path, limits in self.bounds.items():
            if path not in names or limits.shape != (2,) or limits[0] >= limits[1]:
                raise InputError(f"bounds: {path} must be one of parameters, with [lowest, highest]")
        if not 1 <= np.prod([float(len(shifts)) for shifts in self.offsets.values()]) <= MAX_OFFSETS:
            raise InputError(f"offsets must have from 1 to the limit of {MAX_OFFSETS:,} combinations")


def check(optimize: Optimize, inputs: Inputs) -> None:
    task = inputs.task
    if not callable(optimize.objective) and not isinstance(task, Gate | Expect):
        raise InputError("only a gate or an expectation value has a default objective; pass a function as objective")
    if "leakage" in optimize.penalties and not isinstance(task, Gate):
        raise InputError("penalties: leakage needs a gate, whose qubits say what counts as leaked")
    if optimize.penalties.keys() - {"leakage"} and "samples" not in map(paths.key_of, optimize.parameters):
        raise InputError("penalties: power and roughness act on tuned samples, and parameters has none")
    paths.with_values(inputs, {path: paths.value_at(inputs, path) for path in optimize.parameters})
    for path, shifts in optimize.offsets.items():
        for shift in (shifts.min(), shifts.max()):
            paths.with_values(inputs, {path: paths.value_at(inputs, path) + shift})


def task_loss(optimize: Optimize, inputs: Inputs, answer: dict[str, Any]) -> Array:
    outputs = inputs.task._outputs(answer)
    if callable(optimize.objective):
        return jnp.real(optimize.objective(outputs, inputs.model))
    if "fidelity" in outputs:
        return 1 - outputs["fidelity"]
    last = answer["values"][:, jnp.argmax(answer["times"])].real.sum()
    return last if optimize.objective == "minimize" else -last


def loss(optimize: Optimize, plan: Plan, inputs: Inputs, values: dict[str, Array], lanes: int) -> Array:
    """The objective at these values. Offsets spread over `lanes` devices."""
    weights = optimize.penalties

    def one(point: Inputs) -> Array:
        value = task_loss(optimize, point, execute(plan, point)[0])
        return value + weights["leakage"] * execute(plan, point, _mean_leakage)[0] if "leakage" in weights else value

    value = _over_offsets(one, optimize, plan, paths.with_values(inputs, values), lanes).mean()
    for samples in (v for path, v in values.items() if paths.key_of(path) == "samples"):
        value += weights.get("power", 0) * jnp.mean((samples * samples.conj()).real)
        steps = jnp.diff(samples, append=samples[-1])
        value += weights.get("roughness", 0) * jnp.mean((steps * steps.conj()).real)
    return value


def covered(optimize: Optimize, plan: Plan, inputs: Inputs, values: dict[str, Array]) -> Array:
    """Whether the plan holds at these values, with every offset."""
    tuned = paths.with_values(inputs, values)
    return _over_offsets(lambda point: execute(plan, point, None)[1], optimize, plan, tuned, 1).all()


def _over_offsets(one: Callable[[Inputs], Array], optimize: Optimize, plan: Plan, tuned: Inputs, lanes: int) -> Array:
    if not optimize.offsets:
        return one(tuned)
    blind, shifts = _blind(plan, tuned), np.array(list(itertools.product(*optimize.offsets.values())))

    def shifted(row: Array) -> Array:
        moved = {path: paths.value_at(blind, path) + row[k] for k, path in enumerate(optimize.offsets)}
        return one(paths.with_values(blind, moved))

    return devices.each(shifted, shifts, batch(plan, len(shifts), lanes))


def batch(plan: Plan, count: int, lanes: int) -> Share:
    return devices.share(count, lanes, 2**14 // plan._basis.size)


def _blind(plan: Plan, inputs: Inputs) -> Inputs:
    """The inputs with their defaults fixed, since the experimenter does not know of an offset."""
    network, task = paths.network_of(inputs), inputs.task
    pulses = [
        dataclasses.replace(p, carrier=network[p.mode].frequency) if p.kind == "drive" and p.carrier is None else p
        for p in network.pulses
    ]
    if isinstance(task, Gate) and task.frame is None:
        task = dataclasses.replace(task, frame=execute(plan, inputs, _own_frequencies)[0])
    return Inputs(dataclasses.replace(network, pulses=pulses), task, inputs.duration)


def _own_frequencies(problem: Any, *_: Any) -> Array:
    return problem.probe.frequencies


def _mean_leakage(problem: Problem, tables: Any, counts: Array, draw: Any, route: Any) -> Array:
    equation = bind(problem.terms, tables, Grid(problem.pieces, counts, route.width))
    kets = problem.probe.kets(jnp.arange(problem.probe.count))
    return reversible.sweep(GateProbe.outside, False, equation, kets, problem.probe)[1] / problem.pieces.edges[-1]
