"""What single precision does to a traced solve, where the model's own numbers are rounded before any frame is taken."""

import jax
import numpy as np

from jaxboson.errors import missed
from jaxboson.planning.former.plan import Recipe
from jaxboson.planning.former.report import Report
from jaxboson.planning.former.request import Request
from jaxboson.planning.former.trial import FULL, NONE, Trial
from jaxboson.solver.former.timeline import Timeline

_HALF_UNIT = float(np.finfo(np.float32).eps) / 2
_ROUNDINGS = 2
"""A phase is a rounded frequency times a rounded time, rounded."""


def with_rounding(report: Report, recipe: Recipe) -> tuple[Report, Recipe]:
    """Measures it, by moving every number as far as rounding may. A plan for single precision reports it."""
    trial, counts, random = report.trial.scout, report.allowed.cut.counts, np.random.default_rng(0)

    def nudged(leaf: np.ndarray) -> np.ndarray:
        return leaf * (1 + _HALF_UNIT * random.uniform(0.3, 1) * random.choice((-1, 1)))

    problem = trial.problem._replace(model=jax.tree.map(nudged, trial.problem.model))
    moved = Trial(Request(problem, trial.request.settings), trial.basis)
    route = FULL if trial.request.question.timeless else NONE
    with np.errstate(all="ignore"):
        if moved.lowered.timeline.edges.shape != trial.lowered.timeline.edges.shape:  # a function's survey has changed
            return report, recipe
        moved.lowered = moved.lowered._replace(timeline=_same_pieces(moved.lowered.timeline, trial.lowered.timeline))
        error = _ROUNDINGS * float(trial.distance(moved.run(route, counts), trial.run(route, counts)).max())
    recipe = recipe._replace(single_error=recipe.single_error + error)
    if recipe.double:
        return report, recipe
    step, warnings = report.error["step"] + error, report.warnings
    if error > recipe.tolerance:
        warnings = [
            *warnings,
            missed("round-off", step, recipe.tolerance, "plan and solve inside `with jax.enable_x64():`"),
        ]
    return report._replace(error=report.error | {"step": step}, warnings=warnings), recipe


def _same_pieces(moved: Timeline, given: Timeline) -> Timeline:
    """Edges that coincide may change places when they move, and the counts would then be for other pieces."""
    cues = (old._replace(signal=new.signal) for new, old in zip(moved.cues, given.cues, strict=True))
    return given._replace(cues=tuple(cues))
