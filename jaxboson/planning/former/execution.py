"""Follows a plan's recipe: on the host for concrete numbers, and as a staged program under a transformation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.equation import functions_of, with_defaults
from jaxboson.model.functions import reads_tracers
from jaxboson.numerics import Array, dot, frozen, namespace
from jaxboson.planning.former.levels import edge_states
from jaxboson.planning.former.plan import SLACK, Recipe
from jaxboson.planning.former.trial import UNDECIDED
from jaxboson.solver.former.engine import Engine
from jaxboson.solver.former.pace import pace
from jaxboson.solver.former.probe import Outputs
from jaxboson.solver.former.solve import Lowered, solve
from jaxboson.solver.former.stillness import is_still
from jaxboson.tasks.question import Problem
from jaxboson.trees import is_staging, is_traced, on_host


def execute(follow: Callable[..., Any], recipe: Any, problem: Problem) -> tuple[Outputs, Array]:
    """`follow(recipe, problem, engine)`: the outputs, and whether the recipe covers these numbers."""
    problem, functions, double = on_host(problem), functions_of(problem.model), jax.config.read("jax_enable_x64")
    staging = is_staging()
    if not (staging or is_traced(problem) or any(map(reads_tracers, functions))):
        with np.errstate(all="ignore"):
            return follow(recipe, problem, Engine(False, recipe.double or double, recipe.devices))
    if recipe.double and not double and recipe.single_error > recipe.tolerance:
        raise InputError(
            f"the plan was made for double precision, and in single its error may be {recipe.single_error:.1e}; "
            "call jit, vmap or grad inside `with jax.enable_x64():`"
        )
    engine = Engine(True, double, recipe.devices)
    if staging:
        return follow(recipe, problem, engine)
    # JAX would remember a user's function as it was, so with one the program is traced afresh.
    return jax.jit(functools.partial(follow) if functions else follow, static_argnums=(0, 2))(recipe, problem, engine)


def lower(recipe: Recipe, problem: Problem) -> Lowered:
    if tuple(problem.model.levels) != recipe.basis.modes:
        raise InputError("the plan was made for other modes; make a new one with Experiment.plan()")
    lowered = problem._replace(model=with_defaults(problem.model, recipe.linear)[0]).lower(
        recipe.basis, recipe.outlines, recipe.crowds
    )
    if lowered.timeline.edges.shape[1] != len(recipe.counts) + 1:
        raise InputError("the plan was made for other pulses or times; make a new one with Experiment.plan()")
    return lowered


def has_steps_for(recipe: Recipe, lowered: Lowered) -> Array:
    """[P]: whether the steps, and a residual that `auto` chose, still suit these numbers."""
    length, fastest, density, _ = map(frozen, pace(lowered.terms, lowered.timeline, recipe.basis))
    counts, timeline = np.array(recipe.counts), lowered.timeline
    h = length / counts.clip(1)
    stepped = (h * density <= recipe.stride) & (h * fastest <= SLACK * math.pi)
    if lowered.probe.steady:
        return np.ones(1, bool)
    if (counts <= 0).any():
        waits = is_still(lowered.terms.structure, timeline, lasting=True) & ((counts < 0) | ~timeline.driven)
        stepped = namespace(stepped, waits).where(counts > 0, stepped, waits)
    stepped = stepped.all(1)
    for cue, few in zip(lowered.timeline.cues, recipe.crowds, strict=False):
        stepped = stepped & (cue.crowd <= few)
    return stepped & (lowered.terms.rates.sum(1) * length.sum(1) <= recipe.exposure)


def follow(recipe: Recipe, problem: Problem, engine: Engine) -> tuple[Outputs, Array]:
    lowered, route = lower(recipe, problem), recipe.route
    covered = has_steps_for(recipe, lowered).all() & problem.question.sound(lowered.probe, recipe.tolerance)
    covered = covered & with_defaults(problem.model, recipe.linear)[1]
    if recipe.guard:
        covered = covered & _has_levels_for(recipe, problem, engine)
    if engine.staged and route.treatment == "none" and recipe.exposure < math.inf and is_traced(lowered.terms.rates):
        lowered = lowered._replace(terms=lowered.terms._replace(rates=_no_slope(lowered.terms.rates)))
    outputs, outcome = solve(lowered, route, np.array(recipe.counts), engine)
    covered = covered & (outcome.doubt * np.ones(1) <= UNDECIDED).all()
    return (_no_derivative(outputs) if engine.staged and route.treatment == "sampled" else outputs), covered


def _has_levels_for(recipe: Recipe, problem: Problem, engine: Engine) -> Array:
    route, counts, modes, limit = recipe.guard  # type: ignore[misc]
    scout = problem._replace(task=problem.question.scout(len(modes)) or problem.task)
    lowered = lower(recipe, jax.tree.map(frozen, scout))
    occupancy = solve(lowered, route, np.array(counts), engine)[1].occupancy
    filled = dot(occupancy, 1.0 * edge_states(recipe.basis, np.array(modes))[:, None])
    return namespace(filled).all(frozen(filled) <= limit * lowered.timeline.duration)


@jax.custom_jvp
def _no_slope(rates: Array) -> Array:
    """Dropping R is exact enough for the value, but not for its derivative by a rate."""
    return rates


_no_slope.defjvp(lambda primals, tangents: (primals[0], tangents[0] * np.nan))


@jax.custom_jvp
def _no_derivative(tree: Any) -> Any:
    return tree


@_no_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError('the sampled residual has no gradient; plan with residual="first-order" or "full"')
