"""The optimisation loop: optax steps on a plan, which is made again when the pulse outgrows it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxboson import files, progress
from jaxboson.errors import InputError
from jaxboson.solver import devices
from jaxboson.solver.job import Job, NotFinite
from jaxboson.solver.plan import Plan, make_plan
from jaxboson.solver.planner import settle
from jaxboson.solver.settings import Settings
from jaxboson.solver.solve import Inputs
from jaxboson.studies import objective, parameters, paths
from jaxboson.studies.checkpoint import Checkpoint
from jaxboson.studies.objective import Optimize
from jaxboson.tasks.gate import Gate

_HEADROOM = 1.1
_PATIENCE = 40
"""Steps over which the best loss must fall by a fraction of the tolerance."""
_MEMORY = 50
_ADAM_RATE = 0.05


class Tuned(NamedTuple):
    inputs: Inputs
    fields: dict[str, Any]
    """The result's parameters, history and stop."""


class _Walker(NamedTuple):
    """One start. With a line search, `value` and `slope` are already known at `u`."""

    u: Array
    state: Any
    value: Array
    slope: Array


def tune(optimize: Optimize, inputs: Inputs, settings: Settings, path: files.PathLike | None) -> Tuned:
    with jax.enable_x64(devices.precision(settings.precision) == "double"):
        return _Tuner(optimize, inputs, settings, path).run()


class _Tuner:
    def __init__(self, optimize: Optimize, inputs: Inputs, settings: Settings, path: files.PathLike | None) -> None:
        import optax  # slow to import, and only tuning needs it

        self.optimize, self.inputs, self.settings = optimize, inputs, settings
        self.free = parameters.parameters(inputs, optimize.parameters, optimize.bounds)
        # More steps may be asked of a finished run, so they are no part of its identity.
        self.checkpoint = Checkpoint(path, settings, inputs, dataclasses.replace(optimize, steps=0))
        self.lanes = devices.device_count(settings.devices)
        named = {"lbfgs": lambda: optax.lbfgs(memory_size=_MEMORY), "adam": lambda: optax.adam(_ADAM_RATE)}
        method = named[optimize.method]() if isinstance(optimize.method, str) else optimize.method
        self.method = optax.with_extra_args_support(method)
        self.stored = functools.partial(optax.tree.get, default=None)
        start = parameters.flat_start(self.free)
        self.searches = all(
            self.stored(self.method.init(jnp.asarray(start)), key) is not None for key in ("value", "grad")
        )
        noise = np.random.default_rng(settings.seed).normal(size=(optimize.starts, len(start)))
        # No drive at all is a saddle, where every slope is 0.
        silent = not any(np.any(paths.value_at(inputs, path)) for path in optimize.parameters)
        self.u = start + noise * np.where(np.arange(optimize.starts) > 0, 1.0, 0.01 * silent)[:, None]
        self.best, self.best_value = start, np.inf
        self.history: list[float] = []
        self.step = devices.compiled(self._over_starts(self._step))
        self.covers = jax.jit(self._over_starts(self._covered))

    def run(self) -> Tuned:
        saved, stop = self.checkpoint.load(), "steps"
        if saved:
            self.u, self.best, self.history = saved["u"], saved["best"], saved["history"].tolist()
        try:
            with progress.bar("optimising", self.optimize.steps, "steps") as bar:
                bar.update(len(self.history))
                stop = self._descend(bar, saved)
        except KeyboardInterrupt:
            stop = "interrupted"
        values = self._values(self.best)
        fields = {"parameters": values, "history": np.array(self.history), "stop": stop}
        return Tuned(paths.with_values(self.inputs, values), fields)

    def _descend(self, bar: Any, saved: dict[str, Any] | None) -> str:
        plan, stop = self._plan(), "steps"
        while len(self.history) < self.optimize.steps:
            walkers, since = self._walkers(plan), len(self.history)
            if saved and not self.searches:  # L-BFGS soon rebuilds its curvature
                state = jax.tree.unflatten(jax.tree.structure(walkers.state), saved["state"].values())
                walkers, saved = walkers._replace(state=state), None
            stop = "steps"
            while stop == "steps" and len(self.history) < self.optimize.steps:
                before, walkers = self.u, self.step(plan, walkers)
                self.u = np.asarray(walkers.u)
                if not np.all(self.covers(plan, self.u) | ~np.isfinite(self.u).all(1)):
                    stop = "outgrown"
                    break
                self._note(self.u if self.searches else before, np.asarray(walkers.value))
                self.history.append(self.best_value)
                bar.set_postfix_str(f"loss {self.best_value:.3e}", refresh=False)
                bar.update()
                stop = self._verdict(since, moved=not np.array_equal(before, self.u))
                self.checkpoint.save(functools.partial(self._snapshot, walkers), final=stop != "steps")
            self.checkpoint.save(functools.partial(self._snapshot, walkers), final=True)
            # RK4 is not unitary, and an optimiser will exploit a grid that has become too coarse.
            finer = self._plan()
            if stop != "outgrown" and finer.steps <= 1.2 * plan.steps and finer.levels == plan.levels:
                break
            plan = finer
        return "steps" if stop == "outgrown" else stop

    def _verdict(self, since: int, moved: bool) -> str:
        tolerance, recent = self.settings.tolerance, self.history[since:]
        if isinstance(self.inputs.task, Gate) and self.optimize.objective is None and recent[-1] < tolerance / 10:
            return "reached"
        patience = _PATIENCE * (1 if self.searches else 5)
        flat = len(recent) > patience and recent[-patience] - recent[-1] < min(tolerance, abs(recent[-1])) / 20
        return "converged" if flat or (self.searches and not moved) else "steps"

    def _note(self, u: np.ndarray, values: np.ndarray) -> None:
        if not np.isfinite(values).any() and not self.history:
            raise NotFinite("the objective is NaN or infinite at the start; check the objective and the pulses")
        if np.nanmin(values, initial=np.inf) < self.best_value:
            self.best, self.best_value = u[np.nanargmin(values)], float(np.nanmin(values))

    def _plan(self) -> Plan:
        """A plan for the best point, with the headroom to cover every start and offset."""
        finite = np.isfinite(self.u).all(1)
        self.u = np.where(finite[:, None], self.u, self.best)
        job = Job(
            paths.with_values(self.inputs, self._values(self.u[0] if len(self.u) == 1 else self.best)),
            self.settings,
        )
        if len(self.u) > 1 or self.optimize.offsets:
            job.devices = 1  # the starts or offsets take the devices
        settled = settle(job, "tuning")
        if settled.route.treatment == "sampled":
            raise InputError("the sampled residual has no gradient; lower levels, or set residual = 'first-order'")
        for headroom in _HEADROOM * 1.3 ** np.arange(20):
            plan = make_plan(job, settled, headroom)
            if np.all(self.covers(plan, self.u)):
                return plan
        raise InputError("the tuned numbers have run away; give them bounds")

    def _walkers(self, plan: Plan) -> _Walker:
        """Fresh optimisers at the present points. Values from another plan no longer count."""

        def fresh(u: Any) -> _Walker:
            u = jnp.asarray(u, float)
            state = jax.tree.map(lambda leaf: np.asarray(leaf), jax.vmap(self.method.init)(u))
            return _Walker(u, state, jnp.full(len(u), 1e30, u.dtype), jnp.zeros_like(u))

        # A step with no slope stays where it is and yields the value and the gradient there, so the
        # solver is compiled once.
        self.best_value = np.inf
        for u in (np.tile(self.best, (len(self.u), 1)), self.u):
            found = self.step(plan, jax.device_get(fresh(u)))
            self._note(u, np.asarray(found.value))
        return jax.device_get(fresh(self.u)._replace(value=found.value, slope=found.slope))

    def _step(self, plan: Plan, walker: _Walker) -> _Walker:
        value_of = functools.partial(self._loss, plan)
        u, state, value, slope = walker
        if not self.searches:
            value, slope = jax.value_and_grad(value_of)(u)
        updates, state = self.method.update(slope, state, u, value=value, grad=slope, value_fn=value_of)
        if self.searches:
            value, slope = self.stored(state, "value"), self.stored(state, "grad")
        return _Walker(u + updates, state, value, slope)

    def _loss(self, plan: Plan, u: Array) -> Array:
        values = parameters.physical(self.free, u, self.inputs)
        return objective.loss(self.optimize, plan, self.inputs, values, self.lanes if len(self.u) == 1 else 1)

    def _covered(self, plan: Plan, u: Array) -> Array:
        return objective.covered(self.optimize, plan, self.inputs, parameters.physical(self.free, u, self.inputs))

    def _over_starts(self, function: Callable[[Plan, Any], Any]) -> Callable[[Plan, Any], Any]:
        def batched(plan: Plan, items: Any) -> Any:
            if len(self.u) == 1:
                outputs = jax.tree.map(lambda out: out[None], function(plan, jax.tree.map(lambda leaf: leaf[0], items)))
            else:
                outputs = devices.each(
                    functools.partial(function, plan), items, objective.batch(plan, len(self.u), self.lanes)
                )
            return devices.everywhere(outputs, self.lanes)

        return batched

    def _values(self, u: np.ndarray) -> dict[str, Any]:
        with jax.enable_x64(jax.default_backend() != "tpu"):
            values = parameters.physical(self.free, jnp.asarray(u, float), self.inputs)
        return {path: np.asarray(value) if np.ndim(value) else float(value) for path, value in values.items()}

    def _snapshot(self, walkers: _Walker) -> dict[str, Any]:
        state = {str(k): np.asarray(leaf) for k, leaf in enumerate(jax.tree.leaves(walkers.state))}
        return {"u": self.u, "best": self.best, "history": np.array(self.history), "state": state}
