"""A gate's error budget: what each cause of loss does alone."""

import numpy as np

from jaxboson.errors import InputError
from jaxboson.planning.former.report import Report
from jaxboson.planning.former.trial import LOW_RANK
from jaxboson.solver.former.equation import Equation
from jaxboson.solver.former.residuals import first_order, full


def error_budget(report: Report, fidelity: float, leakage: float) -> dict[str, float]:
    """Parts that add up to the infidelity, none of them negative."""
    layout = report.trial.terms.structure
    labels = list(dict.fromkeys(layout.labels))
    if layout.varying:
        raise InputError("a budget needs constant rates; leave budget out")
    if not labels:
        leakage = min(leakage, 1 - fidelity)
        return {"coherent": 1 - fidelity - leakage, "leakage": leakage}
    masks = np.array([[label == only for label in layout.labels] for only in (None, *labels)])
    (lossless, leaked), *each = _with_only(report, masks)[:, :2]
    unitary, lossy = np.array([1 - lossless - leaked, leaked]).clip(0), (lossless - np.array(each)[:, 0]).clip(0)
    # The causes overstate the loss by about its square. Any further excess is the steps' error, or loss that helps.
    excess = unitary.sum() + lossy.sum() - (1 - fidelity)
    for parts, most in ((lossy, 2 * lossy.sum() ** 2), (unitary, np.inf), (lossy, np.inf)):
        taken = max(min(excess, most, parts.sum()), 0)
        parts *= 1 - taken / (parts.sum() or 1)
        excess -= taken
    parts = [*unitary.tolist(), *lossy.tolist(), max(-float(excess), 0.0)]
    return dict(zip(("coherent", "leakage", *labels, "higher order"), parts, strict=True))


def _with_only(report: Report, masks: np.ndarray) -> np.ndarray:
    """The gate's values with each row's channels, and no others."""
    trial, probe = report.trial, report.trial.lowered.probe
    equation = trial.lowered.equation(report.counts + report.counts % 2, trial.request.engine)

    def keeping(rows: np.ndarray) -> Equation:
        return equation._replace(channels=equation.channels._replace(rates=equation.channels.rates * rows))

    if (report.counts == 0)[equation.timeline.lasts[0]].any():  # the first-order integral cannot see inside a wait
        route = report.answer.route._replace(survey=False)
        return np.concatenate([probe.finish(full.evolve(keeping(row), probe, route).reading).values for row in masks])
    # The vectors do not depend on the rates, so each cause is one more point of the same march.
    trial.require(LOW_RANK)
    return probe.finish(first_order.evolve(keeping(masks), probe, LOW_RANK).reading).values
