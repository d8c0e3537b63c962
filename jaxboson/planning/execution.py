"""Follows a plan's recipe, for concrete numbers or under a transformation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.equation import functions_of, with_defaults
from jaxboson.model.functions import reads_tracers
from jaxboson.numerics import Array, dot, frozen, namespace
from jaxboson.planning.plan import SLACK, Recipe
from jaxboson.planning.shots import noise_of
from jaxboson.planning.swings import with_swings
from jaxboson.solver.layout import Backend
from jaxboson.solver.probe import Outputs
from jaxboson.solver.propagators import is_constant
from jaxboson.solver.stationary import UNDECIDED
from jaxboson.solver.timescales import time_scales
from jaxboson.solver.treatments.base import Lowered, Solution, solve
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.solver.treatments.steady import SteadyState
from jaxboson.solver.treatments.trajectories import Trajectories
from jaxboson.tasks.question import Problem
from jaxboson.trees import is_staging, is_traced, on_host


def execute(follow: Callable[..., Any], recipe: Any, problem: Problem) -> tuple[Outputs, Array]:
    """`follow(recipe, problem, backend)`: the outputs, and whether the recipe covers these numbers."""
    problem, functions, double = on_host(problem), functions_of(problem.model), jax.config.read("jax_enable_x64")
    staging = is_staging()
    if not (staging or is_traced(problem) or any(map(reads_tracers, functions))):
        with np.errstate(all="ignore"):
            return follow(recipe, problem, recipe.backend._replace(double=recipe.backend.double or double))
    if recipe.backend.double and not double and recipe.single_error > recipe.tolerance:
        raise InputError(
            f"the plan was made for double precision, and in single its error may be {recipe.single_error:.1e}; "
            "call jit, vmap or grad inside `with jax.enable_x64():`"
        )
    backend = recipe.backend._replace(traced=True, double=double)
    if staging:
        return follow(recipe, problem, backend)
    # JAX would remember a user's function as it was, and a circuit's tables are many numbers to trace. With either, the
    # program is traced afresh, and what is concrete stays so.
    if functions or any(getattr(mode, "ej", None) is not None for mode in problem.model.modes):
        return jax.jit(lambda: follow(recipe, problem, backend))()
    return jax.jit(follow, static_argnums=(0, 2))(recipe, problem, backend)


def lower(recipe: Recipe, problem: Problem) -> Lowered:
    if tuple(problem.model.levels) != recipe.basis.modes:
        raise InputError("the plan was made for other modes; make a new one with Experiment.plan()")
    if len(noise_of(problem)) != (len(recipe.rule.components) if recipe.rule else 0):
        raise InputError("the plan was made for other noise; make a new one with Experiment.plan()")
    problem = problem._replace(model=with_swings(with_defaults(problem.model, recipe.linear)[0], recipe.swings))
    if {p.mode for p in getattr(problem.model, "pulses", ()) if p.kind == "flux"} - dict(recipe.swings).keys():
        raise InputError("the plan was made for other pulses; make a new one with Experiment.plan()")
    problem = recipe.rule.batch(problem) if recipe.rule else problem
    lowered = problem.lower(recipe.basis, recipe.outlines, recipe.overlaps)
    if lowered.timeline.edges.shape[1] != len(recipe.grid.counts) + 1:
        raise InputError("the plan was made for other pulses or times; make a new one with Experiment.plan()")
    return lowered


def mean_outputs(recipe: Recipe, solution: Solution) -> Outputs:
    return recipe.rule.mean(solution.outputs) if recipe.rule else solution.outputs


def has_steps_for(recipe: Recipe, lowered: Lowered) -> Array:
    """[P]: whether the steps, and a residual that `auto` chose, still suit these numbers."""
    if isinstance(recipe.treatment, SteadyState):
        return np.ones(1, bool)
    length, fastest, _, density = map(frozen, time_scales(lowered.terms, lowered.timeline, recipe.basis))
    grid, h = recipe.grid, length / recipe.grid.counts.clip(1)
    suits = (h * density <= recipe.stride) & (h * fastest <= SLACK * math.pi)
    if grid.waits.any():
        equation = lowered.lossless
        constant = is_constant(equation, robustly=True) & (grid.driven | ~equation.driven)
        suits = namespace(suits, constant).where(grid.waits, constant, suits)
    suits = suits.all(1)
    for overlap, most in zip(lowered.timeline.overlaps, recipe.overlaps, strict=False):
        suits = suits & (overlap <= most)
    return suits & (lowered.terms.rates.sum(1) * length.sum(1) <= recipe.loss)


def follow(recipe: Recipe, problem: Problem, backend: Backend) -> tuple[Outputs, Array]:
    lowered, treatment = lower(recipe, problem), recipe.treatment
    covered = has_steps_for(recipe, lowered).all() & problem.question.sound(lowered.probe, recipe.tolerance)
    covered = covered & with_defaults(problem.model, recipe.linear)[1]
    if isinstance(treatment, NoJump) and recipe.loss < math.inf and is_traced(lowered.terms.rates):
        lowered = lowered.replace(terms=lowered.terms._replace(rates=_no_slope(lowered.terms.rates)))
    solution = solve(lowered, treatment, recipe.grid, backend)
    if recipe.guard:
        covered = covered & _has_states_for(recipe, problem, backend, solution.occupancy, lowered.timeline.duration)
    covered = covered & recipe.rule.covers(problem) if recipe.rule else covered
    outputs, sampled = mean_outputs(recipe, solution), backend.traced and isinstance(treatment, Trajectories)
    sound = ((solution.uncertainty * np.ones(1) <= UNDECIDED) & (frozen(solution.discarded) <= recipe.discarded)).all()
    return _no_derivative(outputs) if sampled else outputs, covered & sound


def _has_states_for(recipe: Recipe, problem: Problem, backend: Backend, occupancy: Array, duration: Array) -> Array:
    assert recipe.guard
    edge, limit, run = recipe.guard
    if run:
        sketch = problem._replace(task=problem.question.sketch(len(recipe.basis.modes)) or problem.task)
        occupancy = solve(lower(recipe, jax.tree.map(frozen, sketch)), *run, backend).occupancy
    filled = dot(frozen(occupancy), 1.0 * np.frombuffer(edge, bool)[:, None])
    return namespace(filled).all(filled <= limit * duration)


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
