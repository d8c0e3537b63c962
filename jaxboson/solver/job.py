"""Runs solves from the host, and remembers them. Every array that it returns has one row per point."""

import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxboson import progress
from jaxboson.errors import InputError
from jaxboson.model.terms import Layout
from jaxboson.solver import cost, devices, solve
from jaxboson.solver.basis import Basis
from jaxboson.solver.devices import Share, compiled
from jaxboson.solver.grid import MAX_STEPS, width_for
from jaxboson.solver.pace import Pace
from jaxboson.solver.residuals.sampled import Draw
from jaxboson.solver.route import Route
from jaxboson.solver.settings import Settings
from jaxboson.solver.solve import Inputs, Problem
from jaxboson.solver.tables import Tables, sliced_tables, tables

Answer = dict[str, Any]
_SLOW_SECONDS = 3.0
_BACKGROUND = "jaxboson truncation"


class Job:
    """One experiment, or with `first` a batch: the leaves that have one more axis than in `first` vary."""

    def __init__(self, inputs: Inputs, settings: Settings, first: Inputs | None = None) -> None:
        self.inputs, self.first, self.settings = inputs, first or inputs, settings
        pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(self.first), strict=True)
        lengths = [] if first is None else [len(v) if np.ndim(v) > np.ndim(one) else 0 for v, one in pairs]
        self.varies, self.points = tuple(map(bool, lengths)), max(lengths, default=None)
        self.double = devices.precision(settings.precision) == "double"
        self.devices = devices.device_count(settings.devices)
        asked = settings.memory and settings.memory * 1e9
        self.budget = asked or devices.agree(0.8 * devices.free_memory(jax.local_devices()[0]))
        self.alive = np.ones(self.points or 1, bool)
        """False for the points of a batch that have no finite answer."""
        self._memory: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    @functools.cached_property
    def scout(self) -> "Job":
        """The job on which errors are measured."""
        task = self.inputs.task._scout(len(self.inputs.model.levels))
        if task is self.inputs.task:
            return self
        first = self.first._replace(task=task) if self.points else None
        scout = Job(self.inputs._replace(task=task), self.settings, first)
        scout.alive = self.alive
        return scout

    def layout(self, basis: Basis) -> Layout:
        return self._once(("layout", basis.levels), lambda: solve.layout_of(self.first.model, basis))

    def sizes(self, basis: Basis) -> cost.Sizes:
        return self._once(("sizes", basis), lambda: cost.sizes(self.layout(basis), basis))

    def lowered(self, basis: Basis) -> tuple[Problem, Pace]:
        """In double precision on the CPU whatever the device, so that 5 GHz is subtracted before rounding."""

        def lower() -> tuple[Problem, Pace]:
            task_tables = solve.task_tables(self.first.task, basis, self.layout(basis))
            with _on_host():
                problem, pace = jax.device_get(_lower(self.inputs, task_tables, basis, self.varies))
            return problem, pace if self.points else Pace(*(column[None] for column in pace))

        return self._once(("lowered", basis), lower)

    def outline(self, basis: Basis) -> Any:
        """The probe's shapes for one point, found without allocating it."""

        def trace() -> Any:
            task_tables = solve.task_tables(self.first.task, basis, self.layout(basis))
            with _on_host():
                shapes = _lower.eval_shape(self.first, task_tables, basis, ())[0].probe
            return jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes)

        return self._once(("outline", basis), trace)

    def routed(self, basis: Basis, route: Route) -> Route:
        """The route with its chunks."""
        return cost.split(self.sizes(basis), self.outline(basis), route, self.devices, self.points, self.budget)

    def sliced(self, basis: Basis, route: Route) -> bool:
        """Whether the kernel reads slices and not gathers: for very few vectors, in a product basis."""
        few = route.treatment == "none" and self.routed(basis, route).inner.chunk <= 2
        return few and basis.is_product and self.sizes(basis).slots <= cost.MOST_SLICES

    def memory(self, basis: Basis, route: Route) -> int:
        least = cost.memory(self.sizes(basis), None, route)
        if least > self.budget:
            return least
        return cost.memory(self.sizes(basis), self.outline(basis), self.routed(basis, route))

    def fits(self, basis: Basis, route: Route) -> bool:
        return self.memory(basis, route) <= self.budget

    def require(self, basis: Basis, route: Route) -> None:
        if not self.fits(basis, route):
            raise cost.refusal(basis, self.memory(basis, route), self.budget, self.settings.residual)

    def seconds(self, basis: Basis, route: Route, counts: np.ndarray, samples: int = 0) -> float:
        """A rough time for one run."""
        points = self.points or 1
        work = cost.work(self.sizes(basis), self.outline(basis), route, points, samples)
        return work * points * float(counts.sum()) * cost.SECONDS_PER_WORK

    def run(self, basis: Basis, route: Route, counts: np.ndarray, samples: int = 0) -> Answer:
        """The answer, from at least so many samples if the route draws any."""
        key = ("run", basis, route, counts.tobytes(), samples)
        return self._once(key, lambda: self._run(basis, route, counts, samples))

    def prepared(self, basis: Basis, route: Route, counts: np.ndarray, samples: int) -> tuple[Route, Draw]:
        """The route and the draw as `solve.answer` takes them."""
        require_steps(counts)
        route = self.routed(basis, route)._replace(width=width_for(int(counts.sum()) + len(counts)))
        rounds = -(-samples // (route.inner.devices * route.inner.chunk))
        return route, Draw(np.int32(self.settings.seed), np.int32(rounds))

    def _run(self, basis: Basis, route: Route, counts: np.ndarray, samples: int) -> Answer:
        route, draw = self.prepared(basis, route, counts, samples)
        problem, shown = self.lowered(basis)[0], contextlib.nullcontext()
        foreground = not self.points and threading.current_thread().name != _BACKGROUND
        if foreground and self.seconds(basis, route, counts, samples) > _SLOW_SECONDS:
            route = route._replace(report=True)
            nodes = _marches(self.outline(basis), route, int(draw.rounds)) * (int(counts.sum()) + len(counts))
            shown = progress.bar(f"{route.treatment}, {basis.size:,} states", nodes, "steps")  # type: ignore[assignment]
        with shown, jax.enable_x64(self.double):
            arguments = (
                problem,
                _on_device(self.layout(basis), basis, self.double, self.sliced(basis, route)),
                counts.astype(np.int32),
                draw,
            )
            solver = compiled(solve.answer_all, (4, 5), cost.threaded(self.sizes(basis), self.outline(basis), route))
            answer = jax.device_get(solver(*arguments, route, bool(self.points)))
        if not self.points:
            answer = jax.tree.map(lambda array: array[None], answer)
        self.alive &= np.isfinite(answer["witness"]).all(1)
        if not self.alive.any():
            raise NotFinite("the evolution gives NaN or infinity; check the pulse shapes and the coefficients")
        return {**answer, "samples": int(draw.rounds) * route.inner.devices * route.inner.chunk}

    def beside(self, compute: Callable[[], Any], memory: int) -> Callable[[], Any]:
        """Starts `compute` on another core, and returns what waits for its result.

        Runs that span devices must start in one order, so with several it is only put off.
        """
        if self.devices > 1 or memory > self.budget / 3:
            return functools.cache(compute)
        future: Future[Any] = Future()

        def work() -> None:
            try:
                future.set_result(compute())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, name=_BACKGROUND).start()
        return future.result

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._memory:
                with jax.enable_x64():
                    self._memory[key] = compute()
        return self._memory[key]


class NotFinite(InputError):
    """No point has a finite answer."""


class TooLong(InputError):
    """No point can be reached within the limit on steps."""


def require_steps(counts: np.ndarray) -> None:
    if counts.sum() > MAX_STEPS:
        raise TooLong(
            f"the job needs {float(counts.sum()):.2g} steps, past the limit of {MAX_STEPS:,}. Shorten duration, "
            "loosen tolerance, lower levels or max_excitations, or check the units of the largest frequency and rate"
        )


def _on_host() -> Any:
    return jax.default_device(jax.local_devices(backend="cpu")[0])


# It runs once for many steps, so optimising it would take far longer than it saves.
@functools.partial(jax.jit, static_argnums=(2, 3), compiler_options={"xla_backend_optimization_level": 0})
def _lower(inputs: Inputs, task_tables: Any, basis: Basis, varies: tuple[bool, ...]) -> tuple[Problem, Pace]:
    leaves, structure = jax.tree.flatten(inputs)

    def lower(leaves: list[Any]) -> tuple[Problem, Pace]:
        problem = solve.lower(jax.tree.unflatten(structure, leaves), task_tables, basis)
        return problem, solve.pace_of(problem, basis)

    return jax.vmap(lower, ([0 if v else None for v in varies],))(leaves) if varies else lower(leaves)


@functools.lru_cache(maxsize=8)
def _on_device(layout: Layout, basis: Basis, double: bool, sliced: bool) -> Tables:
    return jax.device_put((sliced_tables if sliced else tables)(layout, basis))


def _marches(probe: Any, route: Route, rounds: int) -> int:
    """How often a run passes along the grid, over all devices."""
    probe, (lanes, chunk) = probe.facing(route.treatment, route.low_rank), route.inner
    if route.treatment == "sampled":
        return 1 + lanes * rounds
    if route.low_rank:
        return 2 * max(len(probe.marks), 1)
    if route.inner == Share() and (route.treatment == "diagonal" or (probe.series and route.treatment != "none")):
        return 1
    return lanes * -(-(probe.count if route.treatment == "none" else probe.matrices) // (lanes * chunk))
