"""What each cluster gives alone, on grids that all share, so that the steps' errors cancel as the values do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxboson.clusters.parts import Chip, Part, stacked
from jaxboson.errors import silenced
from jaxboson.model.equation import ladder_tops, whole_ladders
from jaxboson.numerics import Array, namespace
from jaxboson.planning import refinement
from jaxboson.planning.reach import Reach
from jaxboson.planning.request import Request
from jaxboson.planning.settings import Settings
from jaxboson.planning.trial import Trial
from jaxboson.solver.grid import Grid
from jaxboson.solver.treatments.base import Solution, Treatment
from jaxboson.solver.treatments.first_order import FirstOrder
from jaxboson.solver.treatments.full import Full
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.tasks.dressed import CLEAR_LABEL
from jaxboson.tasks.gate import MAX_QUBITS, Gate
from jaxboson.tasks.question import Problem

ORDERS = {"lossless": NoJump(), "first-order": FirstOrder(), "full": Full()}
"""In the loss. Each adds what those before it leave out, which is smaller and so needs smaller clusters."""
_BATCH_ENTRIES = 2**16


class Discretisation(NamedTuple):
    step: float
    """In ns, before any halving."""
    halvings: int
    extra: int
    """Levels added to each mode whose levels the solver picks."""
    beyond: int = 0
    """Levels added to every mode that has more."""


def treatment_for(order: str, trial: Trial) -> Treatment:
    return ORDERS[order if trial.sizes.channels else "lossless"]


def additive(problem: Problem, solution: Solution) -> Array:
    """[P, n]: what adds over disconnected parts. For gates that is ln F_process, to the treatment's own order."""
    values = solution.outputs.values
    if not isinstance(problem.task, Gate):
        return values[:, 0]
    xp, d = namespace(values), 2 ** len(problem.task.qubits)

    def process(found: Array) -> Array:
        return xp.maximum(((d + 1) * found[:, :1] - 1 + found[:, 1:2]) / d, 1e-12)

    if solution.correction is None:
        return xp.log(process(values))
    lossless = process(values - solution.correction)
    return xp.log(lossless) + process(values) / lossless - 1


class Values:
    """Solves clusters, and remembers them. `done` hears of each batch."""

    def __init__(self, chip: Chip, settings: Settings, done: Callable[[int], Any]) -> None:
        self.chip, self.settings, self.done = chip, settings, done
        self.known: dict[tuple[str, Part, Discretisation], np.ndarray] = {}
        self.unclear: dict[Part, float] = {}
        """Clusters with a dressed state whose label is ambiguous."""

    def levels(self, grid: Discretisation) -> dict[int, int]:
        network, state = self.chip.network, getattr(self.chip.task, "state", None)
        needs = self.chip.problem.question.needs(network, self.settings.tolerance) if state is not None else None
        rows = enumerate(zip(network.levels.items(), ladder_tops(network), whole_ladders(network), strict=True))
        found = {}
        for k, ((name, given), top, whole) in rows:
            least = max(needs.levels.get(name, 0) + 1, needs.reads.get(name, 0)) if needs else 0
            found[k] = min((given or max(least, 3) + grid.extra) + grid.beyond * (not whole), top)
        return found

    def trial(self, problems: Sequence[Problem]) -> Trial:
        request = Request(stacked(problems), self.settings, len(problems))
        return Trial(request, Reach(problems[0], self.settings.tolerance, None).first)

    def batches(
        self, order: str, parts: Sequence[Part], levels: Mapping[int, int]
    ) -> Iterator[tuple[list[Part], Trial]]:
        """Equal batches of a size that suits the cache. The last repeats a cluster, to keep the compiled shape."""
        for alike, problems in self.chip.batches(parts, order != "lossless", levels):
            one = self.trial(problems[:1])
            vectors = 2 ** len(one.basis.modes) if self.chip.gates else 1
            entries = one.basis.size * vectors * (one.basis.size * vectors if order == "full" else 1)
            most = max(_BATCH_ENTRIES // entries, 1) * one.request.backend.devices
            size = min(1 << most.bit_length() - 1, 1 << (len(alike) - 1).bit_length())
            while size > 1 and size * -(-len(alike) // size) > 1.3 * len(alike) and entries * size > 2**11:
                size //= 2
            for first in range(0, len(alike), size):
                some = problems[first : first + size]
                yield alike[first : first + size], self.trial(some + some[-1:] * (size - len(some)))

    def solve(self, order: str, parts: Sequence[Part], grids: Sequence[Discretisation]) -> None:
        """On these grids, which must have the same levels."""
        missing = [part for part in parts if any((order, part, grid) not in self.known for grid in grids)]
        with silenced(), np.errstate(all="ignore"):
            for some, trial in self.batches(order, missing, self.levels(grids[0])):
                probe = trial.lowered.probe
                trial.request.question.review(probe, self.settings.tolerance)
                labels = np.atleast_2d(probe.labels).min(1) * np.ones(trial.request.points)
                self.unclear |= {part: label for part, label in zip(some, labels, strict=False) if label < CLEAR_LABEL}
                for grid in (grid for grid in grids if any((order, part, grid) not in self.known for part in some)):
                    found = additive(trial.problem, trial.run(treatment_for(order, trial), steps(trial, grid)).solution)
                    self.known |= {(order, part, grid): row for part, row in zip(some, found, strict=False)}
                self.done(len(some))

    def operations(self, order: str, part: Part, grid: Discretisation, levels: Mapping[int, int]) -> float:
        """Of one cluster on this grid, or infinity if it does not fit."""
        if self.chip.gates and len(part.cluster) > MAX_QUBITS:
            return np.inf
        trial = self.trial([self.chip.alone(part, order != "lossless", levels)])
        with silenced():
            if trial.basis.size >= 10**6 or not trial.fits(ORDERS[order]):
                return np.inf
            return trial.operations(ORDERS[order], 2**grid.halvings * self.chip.duration / grid.step)

    def longest_step(self, parts: Sequence[Part], levels: Mapping[int, int], tolerance: float) -> float:
        """For a first grid, from the time scales of these clusters."""
        step = float(self.chip.duration) or 1.0
        with silenced():
            for _, trial in self.batches("first-order", parts, levels):
                wanted = refinement.first_counts(trial.time_scales, tolerance, trial.lowered.timeline.lasts)
                step = min([step, *(trial.time_scales.length.max(0) / wanted.clip(1))[wanted > 2]])
        return float(step)


def steps(trial: Trial, grid: Discretisation) -> Grid:
    scales, lasts = trial.time_scales, trial.lowered.timeline.lasts.any(0)
    wanted = np.maximum(scales.length / grid.step - 1e-6, scales.steps()).max(0).clip(1)
    return Grid.stepped(2 * np.ceil(wanted / 2).astype(int) * lasts * 2**grid.halvings)
