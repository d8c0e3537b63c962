"""What the planner found: the answer, the choices that gave it, its errors and its warnings."""

from typing import NamedTuple

import numpy as np

from jaxboson.errors import MORE_LEVELS, STEPS_DID_NOT_HELP, missed
from jaxboson.planning.answer import Answer, Comparison
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.basis.selection import Selection
from jaxboson.planning.basis.weights import SHARE
from jaxboson.planning.noise.shots import Rule
from jaxboson.planning.trial import Trial
from jaxboson.solver.loss.treatment import Treatment
from jaxboson.solver.readings.probe import Outputs
from jaxboson.solver.steady import stationary
from jaxboson.solver.steps.grid import Grid

_MODES_NAMED = 8


class Mean(NamedTuple):
    outputs: Outputs
    quiet: Outputs
    """Without noise."""
    rule: Rule


class Report(NamedTuple):
    selection: Selection
    treatment: Treatment
    grid: Grid
    answer: Answer
    error: dict[str, float]
    warnings: list[str]
    levels: dict[str, int]
    compared: tuple[Comparison, ...]
    """The runs from which the errors of the steps and the basis were found."""
    mean: Mean | None = None
    """Under noise. The rest then describes a batch of shots."""

    @property
    def trial(self) -> Trial:
        return self.selection.pilot.trial

    @property
    def outputs(self) -> Outputs:
        return self.mean.outputs if self.mean else self.answer.outputs

    @property
    def uncertainties(self) -> dict[str, float]:
        """Of the quantities that the tolerance does not hold: their gaps between those runs, and all other errors."""
        unchecked = self.trial.request.question.unchecked
        quantities = unchecked(self.outputs)
        total = sum(self.error.values())
        found = {name: float(own.sensitivity * total + own.own_error) for name, own in quantities.items()}
        for rough, better, factor in self.compared if quantities else ():
            before = unchecked(rough.outputs)
            after = unchecked(better.outputs)
            for name in found:
                found[name] += float(factor * abs(before[name].values - after[name].values).max())
        return found

    @property
    def residual(self) -> str:
        """The treatment's name. Without loss, whichever the user named is as exact as any."""
        asked = self.trial.request.settings.residual
        return self.treatment.name if asked == "auto" else asked


def misses(report: Report, limits: Limits) -> list[str]:
    """A warning for each error that may be above the tolerance."""
    tolerance = report.trial.request.tolerance
    selection = report.selection
    in_time = report.error["step"] + report.error["residual"]
    warnings = []
    if not in_time <= tolerance:
        what, remedy = _cause(report)
        warnings.append(missed(what, in_time, tolerance, remedy))
    tips_the_sum = selection.own > SHARE * tolerance and in_time + selection.own > tolerance
    if tips_the_sum or not selection.error <= tolerance:
        warnings.append(missed("truncation", selection.error, tolerance, _more_levels(selection, limits)))
    return warnings


def _cause(report: Report) -> tuple[str, str]:
    """Which of the steps, the residual and round-off is to blame, and the remedy."""
    request = report.trial.request
    if report.error["residual"] >= report.error["step"]:
        remedy = "raise memory" if request.settings.residual == "auto" else 'set residual = "auto"'
        return "residual", f"the method for loss, {report.treatment.name!r}, is too rough here; {remedy}"
    if request.question.timeless:
        return "round-off", stationary.SLOW
    if report.selection.pilot.round_off(report.grid, request.backend.epsilon) > report.error["step"] / 4:
        precision = "" if request.backend.double else 'set precision = "double", or '
        return "round-off", f"{precision}loosen tolerance"
    return "step", STEPS_DID_NOT_HELP


def _more_levels(selection: Selection, limits: Limits) -> str:
    trial = selection.pilot.trial
    settings = trial.request.settings
    turned = np.array(limits.modes)[limits.turned(trial.basis)]
    if len(turned):
        return f"the drive takes {', '.join(turned)} up to where its ladder of levels turns over; weaken the drive"
    if selection.own > SHARE * settings.tolerance:
        return "automatic levels did not converge within the memory; give levels or max_excitations, or raise memory"
    modes = selection.given.modes[:_MODES_NAMED]
    where = f" of {', '.join(modes)}" if modes else ""
    cap = "" if settings.max_excitations is None else " or max_excitations"
    return f"{MORE_LEVELS}{where}{cap}"
