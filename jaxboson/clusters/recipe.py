"""A cluster sum with its clusters and grids fixed, as a pure function of the chip's numbers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxboson.clusters.graph import neighbours
from jaxboson.clusters.growth import Sum
from jaxboson.clusters.parts import Chip, Part, stacked
from jaxboson.clusters.values import additive, treatment_for
from jaxboson.errors import InputError, silenced
from jaxboson.numerics import Array, dot, namespace
from jaxboson.planning.execution import has_steps_for, lower
from jaxboson.planning.plan import Recipe
from jaxboson.planning.request import Request
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import Backend
from jaxboson.solver.probe import Outputs
from jaxboson.solver.treatments.base import solve
from jaxboson.tasks.question import Problem


class Batch(NamedTuple):
    lossy: bool
    parts: tuple[Part, ...]
    multiples: tuple[int, ...]
    recipe: Recipe


class ClusterRecipe(NamedTuple):
    levels: tuple[tuple[str, int], ...]
    batches: tuple[Batch, ...]
    backend: Backend
    tolerance: float
    single_error: float

    @property
    def steps(self) -> int:
        return max((batch.recipe.steps for batch in self.batches), default=0)


def fix(found: Sum, headroom: float, least: float = 0.0, halvings: int | None = None) -> ClusterRecipe:
    """Clusters of more than two sites that weigh less than `least` are left out."""
    multiples: dict[tuple[str, Part], int] = defaultdict(int)
    for e in found.expansions:
        small, before = 2 if e.order == "lossless" else int(e.order == found.orders[1]), found.orders.index(e.order) - 1
        heavy = [c for c, w in found.weights(e).items() if e.graph.size(c) <= small or abs(w).max() >= least]
        for cluster, multiple in e.multiples({inner for c in heavy for inner in (c, *e.graph.inside(c))}).items():
            multiples[e.order, Part(cluster, e.term)] += multiple
            multiples[found.orders[before], Part(cluster, e.term)] -= multiple * (before >= 0)
    step = found.grid.step / 2 ** (found.grid.halvings if halvings is None else halvings) / headroom
    levels, batches, request = found.values.levels(found.grid), [], Request(found.chip.problem, found.settings)
    for order in found.orders:
        parts = sorted(
            (part for (own, part), multiple in multiples.items() if own == order and multiple),
            key=lambda p: (p.term, sorted(p.cluster)),
        )
        for alike, problems in found.chip.batches(parts, order != "lossless", levels):
            with silenced():
                trial = found.values.trial(problems)
                scales = trial.time_scales
            wanted = np.maximum(scales.length / step, headroom * scales.steps()).max(0)
            grid = Grid.stepped(2 * np.ceil(wanted / 2 - 1e-6).astype(int).clip(1))  # a piece of no length may open up
            recipe = Recipe.of(trial, treatment_for(order, trial), grid, headroom * step * float(scales.density.max()))
            batches.append(
                Batch(order != "lossless", tuple(alike), tuple(multiples[order, part] for part in alike), recipe)
            )
    rounding = Backend(double=False).epsilon * sum(abs(m) * b.recipe.steps**0.5 for b in batches for m in b.multiples)
    named = tuple(zip(found.chip.place, levels.values(), strict=True))
    return ClusterRecipe(named, tuple(batches), request.backend, found.settings.tolerance, rounding)


def follow(recipe: ClusterRecipe, problem: Problem, backend: Backend | None) -> tuple[Outputs, Array]:
    """The outputs, and whether the steps still suit the numbers. With no backend, only the latter is found."""
    if tuple(problem.model.levels) != tuple(name for name, _ in recipe.levels):
        raise InputError("the plan was made for other modes; make a new one with Experiment.plan()")
    chip, covered = Chip(problem, neighbours(problem.model)), np.True_  # type: ignore[arg-type]
    levels = dict(enumerate(count for _, count in recipe.levels))
    owners = np.eye(len(chip.task.observables))[:, [k for k, _ in chip.terms]] if chip.terms else np.ones((1, 1))
    total = owners @ np.array([[term.terms.get((), 0)] for _, term in chip.terms] or [[0.0]])
    with silenced():
        for lossy, parts, multiples, own in recipe.batches:
            batch = stacked([chip.alone(part, lossy, levels) for part in parts])
            lowered = lower(own, batch)
            covered = covered & has_steps_for(own, lowered).all()
            if backend is not None:
                found = additive(batch, solve(lowered, own.treatment, own.grid, backend)) * np.ones((len(parts), 1))
                total = total + dot(owners[:, [part.term for part in parts]] * multiples, found)
    if chip.gates:
        return Outputs(namespace(total).exp(total)), covered
    times = chip.task.times.between(np.zeros((1, 1)), chip.duration + np.zeros((1, 1)))
    return Outputs((total + 0j * times)[None], times), covered
