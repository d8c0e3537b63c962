"""A cluster sum with its clusters and grids fixed, as a pure function of the chip's numbers."""

import dataclasses
import functools
import operator
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxboson.clusters import rates
from jaxboson.clusters.expansion import Expansion
from jaxboson.clusters.graph import Cluster
from jaxboson.clusters.parts import Chip, Cutout, Part, local_terms
from jaxboson.clusters.pieces import Catalogue
from jaxboson.clusters.sums import Sum, in_order
from jaxboson.clusters.values import Discretisation, additive, treatment_for
from jaxboson.errors import InputError, silenced
from jaxboson.numerics import Array, combine, dot, namespace, spread, take
from jaxboson.planning.execution import has_steps_for, lower, mean_outputs
from jaxboson.planning.plan import Recipe, make_recipe
from jaxboson.planning.request import backend_for
from jaxboson.planning.shots import noise_of
from jaxboson.planning.trial import Trial
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import Backend
from jaxboson.solver.probe import Outputs
from jaxboson.solver.treatments.base import Lowered, Treatment, solve
from jaxboson.tasks.layer import Layer
from jaxboson.tasks.question import Problem
from jaxboson.trees import changed


class Batch(NamedTuple):
    """Clusters of one shape. Each adds its value to the sum so many times."""

    order: str
    modes: tuple[tuple[int, ...], ...]
    terms: tuple[int, ...]
    multiples: tuple[int, ...]
    recipe: Recipe


class ClusterRecipe(NamedTuple):
    levels: tuple[tuple[str, int], ...]
    batches: tuple[Batch, ...]
    substeps: int
    backend: Backend
    tolerance: float
    single_error: float
    constant: tuple[tuple[complex, ...], ...] = ((0.0,),)
    """[answers, times]: what the sum holds beside the batches."""
    rates: tuple[str, ...] | None = None
    """The names of those that are kept."""

    @property
    def steps(self) -> int:
        return max((batch.recipe.steps for batch in self.batches), default=0)


def multiples(found: Sum, chosen: Mapping[Expansion, Iterable[Cluster]]) -> dict[tuple[str, Part], int]:
    """The sum of these clusters' weights is Σ multiple·value over these orders and parts."""
    times: dict[tuple[str, Part], int] = defaultdict(int)
    for e, clusters in chosen.items():
        for cluster, multiple in e.multiples(clusters).items():
            times[e.order, Part(cluster, e.term)] += multiple
            if before := found.before(e.order):
                times[before, Part(cluster, e.term)] -= multiple
    return {key: multiple for key, multiple in times.items() if multiple}


def fix(found: Sum, headroom: float) -> ClusterRecipe:
    """For the whole sum, on its finest grid."""
    grid = found.grid._replace(halvings=max(found.halvings.values(), default=1))
    recipe = fix_parts(found, multiples(found, found.weights), grid, headroom)
    kept = tuple(rates.gathered(found)) if found.has_rates else None
    return recipe._replace(constant=tuple(map(tuple, found.constant().tolist())), rates=kept)


def fix_parts(
    found: Sum, times: Mapping[tuple[str, Part], int], grid: Discretisation, headroom: float
) -> ClusterRecipe:
    step, values, batches = grid.step / 2**grid.halvings / headroom, found.values, []
    for order in found.orders:
        alike = defaultdict[Any, dict[Part, Cutout]](dict)
        for part in in_order(part for own, part in times if own == order):
            cutout = values.cut(order, part, grid)
            alike[cutout.shape][part] = cutout
        for parts in alike.values():
            with silenced():
                trial = values.trial(list(parts.values()), grid, headroom)
                if order != "noise":
                    recipe = _on_steps(trial, treatment_for(order, trial), step, headroom)
                elif noise_of(trial.problem):
                    request = dataclasses.replace(trial.request, purpose="plan", headroom=headroom)
                    recipe = make_recipe(values.averaged(request), headroom)
                else:
                    continue
            columns = zip(*((found.chip.arranged(p), p.term, times[order, p]) for p in parts), strict=True)
            batches.append(Batch(order, *columns, recipe))  # type: ignore[call-arg, arg-type]
    rounding = Backend(double=False).epsilon * sum(abs(m) * b.recipe.steps**0.5 for b in batches for m in b.multiples)
    named = tuple(zip(found.chip.place, values.levels(grid).values(), strict=True))
    backend = backend_for(found.settings)
    return ClusterRecipe(named, tuple(batches), values.substeps(grid), backend, found.settings.tolerance, rounding)


def _on_steps(trial: Trial, treatment: Treatment, step: float, headroom: float) -> Recipe:
    scales = trial.time_scales
    wanted = np.maximum(scales.length / step, headroom * scales.steps()).max(0)
    grid = Grid.stepped(2 * np.ceil(wanted / 2 - 1e-6).astype(int).clip(1))  # a piece of no length may open up
    return Recipe.of(trial, treatment, grid, headroom * step * float(scales.density.max()))


@dataclasses.dataclass(frozen=True)
class Bound:
    """A batch with the numbers of some chips. Equal clusters are one point, within a chip or in several."""

    batch: Batch
    problem: Problem
    lowered: Lowered
    point: np.ndarray
    """[chips, clusters]"""

    @property
    def covered(self) -> Array:
        return has_steps_for(self.batch.recipe, self.lowered).all()

    def read(self, quantity: Callable[[Lowered, Grid], Array]) -> Array:
        """[chips, clusters, ...] of a quantity that has a row for each point."""
        return take(spread(quantity(self.lowered, self.batch.recipe.grid), self.point.max() + 1), self.point, 0)

    def shares(self, backend: Backend) -> Array:
        """[chips, clusters, n]: what each adds to the sum."""
        recipe = self.batch.recipe

        def value(lowered: Lowered, grid: Grid) -> Array:
            solution = solve(lowered, recipe.treatment, grid, backend)
            found = additive(self.problem, mean_outputs(recipe, solution).values, solution.correction)
            return found - additive(self.problem, solution.outputs.values[:: recipe.shots]) if recipe.rule else found

        return self.read(value) * np.array(self.batch.multiples)[:, None]


def bind(recipe: ClusterRecipe, problems: Sequence[Problem], nominal: Problem | None = None) -> list[Bound]:
    """The gates are read in the frames of the `nominal` problem, if there is one."""
    if tuple(problems[0].model.levels) != tuple(name for name, _ in recipe.levels):
        raise InputError("the plan was made for other modes; make a new one with Experiment.plan()")
    catalogue, levels, found = Catalogue(), dict(enumerate(count for _, count in recipe.levels)), []
    chips, known = [Chip(problem, catalogue) for problem in problems], nominal and Chip(nominal, catalogue)

    def cutouts(chip: Chip, batch: Batch) -> Iterable[Cutout]:
        return (chip.cut(*part, batch.order, levels) for part in zip(batch.modes, batch.terms, strict=True))

    for batch in recipe.batches:
        points, point = dict[Any, tuple[int, Cutout, Cutout]](), []
        for chip in chips:
            for own, blind in zip(cutouts(chip, batch), cutouts(known or chip, batch), strict=True):
                point.append(points.setdefault((own.content, blind.content), (len(points), own, blind))[0])
        _, owns, blinds = zip(*points.values(), strict=True)
        problem = chips[0].batch(owns, recipe.substeps)
        if known:
            probe: Any = lower(batch.recipe, known.batch(blinds, recipe.substeps)).probe
            problem = problem._replace(task=changed(problem.task, frame=probe.frequencies[:: batch.recipe.shots]))
        found.append(Bound(batch, problem, lower(batch.recipe, problem), np.reshape(point, (len(chips), -1))))
    return found


def follow(recipe: ClusterRecipe, problem: Problem, backend: Backend) -> tuple[Outputs, Array]:
    """The outputs, and whether the steps still suit the numbers."""
    with silenced():
        bound = bind(recipe, [problem])
        covered = functools.reduce(operator.and_, (each.covered for each in bound), np.True_)
        return outputs(recipe, bound, problem, backend), covered


def outputs(recipe: ClusterRecipe, bound: Sequence[Bound], problem: Problem, backend: Backend) -> Outputs:
    """With a row for each chip."""
    shares, total = {each.batch: each.shares(backend) for each in bound}, np.array(recipe.constant)[None]
    if isinstance(problem.task, Layer):
        total = sum((found[:, :, :1].sum(1) for found in shares.values()), total[0])
        kept = None if recipe.rates is None else _rates(recipe.rates, shares, list(problem.model.levels))
        return Outputs(namespace(total).exp(total), rates=kept)
    owners = np.eye(len(recipe.constant))[:, [k for k, _ in local_terms(problem)]]
    total = sum((dot(owners[:, list(batch.terms)], found) for batch, found in shares.items()), total)
    return Outputs(total, problem.question.task.times.between(np.zeros((1, 1)), problem.final_time()))


def _rates(keys: tuple[str, ...], values: Mapping[Batch, Array], names: list[str]) -> dict[str, Array]:
    place, total = {key: k for k, key in enumerate(keys)}, np.zeros((1, len(keys)))
    for batch, found in values.items():
        labels = (rates.label(string, modes, names) for modes in batch.modes for string in range(found.shape[2] - 1))
        row = np.array([place.get(label, -1) for label in labels])
        (column,) = np.nonzero(row >= 0)
        gathering = scipy.sparse.csr_array((np.ones(len(column)), (row[column], column)), shape=(len(keys), len(row)))
        total = total + combine(gathering, found[..., 1:].reshape(len(found), -1))
    return OrderedDict(zip(keys, total.T, strict=True))
