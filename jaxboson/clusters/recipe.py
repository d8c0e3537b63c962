"""A cluster sum with its clusters and grids fixed, as a pure function of the chip's numbers."""

import math
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxboson.clusters.graph import neighbours
from jaxboson.clusters.growth import Sum
from jaxboson.clusters.parts import Chip, Part, stacked
from jaxboson.clusters.values import ROUTES, additive
from jaxboson.errors import InputError
from jaxboson.model.equation import linear_defaults
from jaxboson.numerics import Array, dot, namespace
from jaxboson.planning.former import refinement
from jaxboson.planning.former.execution import has_steps_for, lower
from jaxboson.planning.former.plan import SLACK, Recipe
from jaxboson.planning.former.trial import NONE
from jaxboson.solver.former.engine import Engine
from jaxboson.solver.former.probe import Outputs
from jaxboson.solver.former.solve import solve
from jaxboson.tasks.question import Problem


class Batch(NamedTuple):
    lossy: bool
    parts: tuple[Part, ...]
    multiples: tuple[int, ...]
    recipe: Recipe


class ClusterRecipe(NamedTuple):
    levels: tuple[tuple[str, int], ...]
    batches: tuple[Batch, ...]
    double: bool
    devices: int
    tolerance: float
    single_error: float

    @property
    def counts(self) -> tuple[int, ...]:
        return max((batch.recipe.counts for batch in self.batches), key=sum, default=())


def fix(found: Sum, headroom: float, least: float = 0.0, halvings: int | None = None) -> ClusterRecipe:
    """Clusters of more than two sites that weigh less than `least` are left out."""
    multiples: dict[tuple[str, Part], int] = defaultdict(int)
    for e in found.expansions:
        small, before = 2 if e.tier == "lossless" else int(e.tier == found.tiers[1]), found.tiers.index(e.tier) - 1
        heavy = [c for c, w in found.weights(e).items() if e.graph.size(c) <= small or abs(w).max() >= least]
        for cluster, multiple in e.multiples({inner for c in heavy for inner in (c, *e.graph.inside(c))}).items():
            multiples[e.tier, Part(cluster, e.term)] += multiple
            multiples[found.tiers[before], Part(cluster, e.term)] -= multiple * (before >= 0)
    step = found.grid.step / 2 ** (found.grid.halvings if halvings is None else halvings) / headroom
    levels, batches, settings, engine = found.values.levels(found.grid), [], found.settings, Engine()
    for tier in found.tiers:
        parts = sorted(
            (part for (own, part), multiple in multiples.items() if own == tier and multiple),
            key=lambda p: (p.term, sorted(p.cluster)),
        )
        for alike, problems in found.chip.batches(parts, tier != "lossless", levels):
            with warnings.catch_warnings(action="ignore"):
                trial = found.values.trial(problems)
                pace, engine, cues = trial.pace, trial.request.engine, trial.lowered.timeline.cues
            wanted = np.maximum(pace.length / step, headroom * refinement.needed(pace, 0.0)).max(0)
            counts = refinement.even(np.ceil(wanted - 1e-6).astype(int)).clip(2)
            route = trial.chunked(ROUTES[tier] if trial.sizes.channels else NONE, points=len(alike))[0]
            stride = 1e-9 + SLACK * headroom * step * float(pace.density.max())
            outlines, linear = tuple(cue.signal.envelope.outline for cue in cues), linear_defaults(problems[0].model)
            recipe = Recipe(
                trial.basis,
                route,
                tuple(counts.tolist()),
                outlines,
                (),
                linear,
                engine.devices,
                engine.double,
                settings.tolerance,
                0.0,
                stride,
                math.inf,
                None,
            )
            batches.append(
                Batch(tier != "lossless", tuple(alike), tuple(multiples[tier, part] for part in alike), recipe)
            )
    rounding = float(np.finfo(np.float32).eps) * sum(
        abs(m) * sum(b.recipe.counts) ** 0.5 for b in batches for m in b.multiples
    )
    named = tuple(zip(found.chip.place, levels.values(), strict=True))
    return ClusterRecipe(named, tuple(batches), engine.double, engine.devices, settings.tolerance, rounding)


def follow(recipe: ClusterRecipe, problem: Problem, engine: Engine | None) -> tuple[Outputs, Array]:
    """The outputs, and whether the steps still suit the numbers. With no engine, only the latter is found."""
    if tuple(problem.model.levels) != tuple(name for name, _ in recipe.levels):
        raise InputError("the plan was made for other modes; make a new one with Experiment.plan()")
    chip, covered = Chip(problem, neighbours(problem.model)), np.True_  # type: ignore[arg-type]
    levels = dict(enumerate(count for _, count in recipe.levels))
    owners = np.eye(len(chip.task.observables))[:, [k for k, _ in chip.terms]] if chip.terms else np.ones((1, 1))
    total = owners @ np.array([[term.terms.get((), 0)] for _, term in chip.terms] or [[0.0]])
    with warnings.catch_warnings(action="ignore"):
        for lossy, parts, multiples, own in recipe.batches:
            batch = stacked([chip.alone(part, lossy, levels) for part in parts])
            lowered = lower(own, batch)
            covered = covered & has_steps_for(own, lowered).all()
            if engine is not None:
                outputs, outcome = solve(lowered, own.route, np.array(own.counts), engine)
                lossless = None if outcome.lossless is None else lowered.probe.finish(outcome.lossless).values
                found = additive(batch, outputs.values, lossless) * np.ones((len(parts), 1))
                total = total + dot(owners[:, [part.term for part in parts]] * multiples, found)
    if chip.gates:
        return Outputs(namespace(total).exp(total)), covered
    times = chip.task.times.between(np.zeros((1, 1)), chip.duration + np.zeros((1, 1)))
    return Outputs((total + 0j * times)[None], times), covered
