"""What a fit found: its standard errors and χ², and the warnings where it means little."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # which loads scipy.special only when it is used

from jaxboson import files
from jaxboson.fitting.data import as_table
from jaxboson.fitting.residuals import Job, Residuals
from jaxboson.fitting.search import Minimum, Search
from jaxboson.model.paths import key_of

_RIVAL = 9.0
"""Another minimum fits about as well if its χ² is higher by less than this, which is three standard errors."""
_UNLIKELY = 1e-3
_FAR = 1.25
"""A χ² is warned of if chance gives it so seldom, and it is this factor from 1."""
_SHIFTS = ("frequency", "carrier", "phase", "start", "delay", "flux")
"""Their own size says nothing of how well they are known."""


def fit(jobs: Sequence[Job], path: files.PathLike | None) -> dict[str, Any]:
    """The fields of the result."""
    residuals = Residuals(jobs)
    best, *others = (search := Search(residuals, path)).run()
    count = len(residuals.paths)
    freedom = residuals.count - residuals.size
    values = residuals.possible(best.x[:count])
    covariance = _covariance(residuals.assemble(*best[:2])[1])
    errors = np.sqrt(covariance.diagonal())
    predicted, runs = residuals.run(values[None])
    names = [curve.label if not curve.job else f"{curve.job + 1}: {curve.label}" for curve in residuals.curves]
    fields: dict[str, Any] = {
        "parameters": dict(zip(residuals.paths, values.tolist(), strict=True)),
        "uncertainties": dict(zip(residuals.paths, errors[:count].tolist(), strict=True)),
        "correlations": np.nan_to_num(covariance / errors / errors[:, None])[:count, :count],
        "history": np.array(best.history),
        "stop": "converged" if best.converged else "steps",
        "residual": runs[0]["residual"],
        "levels": runs[0]["levels"],
        "error": {key: max(run["error"].get(key, 0.0) for run in runs) for run in runs for key in run["error"]},
        "values": {},
        "data": {},
    }
    for k, model in enumerate(residuals.models):
        fields["data"] |= {f"{k + 1}: " * (k > 0) + title: column for title, column in as_table(model.rows).items()}
    squares = 0.0
    margin = np.inf
    for name, curve, model, sigma in zip(names, residuals.curves, predicted, residuals.sigmas, strict=True):
        gain, offset = residuals.gain_and_offset(curve, best.x)
        fields["values"][name] = np.full(len(fields["data"][name]), np.nan)
        fields["values"][name][curve.read] = fitted = gain * model[0] + offset
        squares += (((fitted - curve.values) / sigma) ** 2).sum()
        margin = min(margin, np.median(sigma) / max(abs(gain), 1e-300))
        for key, value in (("gains", gain), ("offsets", offset)) if curve.gain is not None else ():
            fields.setdefault(key, {})[name] = value
    warnings = [
        *dict.fromkeys(text for run in runs for text in run["warnings"]),
        *_of_parameters(residuals, best, errors),
    ]
    if all(curve.sigma is not None for curve in residuals.curves):
        fields["chi2"] = float(squares / freedom)
        warnings += _of_chi2(fields["chi2"], freedom)
    solver = sum(error for key, error in fields["error"].items() if key != "truncation")
    if solver * max(10, residuals.count**0.5) > margin:
        warnings.append(
            f"the solver's error of {solver:.1e} is not well below the data's noise of {margin:.1e}, so it may move "
            f"the fit; set tolerance to {margin / max(10, residuals.count**0.5):.0e} or less"
        )
    return fields | {"warnings": (*warnings, *_of_search(search, best, others, errors[:count]))}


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
        if errors[k] > max((1 if key == "phase" else 3) * residuals.scales[k], abs(value) / 2 * (key not in _SHIFTS)):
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
    warnings = []
    if not best.converged:
        warnings.append("the fit had not settled when its steps ran out; raise steps, or start nearer")
    if search.sparse:
        warnings.append("the bounds may hold more fringes than were scanned; narrow them, or raise starts")
    phases = np.array([key_of(path) == "phase" for path in residuals.paths])
    for other in others:
        gap = (other.x - best.x)[: len(errors)]
        gap = np.where(phases, np.angle(np.exp(1j * gap)), gap)
        if (excess := search.squares(other) - search.squares(best)) < _RIVAL and (apart := abs(gap) > 3 * errors).any():
            where = ", ".join(f"{residuals.paths[k]} = {other.x[k]:.9g}" for k in np.flatnonzero(apart))
            rival = f"another minimum fits about as well, with χ² higher by {excess:.2g}, at {where}"
            return [*warnings, f"{rival}; narrow the bounds, or measure more"]
    return warnings
