"""What single precision does to a traced solve, where the model's own numbers are rounded before any frame is taken."""

import jax
import numpy as np

from jaxboson.errors import missed
from jaxboson.planning.plan import Recipe
from jaxboson.planning.report import Report
from jaxboson.planning.trial import Trial
from jaxboson.solver.layout import Backend
from jaxboson.solver.timeline import cut


def with_rounding(report: Report, recipe: Recipe) -> tuple[Report, Recipe]:
    """Measures it, by moving every number as far as rounding may. A plan for single precision reports it."""
    trial, grid, random = report.trial.sketch, report.truncation.coarse.grid, np.random.default_rng(0)

    def nudged(leaf: np.ndarray) -> np.ndarray:
        return leaf * (1 + Backend(double=False).epsilon / 2 * random.uniform(0.3, 1) * random.choice((-1, 1)))

    problem = trial.problem._replace(model=jax.tree.map(nudged, trial.problem.model))
    treatment = report.truncation.coarse.treatment
    timeline, probe = trial.lowered.timeline, trial.lowered.probe
    # The pulses' edges stay where they are, since those that coincide may change places when they move.
    pairs = zip(problem.lower(trial.basis).timeline.distinct, timeline.distinct, strict=True)
    signals = [new._replace(start=old.start, envelope=old.envelope) for new, old in pairs]
    moved = Trial(trial.request, trial.basis, problem, cut(signals, probe.marks, timeline.duration, probe.listed))
    with np.errstate(all="ignore"):  # a phase is a rounded frequency times a rounded time, rounded
        error = 2 * float(trial.distance(moved.run(treatment, grid), trial.run(treatment, grid)).max())
    recipe = recipe._replace(single_error=recipe.single_error + error)
    if recipe.backend.double:
        return report, recipe
    step, warnings = report.error["step"] + error, report.warnings
    if error > recipe.tolerance:
        warnings = [
            *warnings,
            missed("round-off", step, recipe.tolerance, "plan and solve inside `with jax.enable_x64():`"),
        ]
    return report._replace(error=report.error | {"step": step}, warnings=warnings), recipe
