"""What each cluster gives alone, on grids that all share, so that the steps' errors cancel as the values do."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxboson.clusters.parts import Chip, Part, stacked
from jaxboson.model.equation import ladder_tops, whole_ladders
from jaxboson.numerics import Array, namespace
from jaxboson.planning.former import refinement
from jaxboson.planning.former.request import NotFinite, Request
from jaxboson.planning.former.trial import FULL, LOW_RANK, NONE, Trial
from jaxboson.planning.reach import Reach
from jaxboson.planning.settings import Settings
from jaxboson.tasks.dressed import CLEAR_LABEL
from jaxboson.tasks.gate import MAX_QUBITS, Gate
from jaxboson.tasks.question import Problem

ROUTES = {"lossless": NONE, "first-order": LOW_RANK, "full": FULL}
"""The tiers. Each adds what those before it leave out, which is smaller and so needs smaller clusters."""
_BATCH_ENTRIES = 2**16
_FEWEST_LEVELS = 3
_TINY = 1e-12


class Fineness(NamedTuple):
    step: float
    """In ns, before any halving."""
    halvings: int
    extra: int
    """Levels added to each mode whose levels the solver picks."""
    beyond: int = 0
    """Levels added to every mode that has more."""


def additive(problem: Problem, values: Array, lossless: Array | None) -> Array:
    """[P, n]: what adds over disconnected parts. For gates that is ln F_process, to the route's own order."""
    if not isinstance(problem.task, Gate):
        return values[:, 0]
    xp, d = namespace(values), 2 ** len(problem.task.qubits)

    def process(found: Array) -> Array:
        return xp.maximum(((d + 1) * found[:, :1] - 1 + found[:, 1:2]) / d, _TINY)

    return (
        xp.log(process(values))
        if lossless is None
        else xp.log(process(lossless)) + process(values) / process(lossless) - 1
    )


class Values:
    """Solves clusters, and remembers them. `done` hears of each batch."""

    def __init__(self, chip: Chip, settings: Settings, done: Callable[[int], Any]) -> None:
        self.chip, self.settings, self.done = chip, settings, done
        self.known: dict[tuple[str, Part, Fineness], np.ndarray] = {}
        self.unclear: dict[Part, float] = {}
        """Clusters with a dressed state whose label is ambiguous."""

    def levels(self, fineness: Fineness) -> dict[int, int]:
        network, state = self.chip.network, getattr(self.chip.task, "state", None)
        needs = self.chip.problem.question.needs(network, self.settings.tolerance) if state is not None else None
        rows = enumerate(zip(network.levels.items(), ladder_tops(network), whole_ladders(network), strict=True))
        found = {}
        for k, ((name, given), top, whole) in rows:
            least = max(needs.levels.get(name, 0) + 1, needs.reads.get(name, 0)) if needs else 0
            found[k] = min((given or max(least, _FEWEST_LEVELS) + fineness.extra) + fineness.beyond * (not whole), top)
        return found

    def trial(self, problems: Sequence[Problem]) -> Trial:
        request = Request(stacked(problems), self.settings, len(problems))
        return Trial(request, Reach(problems[0], self.settings.tolerance, None).first())

    def batches(
        self, tier: str, parts: Sequence[Part], levels: Mapping[int, int]
    ) -> Iterator[tuple[list[Part], Trial]]:
        """Equal batches of a size that suits the cache. The last repeats a cluster, to keep the compiled shape."""
        for alike, problems in self.chip.batches(parts, tier != "lossless", levels):
            one = self.trial(problems[:1])
            vectors = 2 ** len(one.basis.modes) if self.chip.gates else 1
            entries = one.basis.size * vectors * (one.basis.size * vectors if tier == "full" else 1)
            most = max(_BATCH_ENTRIES // entries, 1) * one.request.engine.devices
            size = min(1 << most.bit_length() - 1, 1 << (len(alike) - 1).bit_length())
            while size > 1 and size * -(-len(alike) // size) > 1.3 * len(alike) and entries * size > 2**11:
                size //= 2
            for first in range(0, len(alike), size):
                some = problems[first : first + size]
                yield alike[first : first + size], self.trial(some + some[-1:] * (size - len(some)))

    def solve(self, tier: str, parts: Sequence[Part], grids: Sequence[Fineness]) -> None:
        """On these grids, which must have the same levels."""
        missing = [part for part in parts if any((tier, part, grid) not in self.known for grid in grids)]
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for some, trial in self.batches(tier, missing, self.levels(grids[0])):
                route, probe = ROUTES[tier] if trial.sizes.channels else NONE, trial.lowered.probe
                trial.request.question.review(probe, self.settings.tolerance)
                labels = np.atleast_2d(probe.labels).min(1) * np.ones(trial.request.points)  # type: ignore[attr-defined]
                self.unclear |= {part: label for part, label in zip(some, labels, strict=False) if label < CLEAR_LABEL}
                for grid in (grid for grid in grids if any((tier, part, grid) not in self.known for part in some)):
                    answer = trial.run(route, counts(trial, grid))
                    if not trial.request.alive.all():
                        raise NotFinite("a cluster gives NaN or infinity; check the pulse shapes and the coefficients")
                    found = additive(trial.problem, answer.values, answer.lossless)
                    self.known |= {(tier, part, grid): row for part, row in zip(some, found, strict=False)}
                self.done(len(some))

    def seconds(self, tier: str, part: Part, grid: Fineness, levels: Mapping[int, int]) -> float:
        """A rough time for one cluster on this grid, or infinity if it does not fit."""
        if self.chip.gates and len(part.cluster) > MAX_QUBITS:
            return np.inf
        trial = self.trial([self.chip.alone(part, tier != "lossless", levels)])
        with warnings.catch_warnings(action="ignore"):
            fits = trial.basis.size < 10**6 and trial.fits(ROUTES[tier])
            return (
                trial.seconds(ROUTES[tier], np.array(2**grid.halvings * self.chip.duration / grid.step))
                if fits
                else np.inf
            )

    def longest_step(self, parts: Sequence[Part], levels: Mapping[int, int], tolerance: float) -> float:
        """For a first grid, from the pace of these clusters."""
        step = float(self.chip.duration) or 1.0
        with warnings.catch_warnings(action="ignore"):
            for _, trial in self.batches("first-order", parts, levels):
                length, wanted = trial.pace.length.max(0), refinement.first_counts(trial.request, trial.pace, tolerance)
                step = min([step, *(length / wanted.clip(1))[wanted > 2]])
        return float(step)


def counts(trial: Trial, grid: Fineness) -> np.ndarray:
    pace, lasts = trial.pace, trial.lowered.timeline.lasts.any(0)
    wanted = np.maximum(pace.length / grid.step - 1e-6, refinement.needed(pace, 0.0)).max(0)
    return refinement.even(np.ceil(wanted).astype(int).clip(1)) * lasts * 2**grid.halvings
