"""A gate's error budget: what each cause of loss, and each noise, does alone."""

import dataclasses

import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.equation import model_terms
from jaxboson.model.noise import Noise
from jaxboson.planning.noise.averaging import settle
from jaxboson.planning.noise.shots import noise_of
from jaxboson.planning.report import Report
from jaxboson.planning.request import Request
from jaxboson.solver.device.layout import COMPILING
from jaxboson.solver.loss.first_order import FirstOrder, by_cause
from jaxboson.solver.loss.treatment import solve
from jaxboson.trees import changed


def error_budget(request: Request, report: Report) -> dict[str, float]:
    """Parts that add up to the infidelity, none of them negative."""
    fidelity, leakage = report.outputs.values[0, :2].clip(0, 1).tolist()
    if not report.mean:
        return _without_noise(report, fidelity, leakage)

    def with_only(*noise: Noise) -> Request:
        problem = request.problem
        return dataclasses.replace(request, problem=problem._replace(model=changed(problem.model, noise=noise)))

    quiet = with_only()
    processes = noise_of(request.problem)
    parts = error_budget(quiet, settle(quiet))
    alone = [report.mean] if len(processes) == 1 else [settle(with_only(noise)).mean for noise in processes]
    costs = np.array([mean.quiet.values[0, 0] - mean.outputs.values[0, 0] for mean in alone if mean]).clip(0)
    # Processes do not quite add up, and noise can even help a gate that is badly tuned.
    added = 1 - fidelity - sum(parts.values())
    parts = {cause: part * min((1 - fidelity) / (1 - fidelity - added + 1e-300), 1) for cause, part in parts.items()}
    shares = costs / costs.sum() if costs.any() else np.full(len(costs), 1 / len(costs))
    for noise, share in zip(processes, shares, strict=True):
        parts[noise.label] = parts.get(noise.label, 0.0) + max(added, 0.0) * float(share)
    return parts


def _without_noise(report: Report, fidelity: float, leakage: float) -> dict[str, float]:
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
    unitary = np.array([1 - lossless - leaked, leaked]).clip(0)
    lossy = (lossless - np.array(each)[:, 0]).clip(0)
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
    treatment = report.treatment
    trial = report.trial
    grid = trial.fitted(report.grid)
    lowered = trial.lowered
    backend = trial.request.backend
    cheap = treatment.exact and len(masks) * trial.operations(treatment, grid.steps) < COMPILING / 4
    if cheap or grid.skips_time:  # the first-order integral has to be compiled, and cannot see inside a wait
        alone = (lowered.replace(terms=lowered.terms._replace(rates=lowered.terms.rates * row)) for row in masks)
        return np.concatenate(
            [solve(one, trial.chunked(treatment)[0], grid, backend)[0].outputs.values for one in alone]
        )
    trial.require(FirstOrder())
    lossless, changes, *_ = by_cause(lowered, FirstOrder().suited(grid), backend, 1.0 * masks)[0]
    return lowered.probe.finish(lowered.probe.collect((lossless + changes)[:, 0])).values
