"""The pure solve, in two stages: a model's numbers become a problem, and a route answers it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxboson.model.system import Model
from jaxboson.model.terms import Layout, Terms
from jaxboson.solver import devices
from jaxboson.solver.basis import Basis
from jaxboson.solver.equation import bind
from jaxboson.solver.grid import Grid, Pieces, cut
from jaxboson.solver.pace import Pace, pace, spectrum
from jaxboson.solver.probe import Probe
from jaxboson.solver.residuals import diagonal, first_order, full, none, sampled
from jaxboson.solver.route import Route
from jaxboson.solver.tables import Tables
from jaxboson.solver.task import Task
from jaxboson.trees import Number, fresh

_DETERMINISTIC = {"none": none, "diagonal": diagonal, "first-order": first_order, "full": full}


class Inputs(NamedTuple):
    model: Model
    task: Task
    duration: Number


class Problem(NamedTuple):
    terms: Terms
    probe: Probe
    pieces: Pieces


def final_time(inputs: Inputs) -> Array:
    """The duration, which by default is the end of the last pulse or the last saved time."""
    model, task, duration = inputs
    ends = [duration] if duration is not None else [end for end in (model._end(), task._end()) if end is not None]
    return jnp.asarray(ends, float).max()


def lower(inputs: Inputs, task_tables: Any, basis: Basis) -> Problem:
    model, task, _ = inputs
    duration = final_time(inputs)
    terms = model._terms(basis.levels_by_mode, duration)
    probe = task._probe(task_tables, model, terms, duration, basis)
    return Problem(terms, probe, cut(terms.signals, probe.marks, duration))


def pace_of(problem: Problem, basis: Basis) -> Pace:
    return pace(problem.terms, fresh(spectrum(problem.terms.layout, basis)), problem.pieces)


def answer(problem: Problem, tables: Tables, counts: Array, draw: sampled.Draw, route: Route) -> dict[str, Any]:
    """The task's outputs, with what the planner needs to judge them."""
    probe = problem.probe.facing(route.treatment, route.low_rank)
    equation = bind(problem.terms, tables, Grid(problem.pieces, counts, route.width, route.report))
    if route.treatment == "sampled":
        reading, witness, notes = sampled.evolve(equation, probe, route, draw)
    else:
        reading, witness, notes = _DETERMINISTIC[route.treatment].evolve(equation, probe, route)
    outputs = probe.finish(reading)
    if "lossless" in notes:
        notes["lossless"] = probe.finish(notes["lossless"])["values"]
    unit, bound, typical = (jnp.asarray(size, float) for size in probe.scales(outputs["values"]))
    return {**outputs, **notes, "witness": witness, "unit": unit, "bound": bound, "typical": typical}


def answer_all(
    problem: Problem, tables: Tables, counts: Array, draw: sampled.Draw, route: Route, batched: bool = False
) -> dict[str, Any]:
    """`answer`, for one problem or for a batch of them."""
    one = functools.partial(answer, tables=tables, counts=counts, draw=draw, route=route)
    outputs = devices.each(one, problem, route.outer) if batched else one(problem)
    return devices.everywhere(outputs, max(route.inner.devices, route.outer.devices))


def layout_of(model: Model, basis: Basis) -> Layout:
    return _terms.eval_shape(model, basis.modes, basis.levels).layout


@functools.partial(jax.jit, static_argnums=(1, 2))
def _terms(model: Model, modes: tuple[str, ...], levels: tuple[int, ...]) -> Terms:
    return model._terms(dict(zip(modes, levels, strict=True)), 1.0)


def task_tables(task: Task, basis: Basis, layout: Layout) -> Any:
    return _task_tables(jax.tree.structure(task), basis, layout)


@functools.lru_cache(maxsize=16)
def _task_tables(structure: Any, basis: Basis, layout: Layout) -> Any:
    return structure.unflatten([None] * structure.num_leaves)._tables(basis, layout)
