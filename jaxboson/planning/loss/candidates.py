"""The treatments of loss that may be tried on a problem, in the order of their cost."""

from jaxboson.planning.pilot import Pilot, exact_treatment, least_allowed
from jaxboson.planning.request import AFFORDABLE
from jaxboson.planning.trial import GRIDS
from jaxboson.solver.loss import catalogue
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.loss.treatment import Outlook, Treatment


def candidates(pilot: Pilot, outlook: Outlook) -> list[Treatment]:
    """Those that fit the memory, or else one that does not, which is then refused."""
    trial = pilot.trial
    request = trial.request
    asked = request.settings.residual
    if exact := exact_treatment(trial.sketch, pilot.coarsest):
        return [exact]
    if least_allowed(request).exact:
        return [least_allowed(request)]
    if not trial.sizes.channels:  # with no jump, R is 0 by any treatment
        return [NoJump()]

    if asked == "auto":
        named = [t for t in catalogue.TREATMENTS if t.automatic and t.name in request.question.treatments]
    else:
        named = [treatment for treatment in catalogue.TREATMENTS if treatment.name == asked]
    usable = [_prepared(treatment, pilot, outlook) for treatment in named if treatment.applies(trial.lowered.probe)]
    fitting = sorted(filter(trial.fits, usable), key=lambda treatment: _rank(pilot, treatment)) or usable[:1]
    return fitting if asked == "auto" else fitting[:1]


def cost(pilot: Pilot, treatment: Treatment) -> float:
    return GRIDS * pilot.trial.operations(treatment, pilot.coarsest.steps) + treatment.overhead


def _prepared(treatment: Treatment, pilot: Pilot, outlook: Outlook) -> Treatment:
    """Where the pilot has run this treatment already, that run serves again."""
    if treatment.keeps_jumps and treatment.name == pilot.judge.name:
        return pilot.judge
    return treatment.prepared(outlook)


def _rank(pilot: Pilot, treatment: Treatment) -> tuple[float, ...]:
    request = pilot.trial.request
    operations = cost(pilot, treatment)
    if not request.purpose.reused:
        in_the_plan = request.start is not None and request.start.treatment.name == treatment.name
        return not in_the_plan, operations
    # However weak the loss, the derivative by its rate is not small, so a plan pays more for one that has it.
    last_resort = not treatment.keeps_jumps or operations > AFFORDABLE
    return not treatment.differentiable, last_resort, operations - treatment.exact * request.purpose.exact_worth
