"""What one experiment predicts for its rows: to the tolerance on the host, and with the exact Jacobian under a plan."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxboson import programs, work
from jaxboson.errors import InputError, silenced
from jaxboson.fitting.data import Rows
from jaxboson.model.equation import functions_of
from jaxboson.numerics import Array, numpy_rules, spread
from jaxboson.planning.noise.averaging import settle
from jaxboson.planning.plans.headroom import make_recipe
from jaxboson.planning.plans.recipe import Recipe
from jaxboson.planning.purpose import PLAN
from jaxboson.planning.request import Request
from jaxboson.planning.settings import Settings
from jaxboson.studies import paths, sweep
from jaxboson.tasks.dynamics.series import Times
from jaxboson.tasks.question import Problem
from jaxboson.trees import changed

_HEADROOM = 1.3


class Predictions:
    """Rows with the same settings are one point of a batch. Where they share their times, a point is read at all."""

    def __init__(self, problem: Problem, rows: Rows, parameters: tuple[str, ...], settings: Settings) -> None:
        self.rows = rows
        self.parameters = parameters
        self.settings = settings
        self.labels = tuple(dict.fromkeys(label.removeprefix("Im ") for label in rows.measured))
        given = dict(rows.settings)
        count = len(next(iter(rows.measured.values())).values)
        time = given.pop("time", None)
        self.mark = np.full(count, -1)
        if time is not None:
            times, mark = np.unique(time, return_inverse=True)
            given.pop("duration", None)
            shared = len(times) * len(_distinct(given, count)[0]) <= 4 * count
            given, self.mark = (given, mark) if shared else (given | {"duration": time}, self.mark)
            problem = Problem(
                problem.model, changed(problem.task, times=Times(None, times if shared else None)), times[-1]
            )
        elif getattr(problem.task, "times", None) is not None and problem.task.times.listed is not None:  # type: ignore[attr-defined]
            self.mark[:] = problem.task.times.listed.argmax()  # type: ignore[attr-defined]
        points, self.point = _distinct(given, count)
        self.problem = problem
        self.points = len(points)
        self.axes = dict(zip(given, points.T, strict=True))
        self.recipe: Any = None
        self.anchors: list[np.ndarray] = []
        """The parameters that the recipe was made for."""

    def _batch(self, values: Float[np.ndarray, "M parameters"]) -> dict[str, np.ndarray]:
        """Every point under each of these."""
        own = {path: column.repeat(self.points) for path, column in zip(self.parameters, values.T, strict=True)}
        return {path: np.tile(axis, len(values)) for path, axis in self.axes.items()} | own

    def _varied(self, values: Float[np.ndarray, "M parameters"]) -> tuple[Problem, dict[str, np.ndarray]]:
        """The problem and its axes. A single set of parameters goes into the problem, so that all points share it."""
        if len(values) > 1:
            return self.problem, self._batch(values)
        return paths.with_values(self.problem, dict(zip(self.parameters, values[0], strict=True))), self.axes

    def run(self, values: Float[np.ndarray, "M parameters"], tolerance: float | None = None) -> tuple[dict, dict]:
        """For each observable [M, rows], and the fields of that sweep."""
        settings = dataclasses.replace(self.settings, tolerance=tolerance or self.settings.tolerance)
        problem, axes = self._varied(values)
        with silenced():
            fields = sweep.run(sweep.Sweep(axes or self._batch(values), grid=False), problem, settings, None)
        found = _read(problem.question.measured(fields), self.labels)
        return {k: v.reshape(len(values), self.points, -1)[:, self.point, self.mark] for k, v in found.items()}, fields

    def plan(self, anchors: Float[np.ndarray, "M parameters"]) -> None:
        """For these parameters, and those that it was made for before."""
        values = np.array([*self.anchors, *anchors])
        with silenced():
            problem = paths.with_values(*self._varied(values))
            count = self.points * len(values)
            report = settle(Request(problem, self.settings, count, purpose=PLAN, headroom=_HEADROOM))
        if not report.treatment.differentiable:
            raise InputError("the sampled residual has no derivative; lower levels, or set residual = 'low-rank'")
        self.anchors = list(values)
        self.recipe = dataclasses.replace(make_recipe(report, _HEADROOM), guard=None)
        self._program = _program(_Model(self.recipe, self.problem, self.axes, self.parameters, self.labels))

    def covers(self, values: Float[np.ndarray, " parameters"]) -> bool:
        with silenced(), np.errstate(all="ignore"):
            problem = paths.with_values(*self._varied(values[None]))
            has_shots = not self.recipe.rule or self.recipe.rule.covers(problem)
            return bool(has_shots and self.recipe.has_steps_for(self.recipe.lower(problem)).all())

    def with_jacobian(
        self, values: Float[np.ndarray, " parameters"]
    ) -> dict[str, Complex[np.ndarray, "rows 1+parameters"]]:
        """For each observable, its values and then its derivatives."""
        with jax.enable_x64(self.recipe.backend.double):
            found = jax.device_get(self._program(values))
        work.add(**vars(self.recipe.work))
        return {
            label: spread(table, self.points)[self.point, self.mark].astype(complex) for label, table in found.items()
        }


def _distinct(columns: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    if not columns:
        return np.zeros((1, 0)), np.zeros(count, int)
    points, point = np.unique(np.array(list(columns.values())).T, axis=0, return_inverse=True)
    return points, point.ravel()


def _read(found: Mapping[str, Array], labels: Iterable[str]) -> dict[str, Complex[Array, "P times"]]:
    return {label: (found[label] + 0j).reshape(len(found[label]), -1) for label in labels}


class _Model:
    """The predictions as a pure function. Equal ones share a program, as fits of new shots of one experiment do."""

    def __init__(self, recipe: Recipe, problem: Problem, axes: Any, parameters: tuple[str, ...], labels: Any) -> None:
        self.recipe = recipe
        self.problem = problem
        self.axes = axes
        self.parameters = parameters
        self.labels = labels
        leaves, structure = jax.tree.flatten((problem, axes))
        content = tuple(np.asarray(leaf).tobytes() for leaf in leaves)
        # JAX would remember a user's function as it was.
        self.key = recipe, structure, content, parameters, labels, object() if functions_of(problem.model) else None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Model) and self.key == other.key

    @numpy_rules()
    def __call__(self, values: Array) -> dict[str, Array]:
        def predicted(values: Array) -> tuple[dict[str, Array], ...]:
            recipe = self.recipe
            numbers = self.axes | dict(zip(self.parameters, values, strict=True))
            problem = paths.with_values(self.problem, numbers)
            backend = recipe.backend._replace(traced=True, reversible=False)
            solution = recipe.solve(recipe.lower(problem), backend)
            fields = problem.question.fields(recipe.mean(solution))
            return (_read(problem.question.measured(fields), self.labels),) * 2

        with silenced():
            slopes, found = jax.jacfwd(predicted, has_aux=True)(values)
        return {label: jnp.concatenate([found[label][..., None], slopes[label]], 2) for label in self.labels}


@functools.lru_cache(maxsize=8)
def _program(model: _Model) -> Callable[[Array], dict[str, Array]]:
    return programs.Closure(model.__call__, threaded=True, hasty=True)
