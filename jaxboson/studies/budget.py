"""A gate's error budget: what each cause of loss does alone."""

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.equation import model_terms
from jaxboson.planning.report import Report
from jaxboson.solver.layout import COMPILING
from jaxboson.solver.treatments.base import solve
from jaxboson.solver.treatments.first_order import FirstOrder, by_cause


def error_budget(report: Report, fidelity: float, leakage: float) -> dict[str, float]:
    """Parts that add up to the infidelity, none of them negative."""
    structure = report.trial.terms.structure
    labels = list(dict.fromkeys(structure.labels))
    if structure.varying:
        raise InputError("a budget needs constant rates; leave budget out")
    # A mode that the basis leaves empty costs nothing.
    every = dict.fromkeys(
        ("coherent", "leakage", *model_terms(report.trial.problem.model, None, 0.0).structure.labels), 0.0
    )
    if not labels:
        leakage = min(leakage, 1 - fidelity)
        return every | {"coherent": 1 - fidelity - leakage, "leakage": leakage}
    masks = np.array([[label == only for label in structure.labels] for only in (None, *labels)])
    (lossless, leaked), *each = _with_only(report, masks)[:, :2]
    unitary, lossy = np.array([1 - lossless - leaked, leaked]).clip(0), (lossless - np.array(each)[:, 0]).clip(0)
    # The causes overstate the loss by about its square. Any further excess is the steps' error, or loss that helps.
    excess = unitary.sum() + lossy.sum() - (1 - fidelity)
    for parts, most in ((lossy, 2 * lossy.sum() ** 2), (unitary, np.inf), (lossy, np.inf)):
        taken = max(min(excess, most, parts.sum()), 0)
        parts *= 1 - taken / (parts.sum() or 1)
        excess -= taken
    parts = [*unitary.tolist(), *lossy.tolist(), max(-float(excess), 0.0)]
    return every | dict(zip(("coherent", "leakage", *labels, "higher order"), parts, strict=True))


def _with_only(report: Report, masks: np.ndarray) -> np.ndarray:
    """The gate's values with each row's channels, and no others."""
    (treatment, grid, *_), trial = report.solved, report.trial
    lowered, backend = trial.lowered, trial.request.backend
    cheap = treatment.name == "full" and len(masks) * trial.operations(treatment, grid.steps) < COMPILING / 4
    if cheap or grid.waits.any():  # the first-order integral has to be compiled, and cannot see inside a wait
        alone = (lowered.replace(terms=lowered.terms._replace(rates=lowered.terms.rates * row)) for row in masks)
        return np.concatenate([solve(one, trial.chunked(treatment)[0], grid, backend).outputs.values for one in alone])
    trial.require(FirstOrder())
    lossless, changes, _ = by_cause(lowered, grid.even(), backend, 1.0 * masks)
    return lowered.probe.finish(lowered.probe.collect((lossless + changes)[:, 0])).values
