"""Gauss-Newton steps in a trust region, from one start to the nearest minimum. The plans follow the parameters."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.errors import InputError
from jaxboson.fitting.residuals import Residuals
from jaxboson.planning.request import Unsolvable

_SETTLED = 0.01
"""A step that lowers χ² by less than this began within a tenth of a standard error of the minimum."""
_STALLED = 1.0
"""The steps have stalled if they end where one more should still lower χ² by so much."""
_LONGEST_STEP = 3.0
"""By its slope, a step may change the model by so many times its size. A longer one could land on an alias."""
_MOST_DETOURS = 4
"""So many new plans may be made for trial points at which the old one gives NaN."""


class Minimum(NamedTuple):
    x: np.ndarray
    tables: list[np.ndarray]
    history: list[float]
    stop: str
    """"converged", "steps" or "stalled"."""


class _Replanned(Exception):
    """The residuals are now another function, so the steps start afresh."""


class Descent:
    def __init__(self, residuals: Residuals, start: np.ndarray, steps: int, note: Callable[[float], None]) -> None:
        """`start` is moved in place, and `note` is told the sum of squares after each step."""
        self.residuals = residuals
        self.values = start
        self.steps = steps
        self.note = note
        self.history: list[float] = []
        self.detours = 0
        self._numbers: np.ndarray | None = None
        """The instruments', once they have been stepped."""

    def run(self) -> Minimum:
        """A trust region may shrink far from a minimum, so only the gradient says whether this is one."""
        self.residuals.plan_for(self.values)
        before = np.inf
        while True:
            try:
                x, tables = self._on_one_plan()
            except _Replanned:
                continue
            differences, jacobian = self.residuals.assemble(x, tables)
            squares = float(differences @ differences)
            noise = self._noise(x, differences)
            ahead = self._fall_ahead(x, differences / noise, jacobian / noise[:, None])
            fallen = (before - squares) / np.mean(noise**2)
            if ahead < _SETTLED or not fallen > _SETTLED:
                return Minimum(x, tables, self.history, "converged" if ahead < _STALLED else "stalled")
            if len(self.history) >= self.steps:
                return Minimum(x, tables, self.history, "steps")
            before = squares

    def _noise(self, x: np.ndarray, differences: np.ndarray) -> np.ndarray:
        """Of each row, in its present sigma. Data that has none still differs from the model by the solver's error."""
        residuals = self.residuals
        own = zip(residuals.curves, residuals.scatters(differences), residuals.gains(x), residuals.sigmas, strict=True)
        floors = (
            (c, scatter, residuals.jobs[c.job].settings.tolerance * gain / sigma) for c, scatter, gain, sigma in own
        )
        return np.concatenate([np.maximum(scatter, floor / 10) * np.ones(len(c.read)) for c, scatter, floor in floors])

    def _fall_ahead(self, x: np.ndarray, differences: np.ndarray, jacobian: np.ndarray) -> float:
        """Of χ², by the best step within the bounds if the residuals were linear."""
        from scipy.optimize import lsq_linear  # slow to import

        norms = np.linalg.norm(jacobian, axis=0).clip(1e-100)
        bounds = (self._limits().T - x) * norms
        # A direction that the data hardly sees would promise a fall at a distance where nothing is linear.
        damped = np.concatenate([jacobian / norms, 1e-6 * np.eye(len(x))])
        step = lsq_linear(damped, np.append(-differences, 0 * x), bounds, "bvls")
        return float(differences @ differences - 2 * step.cost)

    def _reach(self, tables: list[np.ndarray]) -> np.ndarray:
        """How far each parameter may move in one step."""
        reach = np.full(len(self.values), np.inf)
        for curve, table in zip(self.residuals.curves, tables, strict=True):
            size, *slopes = abs(table).max(0).clip(1e-100)
            own = self.residuals.places[curve.job]
            reach[own] = np.minimum(reach[own], _LONGEST_STEP * size / np.array(slopes))
        return np.maximum(reach, self.residuals.scales)

    def _limits(self) -> np.ndarray:
        unbounded = np.tile([-np.inf, np.inf], (self.residuals.size - len(self.values), 1))
        return np.concatenate([self.residuals.limits, unbounded])

    def _on_one_plan(self) -> tuple[np.ndarray, list[np.ndarray]]:
        from scipy.optimize import least_squares  # slow to import

        residuals = self.residuals
        count = len(self.values)
        tables = functools.lru_cache(4)(lambda key: residuals.tables(np.frombuffer(key)))
        first = tables(self.values.tobytes())
        if not _finite(first):
            raise Unsolvable("the model or its derivative is NaN at the start; check the parameters' values")
        if self._numbers is None:
            self._numbers = residuals.scaled([table[None, :, 0] for table in first])[0][0]
        origin = np.append(self.values, self._numbers)
        limits = self._limits()

        # A step of 1, which is the first trust region, changes the residuals by about their own size.
        sizes, slopes = (np.linalg.norm(part, axis=0) for part in residuals.assemble(origin, first))
        unit = max(sizes, residuals.count**0.5) / (slopes + 1e-100)
        reach = self._reach(first)
        longest = np.minimum(reach, 100 * residuals.scales)
        unit[:count] = np.minimum(unit[:count], longest)

        def at(u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            x = (origin + unit * u).clip(*limits.T)
            return x, tables(x[:count].tobytes())

        def trial(u: np.ndarray) -> np.ndarray:
            if (abs(origin[:count] + unit[:count] * u[:count] - self.values) > 1.001 * reach).any():
                return np.full(residuals.count, np.nan)
            x, found = at(u)
            if _finite(found):
                return residuals.assemble(x, found)[0]
            if self.detours < _MOST_DETOURS:
                self.detours += 1
                with contextlib.suppress(InputError):  # no model has these numbers, and a shorter step is tried
                    residuals.plan_for(residuals.possible(x[:count]), always=True)
                    raise _Replanned
            return np.full(residuals.count, np.nan)

        def accepted(u: np.ndarray) -> np.ndarray:
            x, found = at(u)
            differences, jacobian = residuals.assemble(x, found)
            self.values[:] = residuals.possible(x[:count])
            self._numbers = x[count:]
            reach[:] = self._reach(found)
            if u.any() or not self.history:
                self.history.append(float(differences @ differences))
                self.note(self.history[-1])
            if u.any() and len(self.history) < self.steps and residuals.plan_for(self.values):
                raise _Replanned
            return jacobian * unit

        bounds = (limits.T - origin) / unit
        steps = max(self.steps - len(self.history), 1)
        options = {"ftol": _SETTLED / residuals.count, "xtol": 1e-9, "gtol": 1e-10, "max_nfev": steps + 1}
        return at(least_squares(trial, 0 * origin, accepted, bounds, **options).x)


def _finite(tables: list[np.ndarray]) -> bool:
    return all(np.isfinite(table).all() for table in tables)
