"""A plan: all that is static about a solve, so that the solve itself is a pure function."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxboson.model.equation import linear_defaults
from jaxboson.model.signals import Outline
from jaxboson.planning import rank
from jaxboson.planning.report import Report
from jaxboson.planning.request import require_steps
from jaxboson.planning.shots import Rule
from jaxboson.planning.swings import Swings, swings_of
from jaxboson.planning.trial import Trial
from jaxboson.planning.truncation import SHARE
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
    """Watches the states from which weight could leave the basis."""

    edge: bytes
    """Whether each state is one of them."""
    limit: float
    """On the share of the time spent there."""
    run: tuple[Treatment, Grid] | None
    """A coarse run of its own, where the solve has no populations."""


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
    swings: Swings = ()
    rule: Rule | None = None
    """For the mean over noise."""

    @classmethod
    def of(cls, trial: Trial, treatment: Treatment, grid: Grid, stride: float) -> "Recipe":
        request, timeline = trial.request, trial.sketch.lowered.timeline
        # A few of one signal's pulses may always come to overlap.
        pairs = zip(timeline.overlaps, timeline.distinct, strict=True)
        overlaps = tuple(min(max(2 * int(most), 4), signal.start.shape[1]) for most, signal in pairs)
        fixed = timeline.outlines, overlaps, linear_defaults(trial.problem.model)
        chunked = trial.chunked(treatment, request.points)[0]
        settings = request.backend, request.settings.tolerance, 1e-9 + SLACK * stride
        return cls(trial.basis, chunked, grid, *fixed, *settings, swings=swings_of(trial.problem.model))

    @property
    def levels(self) -> tuple[tuple[str, int], ...]:
        return tuple((mode, max(count, 2)) for mode, count in self.basis.levels_by_mode.items())

    @property
    def steps(self) -> int:
        return self.grid.steps

    @property
    def shots(self) -> int:
        return self.rule.shots if self.rule else 1


@pytree
class Plan:
    """The choices that met an experiment's tolerance, frozen so that JAX can trace `Experiment.solve`.

    `Experiment.plan` makes one.

    Attributes:
        residual: The name of the method for loss.
        error: The estimated errors for the numbers that it was made with, as in a `Result`.

    Examples:
        The slope of exp(−t/T1) by T1, at t = T1 = 1 µs:

        >>> import jax
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=1000)])
        >>> decay = jb.Experiment(qubit, jb.Expect("n(q)", state={"q": 1}), duration=1000)
        >>> with jax.enable_x64():
        ...     plan = decay.plan()
        ...     slope = jax.grad(lambda t1: decay.replace({"q.t1": t1}).solve(plan).values["n(q)"][-1].real)(1000.0)
        >>> print(f"{float(slope):.2e}")
        3.68e-04
    """

    residual: str = static()
    error: dict[str, float]
    _recipe: Any = static()
    """A `Recipe`, or one for a sum over clusters."""

    @property
    def levels(self) -> dict[str, int]:
        """How many levels of each mode it keeps, by the mode's name."""
        return dict(self._recipe.levels)

    @property
    def steps(self) -> int:
        """How many time steps one solve takes."""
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
    trial, guard = report.trial, _guard(report, headroom)
    scales, counts = trial.sketch.time_scales, grid.counts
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
    recipe = Recipe.of(trial, treatment, grid, stride)._replace(rule=report.mean.rule if report.mean else None)
    return recipe._replace(single_error=rounding, loss=SLACK * headroom * loss, discarded=discarded, guard=guard)


def _guard(report: Report, headroom: float) -> Guard | None:
    """The edge may fill up as far as the error, which grows with it, stays within the tolerance."""
    trial, found, (treatment, _, answer, *_) = report.trial, report.truncation, report.solved
    if found.edge is None or not found.edge.any():
        return None
    occupancy, run, coarse = answer.solution.occupancy, None, found.coarse
    if occupancy is None or treatment.facing(trial.lowered.probe).backward or trial.sketch is not trial:
        grid = coarse.grid.with_counts((2 * headroom * coarse.scales.steps().max(0)).clip(1))
        vectors = NoJump(normalised=not coarse.weak, forward=True)
        occupancy, run = (
            trial.sketch.run(vectors, coarse.grid).solution.occupancy,
            (trial.sketch.chunked(vectors)[0], grid),
        )
    # An error far below the tolerance may be so by chance.
    tolerance = trial.request.settings.tolerance
    spare = np.clip(tolerance / max(found.own, 1e-300), 1 / SHARE, 100)
    limit = max(float((occupancy @ found.edge / coarse.duration).max() * spare), SHARE * tolerance)
    return Guard(found.edge.tobytes(), limit, run)
