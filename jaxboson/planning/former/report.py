"""Meets a tolerance: levels, then the treatment, then the steps, and a report of the errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.errors import InputError, missed
from jaxboson.model.equation import doubts
from jaxboson.planning import blas
from jaxboson.planning.former import levels, treatments
from jaxboson.planning.former.allowance import Allowance, Solved
from jaxboson.planning.former.request import Request
from jaxboson.planning.former.trial import FULL, SURVEY, Answer, Trial
from jaxboson.planning.reach import Reach

_ROUND_OFF_SHARE = 0.25
"""Of the step error. Above it, more steps will not help."""


class Report(NamedTuple):
    allowed: Allowance
    reach: Reach
    counts: np.ndarray
    answer: Answer
    treatment: str
    error: dict[str, float]
    warnings: list[str]
    levels: dict[str, int]

    @property
    def trial(self) -> Trial:
        return self.allowed.cut.trial


def settle(request: Request, automatic: Callable[[Allowance], Solved] = treatments.cheapest) -> Report:
    """`automatic` picks the treatment where the settings leave it to the solver."""
    try:
        with np.errstate(all="ignore"), blas.one_thread():
            return _settle(request, automatic)
    finally:
        request.over.set()


def _settle(request: Request, automatic: Callable[[Allowance], Solved]) -> Report:
    question, settings, model = request.question, request.settings, request.problem.model
    if settings.residual not in ("auto", *question.treatments):
        raise InputError(
            f"residual = {settings.residual!r} does not apply to this task; use auto, {', '.join(question.treatments)}"
        )
    reach = Reach(request.problem, settings.tolerance, settings.max_excitations)
    if reach.varying and settings.residual not in ("auto", "full"):
        raise InputError(
            f'a jump whose rate varies in time needs residual = "full" or "auto", not {settings.residual!r}'
        )
    first = Trial(request, reach.first())
    first.require(FULL if settings.residual == "full" or question.timeless else SURVEY)
    if not reach.free.any():  # refuse a state that is cut before spending any time
        question.review(first.scout.lowered.probe, settings.tolerance)
    cut, own = levels.choose(first, reach)
    lowered = cut.trial.scout.lowered
    warnings = question.review(lowered.probe, settings.tolerance) + doubts(
        model, lowered.basis.levels_by_mode, [cue.signal for cue in lowered.timeline.cues]
    )
    allowed = Allowance(cut, settings.tolerance - min(own, levels.SHARE * settings.tolerance))
    auto = settings.residual == "auto"
    solved = automatic(allowed) if auto else treatments.forced(allowed, settings.residual)
    error = {"step": solved.step, "residual": solved.residual, "truncation": cut.effect().error}
    warnings += _misses(allowed, reach, own, solved)
    treatment = solved.answer.route.treatment if auto else settings.residual
    used = {mode: model.levels[mode] or count for mode, count in cut.trial.basis.levels_by_mode.items()}
    return Report(allowed, reach, solved.counts, solved.answer, treatment, error, warnings, used)


def _misses(allowed: Allowance, reach: Reach, own: float, solved: Solved) -> list[str]:
    request, truncation = allowed.cut.trial.request, allowed.cut.effect().error
    tolerance, both, found = request.settings.tolerance, solved.step + solved.residual, []
    if not both <= tolerance:
        what, remedy = "step", "more steps did not help; loosen tolerance"
        if solved.residual >= solved.step:
            better = 'set residual = "auto"' if request.settings.residual != "auto" else "raise memory"
            what, remedy = "residual", f"residual = {solved.answer.route.treatment!r} is too rough here; {better}"
        elif allowed.round_off(solved.counts) > _ROUND_OFF_SHARE * solved.step:
            what, remedy = (
                "round-off",
                ("" if request.engine.double else 'set precision = "double", or ') + "loosen tolerance",
            )
        found.append(missed(what, both, tolerance, remedy))
    if not truncation <= tolerance or (own > levels.SHARE * tolerance and both + own > tolerance):
        found.append(missed("truncation", truncation, tolerance, _more_levels(allowed.cut, reach, own)))
    return found


def _more_levels(cut: levels.Cut, reach: Reach, own: float) -> str:
    settings, modes = cut.trial.request.settings, np.array(reach.modes)
    if len(turned := modes[reach.turned(cut.trial.basis)]):
        return f"the ladder of {', '.join(turned)} turns over before its levels converge; weaken the drive"
    if own > levels.SHARE * settings.tolerance:
        return "automatic levels did not converge; give levels or max_excitations, or raise memory"
    crowded = modes[cut.effect().blamed & (cut.effect().outside > 0)]
    where = f" of {', '.join(crowded[:8])}" if len(crowded) else ""
    return f"raise the levels{where}" + ("" if settings.max_excitations is None else " or max_excitations")
