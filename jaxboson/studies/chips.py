"""Runs a cluster sum: when one is used, its progress and checkpoint, and its report."""

import json
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxboson import files, progress
from jaxboson.algebra.polynomial import Polynomial
from jaxboson.clusters.growth import Sum
from jaxboson.clusters.parts import Part, local_terms
from jaxboson.clusters.values import Discretisation
from jaxboson.errors import InputError, missed
from jaxboson.model.equation import doubts
from jaxboson.model.network import Network
from jaxboson.model.states import Product
from jaxboson.planning import blas
from jaxboson.planning.reach import Reach
from jaxboson.planning.request import Request
from jaxboson.planning.settings import Settings
from jaxboson.planning.trial import Trial
from jaxboson.solver.probe import Outputs
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.studies.checkpoint import Checkpoint
from jaxboson.tasks.expect import Expect
from jaxboson.tasks.layer import Layer
from jaxboson.tasks.question import Problem

_WHOLE_STATES = 50_000
"""A larger network is too slow to solve whole, where clusters will do."""
_LOCAL_MODES = 4
_NAMED = 8


class Summed(NamedTuple):
    found: Sum
    outputs: Outputs
    treatment: str
    error: dict[str, float]
    warnings: list[str]
    levels: dict[str, int]
    budget: dict[str, float] | None
    converged: bool


def needs_clusters(problem: Problem, settings: Settings) -> bool:
    """Whether the task or the settings call for them."""
    if not isinstance(problem.task, Layer) and settings.cluster is None:
        return False
    if not isinstance(problem.task, Layer) and not _is_local(problem):
        raise InputError(
            "cluster is for a Network's layer, or for its expectation values of polynomials from a product state"
        )
    if settings.max_excitations is not None:
        raise InputError("max_excitations ties all modes together, so it cannot go with linked clusters; leave it out")
    if settings.residual not in ("auto", "first-order", "full"):
        raise InputError(f"residual = {settings.residual!r} does not apply to linked clusters; use auto")
    return True


def _is_local(problem: Problem) -> bool:
    model, task, _ = problem
    if not (isinstance(task, Expect) and isinstance(model, Network) and isinstance(task.state, Product)):
        return False
    return all(isinstance(observable, Polynomial) for _, observable in task.observables)


def prefers_clusters(problem: Problem, settings: Settings) -> bool:
    """Whether nothing forbids them, and the whole network is too large."""
    if len(problem.model.levels) <= _LOCAL_MODES or not _is_local(problem):
        return False
    if settings.max_excitations is not None or settings.residual != "auto":
        return False
    large = Reach(problem, settings.tolerance, None).first.size > _WHOLE_STATES
    return large and all(len(term.modes) <= _LOCAL_MODES for _, term in local_terms(problem))


def by_clusters(problem: Problem, settings: Settings, path: files.PathLike | None = None) -> Summed | None:
    """The sum, or None where the network is better solved whole."""
    if needs_clusters(problem, settings):
        return summed(problem, settings, path)
    if not prefers_clusters(problem, settings):
        return None
    fits = Trial(Request(problem, settings), Reach(problem, settings.tolerance, None).first).fits(NoJump())
    try:
        found = summed(problem, settings, path)
    except InputError:
        if fits:
            return None
        raise
    return found if found.converged or not fits else None


def summed(problem: Problem, settings: Settings, path: files.PathLike | None = None) -> Summed:
    checkpoint = Checkpoint(path, settings, [problem], problem)

    def snapshot() -> dict[str, Any]:
        known = found.values.known
        keys = [[order, sorted(part.cluster), part.term, *grid] for order, part, grid in known]
        return {"keys": np.frombuffer(json.dumps(keys).encode(), np.uint8), "values": np.array(list(known.values()))}

    def done(count: int) -> None:
        job.update(count)
        checkpoint.save(snapshot)

    found = Sum(problem, settings, done)
    if saved := checkpoint.load():
        keys = (
            (order, Part(frozenset(modes), term), Discretisation(*grid))
            for order, modes, term, *grid in json.loads(saved["keys"].tobytes())
        )
        found.values.known |= zip(keys, saved["values"], strict=True)
    with progress.job("clusters", None, "clusters", "set a smaller cluster") as job:
        try:
            with blas.one_thread():
                found.grow()
        finally:
            checkpoint.save(snapshot, final=True)
    return _report(found)


def _report(found: Sum) -> Summed:
    chip, tolerance, scale = found.chip, found.settings.tolerance, found.scale()
    names, total = list(chip.place), found.total()
    error = {"step": found.step_error(), "residual": found.beyond(lossless=False), "truncation": found.truncation}
    error = {key: scale * value for key, value in (error | {"cluster": found.beyond(lossless=True)}).items()}
    levels = dict(zip(names, found.values.levels(found.grid).values(), strict=True))
    warnings, unsummed = doubts(chip.network, levels, ()), error["cluster"] + error["residual"]
    converged = unsummed + error["step"] <= tolerance
    if not converged and unsummed > error["step"]:
        worst = sorted(found.left, key=lambda entry: -entry[0])
        modes = list(
            dict.fromkeys(
                names[mode] for size, _, cluster in worst for mode in sorted(cluster) if size > worst[0][0] / 10
            )
        )
        remedy = "raise cluster" if found.settings.cluster else "detune them, shorten duration or loosen tolerance"
        where = f"the sum over clusters does not converge around {', '.join(modes[: 2 * _NAMED])}; {remedy}"
        warnings.append(missed("cluster", unsummed, tolerance, where))
    elif not converged:
        warnings.append(
            missed("step", unsummed + error["step"], tolerance, "more steps did not help; loosen tolerance")
        )
    if error["truncation"] > tolerance:
        warnings.append(missed("truncation", error["truncation"], tolerance, "raise the levels"))
    if unclear := sorted(found.values.unclear, key=lambda part: (len(part.cluster), sorted(part.cluster))):
        modes = [names[mode] for mode in sorted(unclear[0].cluster)]
        warnings.append(f"a dressed state's label is ambiguous among {', '.join(modes)}; detune them")
    if not chip.gates:
        times = chip.task.times.between(np.zeros((1, 1)), chip.duration + np.zeros((1, 1)))
        return Summed(
            found,
            Outputs(total[None], times),
            found.orders[-1].replace("lossless", "none"),
            error,
            warnings,
            levels,
            None,
            converged,
        )
    budget: dict[str, float] = defaultdict(float)
    for cluster, weight in (pair for e in found.expansions for pair in found.weights(e).items()):
        budget[" ".join(names[mode] for mode in sorted(cluster))] -= float(weight[0])
    budget = dict(sorted(budget.items(), key=lambda item: -item[1]))
    outputs = Outputs(np.exp(total.clip(max=0))[None])
    return Summed(
        found, outputs, found.orders[-1].replace("lossless", "none"), error, warnings, levels, budget, converged
    )
