"""A plan: all that is static about a solve, so that the solve itself is a pure function."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxboson.model.equation import linear_defaults
from jaxboson.model.signals import Outline
from jaxboson.planning import levels, rank
from jaxboson.planning.report import Report
from jaxboson.planning.request import require_steps
from jaxboson.planning.trial import Trial
from jaxboson.solver.basis import Basis
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import Backend
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.low_rank import LowRank
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.trees import pytree, static

SLACK = 1.1
"""Steps this much longer than planned stay near the safety factor of the error estimate."""


class Guard(NamedTuple):
    """A coarse run that checks the top levels, where those are the solver's own choice."""

    treatment: Treatment
    grid: Grid
    modes: tuple[bool, ...]
    limit: float
    """On the share of the time spent there."""


class Recipe(NamedTuple):
    basis: Basis
    treatment: Treatment
    grid: Grid
    outlines: tuple[Outline | None, ...]
    overlaps: tuple[int, ...]
    linear: tuple[str, ...]
    backend: Backend
    tolerance: float
    stride: float
    """The most length·density that one step may cover."""
    single_error: float = 0.0
    """What solving in single precision would add to the error."""
    loss: float = math.inf
    """The most Σrate·duration for which the treatment was chosen."""
    discarded: float = math.inf
    """The most weight that a cut to low rank may throw away."""
    guard: Guard | None = None

    @classmethod
    def of(cls, trial: Trial, treatment: Treatment, grid: Grid, stride: float) -> "Recipe":
        request, timeline = trial.request, trial.sketch.lowered.timeline
        # A few of one signal's pulses may always come to overlap.
        pairs = zip(timeline.overlaps, timeline.distinct, strict=True)
        overlaps = tuple(min(max(2 * int(most), 4), signal.start.shape[1]) for most, signal in pairs)
        fixed = timeline.outlines, overlaps, linear_defaults(trial.problem.model)
        chunked = trial.chunked(treatment, request.points)[0]
        return cls(
            trial.basis, chunked, grid, *fixed, request.backend, request.settings.tolerance, 1e-9 + SLACK * stride
        )

    @property
    def levels(self) -> tuple[tuple[str, int], ...]:
        return tuple(self.basis.levels_by_mode.items())

    @property
    def steps(self) -> int:
        return self.grid.steps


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
    _recipe: Any = static()
    """A `Recipe`, or one for a sum over clusters."""

    @property
    def levels(self) -> dict[str, int]:
        return dict(self._recipe.levels)

    @property
    def steps(self) -> int:
        return self._recipe.steps

    def __repr__(self) -> str:
        size = f"{self._recipe.basis.size:,} states" if isinstance(self._recipe, Recipe) else "linked clusters"
        return f"Plan({size}, {self.steps:,} steps, residual {self.residual!r})"


def recipe_of(plan: Plan) -> Any:
    return plan._recipe


def make_recipe(report: Report, headroom: float) -> Recipe:
    """For numbers that may grow until they need `headroom` times the steps.

    A tuner plans again as it goes and checks its result, so its recipe has no guard.
    """
    request, (treatment, grid, *_) = report.trial.request, report.solved
    guarded, settings = request.purpose == "plan", request.settings
    trial, guard = _roomier(report, headroom) if guarded else (report.trial, None)
    scales, planned = trial.sketch.time_scales, report.trial.sketch.time_scales
    counts = grid.counts * (scales.density / planned.density.clip(1e-30)).max(0).clip(1)
    stride = float((scales.length * scales.density / counts.clip(2) * ~grid.waits).max())
    # A drive that is off needs no steps, but its derivative does: an integral with the error (h·fastest)⁴/2880.
    turn = (2880 * max(10 * settings.tolerance, 1e-6)) ** 0.25 if guarded else math.pi
    least = np.maximum(headroom * scales.steps(), scales.length * scales.fastest / turn).max(0)
    grid = grid.with_counts(np.maximum(headroom * counts, least).clip(1)).even()  # a piece of no length may open up
    discarded = math.inf
    if isinstance(treatment, LowRank):
        typical = float(np.max(report.solved.answer.scales.typical))
        discarded = max(settings.tolerance, 2 * report.solved.residual) / treatment.error(None, typical)
        treatment = rank.with_headroom(treatment, headroom)
        grid = treatment.suited(grid)
    require_steps(grid.steps)
    chosen = settings.residual == "auto" and treatment.name != "full"
    loss = float((trial.terms.rates.sum(1) * scales.length.sum(1)).max()) if chosen else math.inf
    rounding = report.truncation.coarse.round_off(grid, Backend(double=False).epsilon)
    recipe = Recipe.of(trial, treatment, grid, stride)
    return recipe._replace(single_error=rounding, loss=SLACK * headroom * loss, discarded=discarded, guard=guard)


def _roomier(report: Report, headroom: float) -> tuple[Trial, Guard | None]:
    """Levels that the solver picked get headroom too, and may fill up as far as those that met the tolerance did."""
    trial, reach, found, tolerance = (
        report.trial,
        report.reach,
        report.truncation,
        report.trial.request.settings.tolerance,
    )
    if reach.widened(trial.basis, everywhere=False).size == trial.basis.size:
        return trial, None
    judge = found.judge if not found.judge.facing(trial.lowered.probe).backward and trial.sketch is trial else NoJump()
    modes, grid = reach.free & ~reach.turned(trial.basis), found.coarse.grid
    filled = trial.sketch.run(judge, grid).solution.occupancy @ levels.edge_states(trial.basis, modes)
    # An error far below the tolerance may be so by chance.
    spare = np.clip(tolerance / max(found.error, 1e-300), 1 / levels.SHARE, 100)
    limit = max(float((filled / found.coarse.duration).max() * spare), levels.SHARE * tolerance)
    roomier = trial.on(reach.grown(trial.basis, found.blamed, headroom - 1))
    if headroom > 1 and roomier.fits(report.solved.treatment) and roomier.basis.size <= headroom**4 * trial.basis.size:
        trial = roomier
    grid = grid.with_counts((2 * headroom * trial.sketch.time_scales.steps().max(0)).clip(1))
    return trial, Guard(trial.sketch.chunked(judge)[0], grid, tuple(modes.tolist()), limit)
