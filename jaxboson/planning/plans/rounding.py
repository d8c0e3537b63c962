"""What single precision does to a traced solve, where the model's own numbers are rounded before any frame is taken."""

import dataclasses

import jax
import numpy as np

from jaxboson.errors import missed
from jaxboson.planning.pilot import Pilot
from jaxboson.planning.plans.recipe import Recipe
from jaxboson.planning.report import Report
from jaxboson.planning.trial import Trial
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.cutting import cut


def with_rounding(report: Report, recipe: Recipe) -> tuple[Report, Recipe]:
    """The recipe learns of it. A plan that is made for single precision also reports it."""
    error = _measured(report.selection.pilot)
    recipe = dataclasses.replace(recipe, single_error=recipe.single_error + error)
    if recipe.backend.double:
        return report, recipe
    step = report.error["step"] + error
    warnings = list(report.warnings)
    if error > recipe.tolerance:
        warnings.append(missed("round-off", step, recipe.tolerance, "plan and solve inside `with jax.enable_x64():`"))
    return report._replace(error=report.error | {"step": step}, warnings=warnings), recipe


def _measured(pilot: Pilot) -> float:
    """By moving every number as far as rounding may."""
    trial = pilot.trial.sketch
    timeline = trial.lowered.timeline
    probe = trial.lowered.probe
    random = np.random.default_rng(0)

    def nudged(leaf: np.ndarray) -> np.ndarray:
        return leaf * (1 + Backend(double=False).epsilon / 2 * random.uniform(0.3, 1) * random.choice((-1, 1)))

    problem = trial.problem._replace(model=jax.tree.map(nudged, trial.problem.model))
    # The pulses' edges stay where they are, since those that coincide may change places when they move.
    pairs = zip(problem.lower(trial.basis).timeline.distinct, timeline.distinct, strict=True)
    signals = [new._replace(start=old.start, envelope=old.envelope) for new, old in pairs]
    moved = Trial(trial.request, trial.basis, problem, cut(signals, probe.marks, timeline.duration, probe.listed))
    with np.errstate(all="ignore"):
        distance = trial.distance(moved.run(pilot.treatment, pilot.grid), trial.run(pilot.treatment, pilot.grid))
    return 2 * float(distance.max())  # a phase is a rounded frequency times a rounded time, rounded
