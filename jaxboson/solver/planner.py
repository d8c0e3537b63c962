"""Meets a tolerance: picks the levels, the treatment and the steps, and reports the errors."""

from typing import Literal, NamedTuple

import numpy as np

from jaxboson.errors import InputError, missed
from jaxboson.solver import levels, treatments
from jaxboson.solver.basis import Basis
from jaxboson.solver.job import Answer, Job
from jaxboson.solver.route import FULL, SURVEY, Route
from jaxboson.solver.trial import Solved, Trial


class Settled(NamedTuple):
    basis: Basis
    route: Route
    counts: np.ndarray
    answer: Answer
    treatment: str
    error: dict[str, float]
    warnings: list[str]
    levels: dict[str, int]


def settle(job: Job, purpose: Literal["answer", "plan", "tuning"] = "answer") -> Settled:
    """For a plan, which may be differentiated, `auto` samples only where nothing else fits."""
    (model, task, _), settings = job.inputs, job.settings
    if settings.residual not in ("auto", *task._treatments):
        raise InputError(
            f"residual = {settings.residual!r} does not apply to this task; use auto, {', '.join(task._treatments)}"
        )
    first = levels.first_basis(job)[0]
    job.require(first, FULL if settings.residual == "full" else SURVEY)
    if None not in model.levels.values():  # refuse a state that is cut before spending any time
        task._review(job.scout.lowered(first)[0].probe, settings.tolerance)
    cut, own = levels.choose(job)
    warnings = task._review(job.scout.lowered(cut.basis)[0].probe, settings.tolerance)
    trial = Trial(job, cut, settings.tolerance - min(own, levels.SHARE * settings.tolerance))
    auto = settings.residual == "auto"
    if not auto:
        solved = treatments.forced(trial, settings.residual)
    else:
        solved = treatments.for_tuning(trial) if purpose == "tuning" else treatments.cheapest(trial, purpose == "plan")
    error = {"step": solved.step, "residual": solved.residual, "truncation": cut.effect().error}
    warnings += _warnings(trial, own, solved)
    treatment = solved.route.treatment if auto else settings.residual
    used = {mode: model.levels[mode] or count for mode, count in cut.basis.levels_by_mode.items()}
    return Settled(cut.basis, solved.route, solved.counts, solved.answer, treatment, error, warnings, used)


def _warnings(trial: Trial, own: float, solved: Solved) -> list[str]:
    job, cut = trial.job, trial.cut
    tolerance, found = job.settings.tolerance, []

    def warn(what: str, error: float, remedy: str) -> None:
        found.append(missed(what, error, tolerance, remedy))

    if solved.step + solved.residual > tolerance:
        if solved.residual >= solved.step:
            better = 'set residual = "auto"' if job.settings.residual != "auto" else "raise memory"
            remedy = f"residual = {solved.route.treatment!r} is too rough here; {better}"
            warn("residual", solved.step + solved.residual, remedy)
        elif 4 * trial.round_off(solved.counts) > solved.step:
            better = "" if job.double else 'set precision = "double", or '
            warn("round-off", solved.step + solved.residual, f"{better}loosen tolerance")
        else:
            warn("step", solved.step + solved.residual, "more steps did not help; loosen tolerance")
    if cut.effect().error > tolerance or (
        own > levels.SHARE * tolerance and solved.step + solved.residual + own > tolerance
    ):
        warn("truncation", cut.effect().error, _truncation_remedy(job, cut, own))
    return found


def _truncation_remedy(job: Job, cut: levels.Cut, own: float) -> str:
    model, modes = job.inputs.model, np.array(cut.basis.modes)
    turned = modes[np.array(cut.basis.levels) >= model._ladder_tops()]
    if len(turned):
        return f"the ladder of {', '.join(turned)} turns over before its levels converge; weaken the drive"
    if own > levels.SHARE * job.settings.tolerance:
        return "automatic levels did not converge; give levels or max_excitations, or raise memory"
    crowded = modes[cut.effect().outside > 0.1 * cut.effect().outside.max()]
    where = f" of {', '.join(crowded[:8])}" if len(crowded) else ""
    cap = "" if job.settings.max_excitations is None else " or max_excitations"
    return f"raise the levels{where}{cap}"
