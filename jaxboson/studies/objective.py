"""What an optimisation minimises: the task's loss, its mean over offsets, and penalties."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxboson.errors import InputError
from jaxboson.model.inputs import checks
from jaxboson.model.paths import key_of
from jaxboson.model.points import LISTS, one_point
from jaxboson.numerics import Array, squared
from jaxboson.planning.plans.recipe import Recipe
from jaxboson.solver.device.layout import Backend, Layout
from jaxboson.solver.loss.lowered import Lowered
from jaxboson.solver.readings.forms import overlaps
from jaxboson.solver.readings.interfaces import Node
from jaxboson.solver.readings.probe import Outputs
from jaxboson.solver.steps.evolution import Evolution
from jaxboson.solver.steps.grid import Grid
from jaxboson.studies import paths
from jaxboson.tasks.idle.idle_spectrum import with_fixed_carriers
from jaxboson.tasks.question import Problem, question
from jaxboson.trees import assign

MAX_OFFSETS = 10_000


@dataclass(frozen=True, eq=False)
class Optimize:
    """Tunes some of an experiment's numbers by gradient descent, before it is run.

    The result is that of the tuned model. It also has the tuned `parameters`, and the `history` of the objective.

    Args:
        parameters: The paths to tune, such as "x.samples". Samples keep a magnitude of 1 at most, so a pulse's
            amplitude is the hardware's limit.
        objective: What to minimise. By default it is the infidelity of a gate or a layer, or the assignment error of a
            readout. For an `Expect`, the sum of the real values at the last time is maximised, or with "minimize"
            minimised. It may also be a JAX function `objective(outputs, model)`, where `outputs` maps the result's
            fields, such as "fidelity" or "values", to their values.
        offsets: A mapping from paths to lists of shifts, in each path's unit. The mean over all their combinations is
            minimised, which gives a robust pulse. Carriers and a gate's frame do not follow the shifts.
        bounds: A mapping from paths to their (lowest, highest) values.
        penalties: Weights for terms that are added to the objective. "leakage" is a gate's leakage averaged over time,
            or its sum over a layer's tuned gates. "power" is the mean |sample|², and "roughness" the mean |difference
            of neighbouring samples|².
        method: "lbfgs", "adam", or any optax transformation.
        steps: The most steps to take. A layer is tuned in three stages, and each may take so many.
        starts: How many starts to run in one batch. The first is the given point, and the rest are drawn around it from
            the experiment's seed.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "cosine", 20, 0.04, name="x")])
        >>> tuned = jb.Experiment(qubit, jb.Gate("q", "X"), optimize=jb.Optimize(["x.amplitude"])).run()
        >>> print(f"{tuned.parameters['x.amplitude']:.3f} GHz")
        0.050 GHz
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
        names = paths.listed(self.parameters, "tune, such as 'x.samples'")
        offsets, penalties = (checks.table(vars(self)[key], key) for key in ("offsets", "penalties"))
        kinds = ("leakage", "power", "roughness")
        assign(
            self,
            parameters=names,
            offsets={p: np.atleast_1d(checks.real(v, f"offsets: {p}")) for p, v in offsets.items()},
            bounds=paths.checked_bounds(self.bounds, names),
            penalties={checks.choice(k, "penalty", kinds): checks.real(v, k, least=0) for k, v in penalties.items()},
            steps=checks.whole(self.steps, "steps", 0, 10**7),
            starts=checks.whole(self.starts, "starts", 1, 10**4),
        )
        if not (hasattr(self.method, "update") and hasattr(self.method, "init")):
            assign(self, method=checks.choice(self.method, "method", ("lbfgs", "adam")))
        if self.objective is not None and not callable(self.objective):
            assign(self, objective=checks.choice(self.objective, "objective", ("maximize", "minimize")))
        if not 1 <= np.prod([float(len(shifts)) for shifts in self.offsets.values()]) <= MAX_OFFSETS:
            raise InputError(f"offsets must have from 1 to the limit of {MAX_OFFSETS:,} combinations")


def check(optimize: Optimize, problem: Problem) -> None:
    if not callable(optimize.objective) and not problem.question.has_objective:
        raise InputError("this task has no default objective; pass a function as objective")
    if "leakage" in optimize.penalties and not problem.question.is_a_gate:
        raise InputError("penalties: leakage needs a gate or a layer, whose qubits say what counts as leaked")
    if optimize.penalties.keys() - {"leakage"} and "samples" not in map(key_of, optimize.parameters):
        raise InputError("penalties: power and roughness act on tuned samples, and parameters has none")
    paths.with_values(problem, {path: paths.value_at(problem, path) for path in optimize.parameters})
    for path, shifts in optimize.offsets.items():
        for shift in (shifts.min(), shifts.max()):
            paths.with_values(problem, {path: paths.value_at(problem, path) + shift})


def loss(optimize: Optimize, recipe: Recipe, problem: Problem, values: dict[str, Array], backend: Backend) -> Array:
    """[starts]: the objective at these values, each with a leading axis of starts."""
    weights = optimize.penalties
    points = _points(optimize, recipe, problem, values)
    starts = len(next(iter(values.values())))
    lowered = recipe.lower(points)
    total = task_loss(optimize, points, recipe.mean(recipe.solve(lowered, backend)))
    if "leakage" in weights:
        total = total + weights["leakage"] * mean_leakage(lowered, recipe.grid, backend)[:: recipe.shots]
    total = jnp.broadcast_to(total, starts * len(combinations(optimize))).reshape(starts, -1).mean(1)
    return total + penalties(optimize, values)


def penalties(optimize: Optimize, values: dict[str, Array]) -> Array:
    """[starts]: those on the tuned samples."""
    weights = optimize.penalties
    total = 0.0
    for samples in (v for path, v in values.items() if key_of(path) == "samples"):
        total += weights.get("power", 0) * squared(samples).mean(1)
        total += weights.get("roughness", 0) * squared(jnp.diff(samples)).sum(1) / samples.shape[1]
    return total


def covered(optimize: Optimize, recipe: Recipe, problem: Problem, values: dict[str, Array]) -> bool:
    """Whether the recipe holds at these values, with every offset."""
    return bool(recipe.has_steps_for(recipe.lower(_points(optimize, recipe, problem, values))).all())


def combinations(optimize: Optimize) -> np.ndarray:
    return np.array(list(itertools.product(*optimize.offsets.values())))


def _points(optimize: Optimize, recipe: Recipe, problem: Problem, values: dict[str, Array]) -> Problem:
    """A point for each start and each combination of offsets, the starts the more significant."""
    shifts = combinations(optimize)
    starts = len(next(iter(values.values())))
    tuned = paths.with_values(
        problem, {p: v[0] if starts == 1 else v.repeat(len(shifts), 0) for p, v in values.items()}
    )
    if not optimize.offsets:
        return tuned
    blind = _blind(recipe, tuned)
    moved = {}
    for path, column in zip(optimize.offsets, np.tile(shifts, (starts, 1)).T, strict=True):
        moved[path] = paths.value_at(blind, path) + (column[:, None] if key_of(path) in LISTS else column)
    return paths.with_values(blind, moved)


def _blind(recipe: Recipe, problem: Problem) -> Problem:
    """The problem with its defaults fixed, since the experimenter does not know of an offset."""
    task = question(problem.task).blind(lambda: recipe.lower(problem).probe)
    return Problem(with_fixed_carriers(problem.model), task, problem.duration)


def task_loss(optimize: Optimize, points: Problem, outputs: Outputs) -> Array:
    if callable(optimize.objective):
        found = _own_loss(optimize.objective, points, outputs)
    else:
        found = points.question.objective(outputs, optimize.objective == "minimize")
    return points.question.constrained(found, outputs)


def _own_loss(objective: Any, points: Problem, outputs: Outputs) -> Array:
    """The user's function sees one point at a time."""
    count = len(outputs.values)

    def one(k: Array) -> Array:
        found = jax.tree.map(lambda rows: jnp.asarray(rows)[k % len(rows)], outputs)
        given = points.question.fields(found), one_point(points.model, k)
        try:
            value = objective(*given)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "the objective cannot be differentiated; write it with jax.numpy in place of numpy, math or float(), "
                f"and with jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
            ) from None
        except (KeyError, AttributeError) as error:
            raise InputError(
                f"the objective failed with {error!r}. It is given a dictionary of {', '.join(given[0])}, and the model"
            ) from error
        if not isinstance(value, jax.Array | np.number | float | int) or np.size(value) != 1:
            raise InputError(f"the objective must return one number, not {type(value).__name__} {np.shape(value)}")
        return jnp.real(value).reshape(())

    return one(jnp.zeros((), int))[None] if count == 1 else jax.vmap(one)(jnp.arange(count))


class _Inside(NamedTuple):
    """The integrand of the kets' population in some states."""

    states: Complex[Array, "P D d"]

    def on_device(self, layout: Layout) -> "_Inside":
        return _Inside(layout.fit(self.states, "P D 0"))

    def totals(self, y: Array) -> Float[Array, " P"]:
        return np.zeros(y.shape[-1], y.real.dtype)

    def __call__(self, y: Array, totals: Array, node: Node) -> tuple[Array, Array]:
        return y, totals + node.weight * squared(overlaps(self.states, y)).sum((0, 1))


def mean_leakage(lowered: Lowered, grid: Grid, backend: Backend) -> Array:
    probe = lowered.probe
    kets = lowered.probe.kets(np.arange(lowered.probe.count))
    evolution = Evolution(
        lowered.lossless, grid, backend, kets.shape, integrand=_Inside(probe.bras), nodes="quadrature"
    )
    (inside,) = evolution(kets)
    return 1 - inside.totals / probe.count / lowered.timeline.duration[:, 0]
