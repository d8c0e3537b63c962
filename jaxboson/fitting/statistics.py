"""What a fit found: its standard errors and χ², and the warnings where it means little."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # which loads scipy.special only when it is used

from jaxboson import files
from jaxboson.fitting.data import as_table
from jaxboson.fitting.descent import Minimum
from jaxboson.fitting.instrument import Curve
from jaxboson.fitting.misfit import Misfit, misfits
from jaxboson.fitting.residuals import SHIFTS, Job, Residuals
from jaxboson.fitting.search import RIVAL, Search
from jaxboson.model.paths import key_of

_UNLIKELY = 1e-3
_FAR = 1.25
"""A χ² is warned of if chance gives it so seldom, and it is this factor from 1."""
_STOPS = {
    "steps": "the fit had not settled when its steps ran out; raise steps, or start nearer",
    "stalled": "the fit stalled before it reached a minimum; start nearer, give bounds, or tighten tolerance",
}


def fit(jobs: Sequence[Job], path: files.PathLike | None) -> dict[str, Any]:
    """The fields of the result."""
    residuals = Residuals(jobs)
    search = Search(residuals, path)
    best, others, predicted, runs = search.run()
    count = len(residuals.paths)
    error = {key: max(run["error"].get(key, 0.0) for run in runs) for run in runs for key in run["error"]}
    solver = sum(size for key, size in error.items() if key != "truncation")

    # The curves are those of the run, and not of the plan.
    tables = [np.append(run.T, table[:, 1:], 1) for run, table in zip(predicted, best.tables, strict=True)]
    differences, jacobian = residuals.assemble(best.x, tables)
    covariance = _covariance(jacobian)
    errors = np.sqrt(covariance.diagonal())
    correlations = np.nan_to_num(covariance / errors / errors[:, None])[:count, :count]
    errors = np.hypot(errors, abs(covariance @ jacobian.T) @ _of_the_solver(residuals, best, predicted, solver))

    fields: dict[str, Any] = {
        "parameters": dict(zip(residuals.paths, residuals.possible(best.x[:count]).tolist(), strict=True)),
        "uncertainties": dict(zip(residuals.paths, errors[:count].tolist(), strict=True)),
        "correlations": correlations,
        "history": np.array(best.history),
        "stop": best.stop,
        "residual": runs[0]["residual"],
        "levels": runs[0]["levels"],
        "error": error,
        **_curves(residuals, best.x, differences),
    }
    warnings = [
        *dict.fromkeys(text for run in runs for text in run["warnings"]),
        *_of_parameters(residuals, best, errors),
        *_of_residuals(misfits(residuals, best.x, search.differences(best))),
    ]
    if all(curve.sigma is not None for curve in residuals.curves):
        freedom = residuals.count - residuals.size
        fields["chi2"] = float(differences @ differences / freedom)
        warnings += _of_chi2(fields["chi2"], freedom)
    warnings += _of_tolerance(residuals, best, solver)
    return fields | {"warnings": (*warnings, *_of_search(search, best, others, errors[:count]))}


def _name(curve: Curve) -> str:
    return f"{curve.job + 1}: {curve.label}" if curve.job else curve.label


def _curves(residuals: Residuals, x: np.ndarray, differences: np.ndarray) -> dict[str, dict[str, Any]]:
    """The data, the fitted values and the instruments' numbers."""
    fields: dict[str, dict[str, Any]] = defaultdict(dict)
    for k, model in enumerate(residuals.models):
        fields["data"] |= {f"{k + 1}: " * (k > 0) + title: column for title, column in as_table(model.rows).items()}
    own = zip(residuals.curves, residuals.measured_by, residuals.by_curve(differences), residuals.sigmas, strict=True)
    for curve, (instrument, slot), part, sigma in own:
        name = _name(curve)
        fields["values"][name] = np.full(len(fields["data"][name]), np.nan)
        fields["values"][name][curve.read] = curve.values + part * sigma
        if instrument.is_scaled:
            gain, offset = instrument.gain_and_offset(x[slot])
            fields["gains"][name] = gain
            fields["offsets"][name] = (offset / curve.unit).real
        if instrument.has_a_delay and curve.unit == 1:
            fields["cable_delays"][name] = float(x[slot][-1])
    return fields


def _of_the_solver(residuals: Residuals, best: Minimum, predicted: list[np.ndarray], solver: float) -> np.ndarray:
    """Its error in each row, over the row's sigma. It is no noise, so all rows may pull a parameter the same way."""
    own = zip(predicted, best.tables, residuals.gains(best.x), residuals.sigmas, strict=True)
    return np.concatenate([np.maximum(solver, abs(run[0] - t[:, 0])) * gain / sigma for run, t, gain, sigma in own])


def _of_tolerance(residuals: Residuals, best: Minimum, solver: float) -> list[str]:
    own = zip(residuals.curves, residuals.gains(best.x), strict=True)
    noises = (np.median(curve.sigma) / max(gain, 1e-300) for curve, gain in own if curve.sigma is not None)
    noise = min(noises, default=np.inf)
    margin = max(10, residuals.count**0.5)
    if solver * margin <= noise:
        return []
    return [
        f"the solver's error of {solver:.1e} is not well below the data's noise of {noise:.1e}, so it may move the "
        f"fit; set tolerance to {noise / margin:.0e} or less"
    ]


def _of_residuals(found: Sequence[Misfit]) -> list[str]:
    causes = "The model misses something, or this is the wrong minimum, which bounds would scan for"
    if lost := [_name(misfit.curve) for misfit in found if misfit.explains_little]:
        noisy = "If the data is just that noisy, give its sigma"
        return [f"the fit explains less than half of {', '.join(lost)}, so its errors mean little. {causes}. {noisy}"]
    if patterned := [_name(misfit.curve) for misfit in found if misfit.has_a_pattern]:
        return [f"the residuals of {', '.join(patterned)} are not noise, so the errors are too small. {causes}"]
    return []


def _covariance(jacobian: np.ndarray) -> np.ndarray:
    """A direction that the data cannot see gets a variance so large that none mistakes it for one."""
    norms = np.linalg.norm(jacobian, axis=0).clip(1e-100)
    _, sizes, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    spread = directions.T / sizes.clip(1e-12) / norms[:, None]
    return spread @ spread.T


def _of_parameters(residuals: Residuals, best: Minimum, errors: np.ndarray) -> list[str]:
    loose = []
    warnings = []
    possible = residuals.possible(best.x[: len(residuals.paths)])
    for k, path in enumerate(residuals.paths):
        value = best.x[k]
        low, high = residuals.limits[k]
        key = key_of(path)
        if errors[k] > max((1 if key == "phase" else 3) * residuals.scales[k], abs(value) / 2 * (key not in SHIFTS)):
            loose.append(path)
        elif possible[k] != value:
            warnings.append(f"{path} came out above twice the T1, which no bath can give, and is lowered to that")
        if min(value - low, high - value) < min(errors[k] / 20, residuals.scales[k] / 100):
            remedy = (
                "widen its bounds, or fix it there" if path in residuals.bounds else "check the model, or fix it there"
            )
            warnings.append(
                f"{path} ended at its bound of {value:.6g}, where its standard error means little; {remedy}"
            )
    if loose:
        warnings.insert(
            0, f"the data cannot fix {', '.join(loose)}; fit fewer parameters, or measure what depends on these"
        )
    return warnings


def _of_chi2(chi2: float, freedom: int) -> list[str]:
    chance = scipy.special.chdtrc(freedom, chi2 * freedom)
    if min(chance, 1 - chance) > _UNLIKELY or 1 / _FAR < chi2 < _FAR:
        return []
    if chi2 < 1:
        return [f"χ² is only {chi2:.3g} for each degree of freedom; sigma is too large, and so are the standard errors"]
    return [
        f"χ² is {chi2:.3g} for each degree of freedom, far above 1. The model misses something, sigma is too small, or "
        "this is the wrong minimum, which bounds would scan for"
    ]


def _of_search(search: Search, best: Minimum, others: Sequence[Minimum], errors: np.ndarray) -> list[str]:
    residuals = search.residuals
    warnings = [_STOPS[best.stop]] if best.stop in _STOPS else []
    if search.sparse:
        warnings.append("the bounds may hold more fringes than were scanned; narrow them, or raise starts")
    phases = np.array([key_of(path) == "phase" for path in residuals.paths])
    for other in others:
        gap = (other.x - best.x)[: len(errors)]
        gap = np.where(phases, np.angle(np.exp(1j * gap)), gap)
        if (excess := search.squares(other) - search.squares(best)) < RIVAL and (apart := abs(gap) > 3 * errors).any():
            where = ", ".join(f"{residuals.paths[k]} = {other.x[k]:.9g}" for k in np.flatnonzero(apart))
            rival = f"another minimum fits about as well, with χ² higher by {excess:.2g}, at {where}"
            return [*warnings, f"{rival}; narrow the bounds, or measure more"]
    return warnings
