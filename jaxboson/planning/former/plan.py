"""A plan: all that is static about a solve, so that the solve itself is a pure function."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxboson.model.equation import linear_defaults
from jaxboson.model.signals import Outline
from jaxboson.planning.former import levels, refinement
from jaxboson.planning.former.report import Report
from jaxboson.planning.former.request import require_steps
from jaxboson.planning.former.trial import SURVEY, Trial
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.outcome import Route
from jaxboson.trees import pytree, static

SLACK = 1.1
"""Steps this much longer than planned stay near the safety factor of the error estimate."""
_SIMPSON = 2880
"""A drive that is off needs no steps, but its derivative does: an integral with the error (h·fastest)⁴ over this."""
_SLOPE_TOLERANCES, _FINEST_SLOPE = 10, 1e-6
_MOST_SPARE = 100
"""An error far below the tolerance may be so by chance."""
_FEW_PULSES = 4
"""So many of one signal's pulses may always come to overlap."""


class Guard(NamedTuple):
    """A coarse run that watches the top levels, where those are the solver's own choice."""

    route: Route
    counts: tuple[int, ...]
    modes: tuple[bool, ...]
    limit: float
    """On the share of the time spent there."""


class Recipe(NamedTuple):
    basis: Basis
    route: Route
    counts: tuple[int, ...]
    outlines: tuple[Outline | None, ...]
    crowds: tuple[int, ...]
    linear: tuple[str, ...]
    devices: int
    double: bool
    tolerance: float
    single_error: float
    """What solving in single precision would add to the error."""
    stride: float
    """The most length·density that one step may cover."""
    exposure: float
    """The most Σrate·duration for which the residual was chosen."""
    guard: Guard | None

    @property
    def levels(self) -> tuple[tuple[str, int], ...]:
        return tuple(self.basis.levels_by_mode.items())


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
        return sum(max(count, 0) for count in self._recipe.counts)

    def __repr__(self) -> str:
        size = f"{self._recipe.basis.size:,} states" if isinstance(self._recipe, Recipe) else "linked clusters"
        return f"Plan({size}, {self.steps:,} steps, residual {self.residual!r})"


def recipe_of(plan: Plan) -> Any:
    return plan._recipe


def make_recipe(report: Report, headroom: float, guarded: bool = True) -> Recipe:
    """For numbers that may grow until they need `headroom` times the steps.

    A tuner plans again as it goes and checks its result, so its recipe need not be `guarded`.
    """
    trial, guard = _roomier(report, headroom) if guarded else (report.trial, None)
    request, pace, timeline = trial.request, trial.scout.pace, trial.scout.lowered.timeline
    tolerance, planned = request.settings.tolerance, report.trial.scout.pace
    turn = (_SIMPSON * max(_SLOPE_TOLERANCES * tolerance, _FINEST_SLOPE)) ** 0.25 if guarded else math.pi
    counts = report.counts * (pace.density / planned.density.clip(1e-30)).max(0).clip(1)
    waits = (timeline.lasts.any(0) | request.question.timeless) & (report.counts == 0)
    stride = 1e-9 + SLACK * float((pace.length * pace.density / counts.clip(2) * ~waits).max())
    least = np.maximum(headroom * refinement.needed(pace, 0.0), pace.length * pace.fastest / turn).max(0)
    counts = refinement.even(np.ceil(np.maximum(headroom * counts, least)).astype(int)).clip(2)  # a piece may open up
    counts = np.where(waits, -1 * timeline.driven, counts)
    require_steps(counts)
    found = report.answer.route
    route = trial.chunked(found._replace(survey=False), int(counts.clip(0).sum()))[0]
    route = route._replace(rounds=-(-found.rounds * found.chunk // route.chunk))
    chosen = request.settings.residual == "auto" and route.treatment != "full"
    exposure = float((trial.scout.lowered.terms.rates.sum(1) * pace.length.sum(1)).max()) if chosen else math.inf
    return Recipe(
        trial.basis,
        route,
        tuple(counts.tolist()),
        tuple(cue.signal.envelope.outline for cue in timeline.cues),
        tuple(min(max(2 * int(cue.crowd), _FEW_PULSES), cue.signal.start.shape[1]) for cue in timeline.cues),
        linear_defaults(request.problem.model),
        request.engine.devices,
        request.engine.double,
        tolerance,
        report.allowed.round_off(counts, double=False),
        stride,
        SLACK * headroom * exposure,
        guard,
    )


def _roomier(report: Report, headroom: float) -> tuple[Trial, Guard | None]:
    """Levels that the solver picked get headroom too, and may fill up as far as those that met the tolerance did."""
    trial, reach, cut = report.trial, report.reach, report.allowed.cut
    if reach.widened(trial.basis, everywhere=False).size == trial.basis.size:
        return trial, None
    judged = cut.route if not trial.lowered.facing(cut.route).backward and trial.scout is trial else SURVEY
    route, modes = judged._replace(survey=True), reach.free & ~reach.turned(trial.basis)
    filled = (
        trial.scout.run(route, cut.counts).occupancy
        @ levels.edge_states(trial.basis, modes)
        / cut.exposure.duration.clip(1e-30)
    )
    spare = trial.request.settings.tolerance / max(report.error["truncation"], 1e-300)
    limit = max(
        float(filled.max()) * min(max(spare, 1 / levels.SHARE), _MOST_SPARE),
        levels.SHARE * trial.request.settings.tolerance,
    )
    roomier = Trial(trial.request, reach.grown(trial.basis, cut.effect().blamed, headroom - 1))
    if headroom > 1 and roomier.fits(report.answer.route) and roomier.basis.size <= headroom**4 * trial.basis.size:
        trial = roomier
    counts = np.ceil(2 * headroom * refinement.needed(trial.scout.pace, 0.0).max(0)).astype(int).clip(1)
    timeline = trial.scout.lowered.timeline
    counts = np.where(timeline.lasts.any(0) & (report.counts == 0), -1 * timeline.driven, counts)
    return trial, Guard(trial.scout.chunked(route)[0], tuple(counts.tolist()), tuple(modes.tolist()), limit)
