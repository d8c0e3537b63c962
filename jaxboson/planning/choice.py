"""The second stage of planning: the cheapest treatment of loss that meets the tolerance, and what it leaves out."""

import math

import numpy as np

from jaxboson.planning import sampling, steps
from jaxboson.planning.levels import Truncation
from jaxboson.planning.request import AFFORDABLE
from jaxboson.planning.trial import GRIDS
from jaxboson.solver.layout import COMPILING
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.diagonal import Diagonal
from jaxboson.solver.treatments.first_order import FirstOrder, FirstOrderMatrices
from jaxboson.solver.treatments.full import Full
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.solver.treatments.trajectories import Trajectories


def choose_treatment(found: Truncation) -> tuple[Treatment, float]:
    """If none meets it, the one that comes nearest."""
    trial, asked = found.trial, found.trial.request.settings.residual
    if found.exact or asked == "full":
        return found.exact or Full(), 0.0
    if not trial.sizes.channels:  # with no jump, R is 0 by any treatment
        return NoJump(), 0.0
    known = [NoJump(), *[FirstOrder()] * bool(trial.lowered.probe.rank), sampling.likely(found), Full()]
    if asked == "auto":
        known = [treatment for treatment in known if treatment.name in trial.request.question.treatments]
    else:
        known = [treatment for treatment in (*known, Diagonal(), FirstOrderMatrices()) if treatment.name == asked]
    fitting = sorted(filter(trial.fits, known), key=lambda treatment: _rank(found, treatment)) or known[:1]
    errors, trying = {}, fitting if asked == "auto" else fitting[:1]
    for treatment, rival in zip(trying, [*trying[1:], None], strict=True):
        trial.require(treatment)
        errors[treatment] = _error(found, treatment, _cost(found, rival) if rival else math.inf)
        if errors[treatment] <= found.for_residual:
            break
    return min(errors.items(), key=lambda entry: entry[1])


def _cost(found: Truncation, treatment: Treatment) -> float:
    """With a handicap for those that compile a program of their own, and more for the noise of sampling."""
    operations = GRIDS * found.trial.operations(treatment, found.coarse.grid.steps)
    return operations + COMPILING * (isinstance(treatment, FirstOrder) / 4 + isinstance(treatment, Trajectories) / 2)


def _rank(found: Truncation, treatment: Treatment) -> tuple[float, ...]:
    """However weak the loss, the derivative by its rate is not small, so a plan pays more for one that has it."""
    cost, purpose = _cost(found, treatment), found.trial.request.purpose
    if purpose == "run":
        return (cost,)
    # The whole matrix has the exact derivative, and that compiles sooner.
    credit = isinstance(treatment, Full) * COMPILING / (20 if purpose == "tuning" else 1)
    return isinstance(treatment, Trajectories), isinstance(treatment, NoJump) or cost > AFFORDABLE, cost - credit


def _error(found: Truncation, treatment: Treatment, rival: float) -> float:
    """The treatment's own estimate, or a sharper one where that costs far less than the next treatment."""
    trial, losses, allowed = found.trial, found.coarse.losses, found.for_residual
    error = float(treatment.error(losses, 0.0).max())
    if isinstance(treatment, Trajectories):  # more are drawn until they meet it
        return min(error, allowed)
    if isinstance(treatment, FirstOrder):
        # An optimiser needs the slope of the loss far less exactly than the final check needs its value.
        if trial.request.purpose == "tuning" and losses.second.max() < 0.1:
            return min(error, allowed)
        if error <= allowed or rival == math.inf:
            answer = trial.run(treatment, steps.first_grid(found, treatment))
            error = float(treatment.error(losses, trial.size(answer.solution.correction, answer)).max())
    if error <= allowed:
        return error
    pilot = 2 * trial.sketch.operations(sampling.PILOT, found.coarse.grid.steps)
    hopeful = isinstance(treatment, NoJump) and losses.effect.max() <= 3 * allowed and max(pilot, COMPILING / 2) < rival
    if (
        rival == math.inf
        and trial.fits(Full())
        and _cost(found, Full()) < max(pilot, _cost(found, treatment)) + COMPILING / 4
    ):
        rough, exact = (steps.converge(found, which, allowed) for which in (treatment, Full()))
        return float(trial.distance(rough.answer, exact.answer).max()) + exact.step
    if (hopeful or rival == math.inf) and trial.sketch.fits(sampling.PILOT):
        return float(np.minimum(error, sampling.distance(found, treatment)))
    return error
