"""Follows a plan, for concrete numbers or under a transformation."""

import jax
import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.envelopes.functions import reads_tracers
from jaxboson.model.equation import functions_of
from jaxboson.planning.plans.plan import Followed, Frozen
from jaxboson.solver.device.layout import Backend
from jaxboson.tasks.question import Problem
from jaxboson.trees import is_staging, is_traced, on_host


def execute(recipe: Frozen, problem: Problem) -> Followed:
    problem = on_host(problem)
    functions = functions_of(problem.model)
    double = jax.config.read("jax_enable_x64")
    staging = is_staging()
    if not (staging or is_traced(problem) or any(map(reads_tracers, functions))):
        with np.errstate(all="ignore"):
            return recipe.follow(problem, recipe.backend._replace(double=recipe.backend.double or double))

    if recipe.backend.double and not double and recipe.single_error > recipe.tolerance:
        raise InputError(
            f"the plan was made for double precision, and in single its error may be {recipe.single_error:.1e}; "
            "call jit, vmap or grad inside `with jax.enable_x64():`"
        )
    backend = recipe.backend._replace(traced=True, double=double)
    if staging:
        return recipe.follow(problem, backend)
    # JAX would remember a user's function as it was, and a circuit's tables are many numbers to trace. With either, the
    # program is traced afresh, and what is concrete stays so.
    has_circuits = any(getattr(mode, "ej", None) is not None for mode in problem.model.modes)
    if functions or has_circuits:
        return jax.jit(lambda: recipe.follow(problem, backend))()
    return jax.jit(_follow, static_argnums=(0, 2))(recipe, problem, backend)


def _follow(recipe: Frozen, problem: Problem, backend: Backend) -> Followed:
    return recipe.follow(problem, backend)
