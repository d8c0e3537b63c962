"""A plan: all that is static about a solve, so that the solve itself is a pure function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson.errors import InputError
from jaxboson.solver import solve, steps
from jaxboson.solver.basis import Basis
from jaxboson.solver.devices import Share
from jaxboson.solver.job import Job
from jaxboson.solver.planner import Settled
from jaxboson.solver.residuals.sampled import Draw
from jaxboson.solver.route import Route
from jaxboson.solver.solve import Inputs, Problem
from jaxboson.solver.tables import tables
from jaxboson.trees import fresh, pytree, static

_SLACK = 1.1
"""Steps this much longer than planned stay near the safety factor of the error estimate."""


@pytree
class Plan:
    """The basis, the steps and the residual that met an experiment's tolerance. See `Experiment.plan`.

    Attributes:
        residual: The treatment.
        error: The estimates "step", "residual" and "truncation", for the numbers it was made with.
        levels: Each mode's levels.
        steps: How many RK4 steps a solve takes.
    """

    residual: str = static()
    error: dict[str, float]
    _basis: Basis = static()
    _route: Route = static()
    _counts: np.ndarray
    _draw: Draw
    _reach: float
    """The most length·density that one step may cover."""
    _exposure: float
    """The most Σrate·duration for which the residual was chosen."""

    @property
    def levels(self) -> dict[str, int]:
        return self._basis.levels_by_mode

    @property
    def steps(self) -> int:
        return int(self._counts.sum())

    def __repr__(self) -> str:
        return f"Plan({self._basis.size:,} states, {self.steps:,} steps, residual {self.residual!r})"


def make_plan(job: Job, settled: Settled, headroom: float) -> Plan:
    """A plan for one point, whose numbers may grow until they need `headroom` times the steps."""
    problem, pace = job.lowered(settled.basis)
    reach = 1e-9 + _SLACK * float((pace.length * pace.density / settled.counts.clip(2))[job.alive].max())
    counts = steps.scaled(settled.counts, headroom).clip(2).astype(np.int32)  # a piece of no length may open up
    route = settled.route._replace(survey=False)
    route, draw = job.prepared(settled.basis, route, counts, settled.answer["samples"])
    chosen = job.settings.residual == "auto" and route.treatment != "full"
    exposure = float((problem.terms.rates.sum(-1) * pace.length.sum(1)).max()) if chosen else math.inf
    route = route._replace(outer=Share())
    return Plan(
        settled.treatment,
        settled.error,
        settled.basis,
        route,
        counts,
        draw,
        reach,
        _SLACK * headroom * exposure,
    )


def execute(plan: Plan, inputs: Inputs, ask: Callable[..., Any] | None = solve.answer_all) -> tuple[Any, Array]:
    """What `ask(problem, tables, counts, draw, route)` gives, and whether the plan covers these numbers."""
    if tuple(inputs.model.levels) != plan._basis.modes:
        raise InputError("the plan was made for other modes; make a new one with Experiment.plan()")
    layout = solve.layout_of(inputs.model, plan._basis)
    task_tables = solve.task_tables(inputs.task, plan._basis, layout)
    return _execute(plan, inputs, fresh(task_tables), fresh(tables(layout, plan._basis)), ask)


@functools.partial(jax.jit, static_argnums=4)
def _execute(plan: Plan, inputs: Inputs, task_tables: Any, model_tables: Any, ask: Any) -> tuple[Any, Array]:
    problem = solve.lower(inputs, task_tables, plan._basis)
    if len(problem.pieces.edges) != len(plan._counts) + 1:
        raise InputError("the plan was made for other pulses or times; make a new one with Experiment.plan()")
    covered = _covered(plan, jax.lax.stop_gradient(problem))
    return ask and ask(problem, model_tables, plan._counts, plan._draw, plan._route), covered


def _covered(plan: Plan, problem: Problem) -> Array:
    pace = solve.pace_of(problem, plan._basis)
    h = pace.length / plan._counts
    stepped = jnp.all((h * pace.density <= plan._reach) & (h * pace.fastest <= _SLACK * math.pi))
    return stepped & (problem.terms.rates.sum() * pace.length.sum() <= plan._exposure)
