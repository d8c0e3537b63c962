"""Meets a tolerance: picks the levels, the treatment and the steps, and reports the errors."""

from typing import Literal, NamedTuple

import numpy as np

from jaxboson.errors import InputError
from jaxboson.solver import levels, steps
from jaxboson.solver.basis import Basis
from jaxboson.solver.job import Answer, Job
from jaxboson.solver.route import Route
from jaxboson.solver.treatments import Solved, Treatments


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
    job.require(first, Route("full" if settings.residual == "full" else "none"))
    if None not in model.levels.values():  # refuse a state that is cut before spending any time
        task._review(job.scout.lowered(first)[0].probe, settings.tolerance)
    cut, own = levels.choose(job)
    warnings = task._review(job.scout.lowered(cut.basis)[0].probe, settings.tolerance)
    treatments = Treatments(job, cut, settings.tolerance - min(own, levels.SHARE * settings.tolerance))
    auto = settings.residual == "auto"
    if not auto:
        solved = treatments.forced(settings.residual)
    else:
        solved = treatments.for_tuning() if purpose == "tuning" else treatments.cheapest(purpose == "plan")
    error = {"step": solved.step, "residual": solved.residual, "truncation": cut.effect().error}
    warnings += _warnings(job, cut, own, solved)
    treatment = solved.route.treatment if auto else settings.residual
    used = {mode: model.levels[mode] or count for mode, count in cut.basis.levels_by_mode.items()}
    return Settled(cut.basis, solved.route, solved.counts, solved.answer, treatment, error, warnings, used)


def _warnings(job: Job, cut: levels.Cut, own: float, solved: Solved) -> list[str]:
    tolerance, found = job.settings.tolerance, []

    def warn(what: str, error: float, remedy: str) -> None:
        found.append(f"the {what} error may be {error:.1e}, and the tolerance is {tolerance:g}: {remedy}")

    if solved.step + solved.residual > tolerance:
        if solved.residual >= solved.step:
            better = 'set residual = "auto"' if job.settings.residual != "auto" else "raise memory"
            remedy = f"residual = {solved.route.treatment!r} is too rough here; {better}"
            warn("residual", solved.step + solved.residual, remedy)
        elif 4 * steps.round_off(job, cut.survey, solved.counts) > solved.step:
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
