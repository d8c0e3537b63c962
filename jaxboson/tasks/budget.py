"""A gate's error budget: the first-order integral, taken channel by channel."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxboson.solver import solve
from jaxboson.solver.devices import compiled
from jaxboson.solver.job import Job
from jaxboson.solver.planner import Settled
from jaxboson.solver.route import LOW_RANK, Route
from jaxboson.solver.solve import Problem
from jaxboson.solver.tables import tables


def error_budget(job: Job, settled: Settled) -> dict[str, float]:
    """Parts that add up to the infidelity. "higher order" is what first order in the rates leaves."""
    basis, layout = settled.basis, job.layout(settled.basis)
    fidelity, leakage = settled.answer["values"][0].tolist()
    labels = list(dict.fromkeys(layout.labels))
    if not labels:
        return {"coherent": 1 - fidelity - leakage, "leakage": leakage}
    job.require(basis, LOW_RANK)
    route, draw = job.prepared(basis, LOW_RANK, settled.counts, 0)
    masks = np.array([[label == only for label in layout.labels] for only in (None, *labels)])
    with jax.enable_x64(job.double):
        arguments = job.lowered(basis)[0], masks, tables(layout, basis), settled.counts.astype(np.int32), draw
        (lossless, leaked), *each = np.asarray(compiled(_by_channel, (5,))(*arguments, route)).tolist()
    budget = {"coherent": 1 - lossless - leaked, "leakage": leaked}
    budget |= {label: lossless - values[0] for label, values in zip(labels, each, strict=True)}
    return budget | {"higher order": 1 - fidelity - sum(budget.values())}


def _by_channel(problem: Problem, masks: Any, model_tables: Any, counts: Any, draw: Any, route: Route) -> Any:
    """The vectors do not depend on the rates, so `vmap` evolves them once for all the masks."""

    def masked(mask: Any) -> Any:
        terms = dataclasses.replace(problem.terms, rates=problem.terms.rates * mask)
        return solve.answer(problem._replace(terms=terms), model_tables, counts, draw, route)["values"]

    return jax.vmap(masked)(masks)
