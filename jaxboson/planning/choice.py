"""The second stage of planning: the cheapest treatment of loss that meets the tolerance, and what it leaves out."""

import math

import numpy as np

from jaxboson.planning import rank, sampling, steps
from jaxboson.planning.request import AFFORDABLE
from jaxboson.planning.trial import GRIDS
from jaxboson.planning.truncation import Truncation
from jaxboson.solver.layout import COMPILING
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.diagonal import Diagonal
from jaxboson.solver.treatments.first_order import FirstOrder, FirstOrderMatrices
from jaxboson.solver.treatments.full import Full
from jaxboson.solver.treatments.low_rank import LowRank
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.solver.treatments.trajectories import Trajectories


def choose_treatment(found: Truncation) -> tuple[Treatment, float]:
    """If none meets it, the one that comes nearest."""
    trial, asked = found.trial, found.trial.request.settings.residual
    if exact := found.exact or trial.request.asked:
        return exact, 0.0
    if not trial.sizes.channels:  # with no jump, R is 0 by any treatment
        return NoJump(), 0.0
    vectors = [NoJump(), *[FirstOrder()] * bool(trial.lowered.probe.rank), sampling.likely(found)]
    low = found.measured.judge
    if not isinstance(low, LowRank):
        low = rank.first_guess(trial, found.coarse.grid, found.coarse.answer.scales.typical)
    known = [*vectors, low, Full()]
    if asked == "auto":
        known = [treatment for treatment in known if treatment.name in trial.request.question.treatments]
    else:
        known = [treatment for treatment in (*known, Diagonal(), FirstOrderMatrices()) if treatment.name == asked]
    fitting = sorted(filter(trial.fits, known), key=lambda treatment: _order(found, treatment)) or known[:1]
    errors, trying = {}, fitting if asked == "auto" else fitting[:1]
    for treatment, rival in zip(trying, [*trying[1:], None], strict=True):
        trial.require(treatment)
        most = _cost(found, rival) if rival else math.inf
        if isinstance(treatment, LowRank):
            treatment, error = _low_rank(found, treatment, most)
        else:
            error = _error(found, treatment, most)
        errors[treatment] = error
        if error <= found.for_residual:
            break
    return min(errors.items(), key=lambda entry: entry[1])


def _cost(found: Truncation, treatment: Treatment) -> float:
    """With a handicap for those that compile a program of their own, and more for the noise of sampling."""
    operations = GRIDS * found.trial.operations(treatment, found.coarse.grid.steps)
    handicaps = {FirstOrder: 1 / 4, Trajectories: 1 / 2, LowRank: 2}
    return operations + COMPILING * sum(share for kind, share in handicaps.items() if isinstance(treatment, kind))


def _order(found: Truncation, treatment: Treatment) -> tuple[float, ...]:
    """However weak the loss, the derivative by its rate is not small, so a plan pays more for one that has it."""
    cost, purpose = _cost(found, treatment), found.trial.request.purpose
    if purpose == "run":
        return (cost,)
    # The whole matrix has the exact derivative, and that compiles sooner.
    credit = isinstance(treatment, Full) * COMPILING / (20 if purpose == "tuning" else 1)
    return isinstance(treatment, Trajectories), isinstance(treatment, NoJump) or cost > AFFORDABLE, cost - credit


def _low_rank(found: Truncation, treatment: LowRank, rival: float) -> tuple[LowRank, float]:
    """With its rank. For a derivative by a rate, the cut must also keep nearly all that jumps do."""
    trial, grid, allowed = found.trial, found.coarse.grid, found.for_residual
    for_slope = found.coarse.losses.effect.max() / 30 if trial.request.purpose == "plan" else math.inf
    treatment, cut = rank.raise_rank(trial, treatment, grid, min(0.7 * allowed, for_slope), rival / GRIDS)
    return treatment, max(cut, 2 * allowed) if cut > for_slope and rival < math.inf else cut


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
