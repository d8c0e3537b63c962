"""Meets a tolerance in four stages: the basis, the treatment of loss, the steps, and a report of the errors."""

from typing import NamedTuple

import numpy as np

from jaxboson.errors import MORE_LEVELS, STEPS_DID_NOT_HELP, InputError, missed
from jaxboson.model.equation import doubts
from jaxboson.planning import blas, sampling, steps
from jaxboson.planning.choice import choose_treatment
from jaxboson.planning.reach import Reach
from jaxboson.planning.request import Request
from jaxboson.planning.shots import Rule
from jaxboson.planning.steps import Solved
from jaxboson.planning.trial import Trial
from jaxboson.planning.truncation import SHARE, Truncation, choose_basis
from jaxboson.solver import stationary
from jaxboson.solver.probe import Outputs
from jaxboson.solver.treatments.trajectories import Trajectories
from jaxboson.tasks import settling


class Mean(NamedTuple):
    outputs: Outputs
    quiet: Outputs
    """Without noise."""
    rule: Rule


class Report(NamedTuple):
    reach: Reach
    truncation: Truncation
    solved: Solved
    treatment: str
    error: dict[str, float]
    warnings: list[str]
    levels: dict[str, int]
    mean: Mean | None = None
    """Under noise. The rest then describes a batch of shots."""

    @property
    def trial(self) -> Trial:
        return self.truncation.trial

    @property
    def outputs(self) -> Outputs:
        return self.mean.outputs if self.mean else self.solved.answer.solution.outputs


def settle_quiet(request: Request) -> Report:
    """Without noise, or with its shots as points. `averaging.settle` takes any request."""
    question, settings, model = request.question, request.settings, request.problem.model
    with np.errstate(all="ignore"), blas.one_thread():
        reach = Reach(request.problem, settings.tolerance, settings.max_excitations)
        _check_residual(request, reach)
        found = choose_basis(request, reach)
        lowered, used = found.trial.sketch.lowered, reach.levels(found.trial.basis)
        warnings = question.review(lowered.probe, settings.tolerance) + doubts(model, used, lowered.timeline.distinct)
        warnings += question.caveats(model, lowered.probe, lowered.timeline.duration, settings.tolerance)
        treatment, residual = choose_treatment(found)
        solved = (
            sampling.draw(found) if isinstance(treatment, Trajectories) else steps.converge(found, treatment, residual)
        )
    warnings += question.doubts(solved.answer.solution.outputs)
    left_out = 0.0
    if question.settles:
        left_out = settling.left_out(model, found.trial.basis, found.measured.weighted().weight[None])
    if left_out > settings.tolerance:
        remedy = "a steady state leaves out the charge elements that skip a level; follow the model in time instead"
        warnings.append(missed("rotating-wave", left_out, settings.tolerance, remedy))
    error = {
        "step": float(solved.step),
        "residual": float(solved.residual + left_out),
        "truncation": float(found.error),
    }
    name = treatment.name if settings.residual == "auto" else settings.residual
    return Report(reach, found, solved, name, error, warnings + _misses(found, reach, solved), used)


def _check_residual(request: Request, reach: Reach) -> None:
    question, asked = request.question, request.settings.residual
    if asked not in ("auto", *question.treatments):
        raise InputError(
            f"residual = {asked!r} does not apply to this task; use auto, {', '.join(question.treatments)}"
        )
    if reach.varying and asked not in ("auto", "full"):
        raise InputError(f'a jump whose rate varies in time needs residual = "full" or "auto", not {asked!r}')


def _misses(found: Truncation, reach: Reach, solved: Solved) -> list[str]:
    request, own = found.trial.request, found.own
    tolerance, both, messages = request.settings.tolerance, solved.step + solved.residual, []
    if not both <= tolerance:
        what, remedy = "step", STEPS_DID_NOT_HELP
        if solved.residual >= solved.step:
            better = 'set residual = "auto"' if request.settings.residual != "auto" else "raise memory"
            what, remedy = "residual", f"the method for loss, {solved.treatment.name!r}, is too rough here; {better}"
        elif request.question.timeless:
            what, remedy = "round-off", stationary.SLOW
        elif found.coarse.round_off(solved.grid, request.backend.epsilon) > solved.step / 4:
            precision = "" if request.backend.double else 'set precision = "double", or '
            what, remedy = "round-off", f"{precision}loosen tolerance"
        messages.append(missed(what, both, tolerance, remedy))
    if not found.error <= tolerance or (own > SHARE * tolerance and both + own > tolerance):
        messages.append(missed("truncation", found.error, tolerance, _more_levels(found, reach)))
    return messages


def _more_levels(found: Truncation, reach: Reach) -> str:
    settings, modes = found.trial.request.settings, np.array(reach.modes)
    if len(turned := modes[reach.turned(found.trial.basis)]):
        return f"the drive takes {', '.join(turned)} up to where its ladder of levels turns over; weaken the drive"
    if found.own > SHARE * settings.tolerance:
        return "automatic levels did not converge within the memory; give levels or max_excitations, or raise memory"
    where = f" of {', '.join(found.crowded[:8])}" if found.crowded else ""
    cap = "" if settings.max_excitations is None else " or max_excitations"
    return f"{MORE_LEVELS}{where}{cap}"
