"""What each cluster gives alone, on grids that all share, so that the steps' errors cancel as the values do."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxboson.clusters.parts import Chip, Cutout, Part
from jaxboson.errors import silenced
from jaxboson.model.equation import ladder_tops, whole_ladders
from jaxboson.numerics import Array, join, namespace
from jaxboson.planning import refinement
from jaxboson.planning.averaging import settle
from jaxboson.planning.reach import Reach
from jaxboson.planning.report import Report
from jaxboson.planning.request import Request, backend_for
from jaxboson.planning.settings import Settings
from jaxboson.planning.trial import Trial
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import COMPILING, usual_size
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.first_order import FirstOrder
from jaxboson.solver.treatments.full import Full
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.tasks import paulis
from jaxboson.tasks.dressed import CLEAR_LABEL
from jaxboson.tasks.gate import MAX_QUBITS, Gate
from jaxboson.tasks.question import Problem

ORDERS = {"lossless": NoJump(), "first-order": FirstOrder(), "full": Full(), "noise": NoJump()}
"""Each adds what those before it leave out, which is smaller and so needs smaller clusters."""
LEAST = 1e-12
"""A fidelity is taken as at least this, so that it has a logarithm."""

_BATCH_ENTRIES, _BATCH_POINTS = 2**15, 64
_MOST_WITH_RATES = 6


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


def additive(problem: Problem, values: Array, correction: Array = None) -> Array:
    """[P, n]: what adds over disconnected parts.

    For gates that is ln F_process and then any Pauli-Lindblad rates, to the treatment's own order.
    """
    if not isinstance(problem.task, Gate):
        return values[:, 0]
    xp, correction = namespace(values), 0 if correction is None else correction
    before = xp.maximum(values - correction, LEAST)
    logs = xp.log(before) + xp.maximum(correction / before, -1).clip(max=1)
    return logs if logs.shape[1] == 1 else join([logs[:, :1], paulis.walsh_hadamard(logs[:, 1:]) / logs[0, 1:].size])


def places_within(modes: Sequence[int], cluster: Iterable[int]) -> np.ndarray:
    """Where a layer's values for these modes, in this order, stand among those of a cluster in the chip's order."""
    whole = sorted(cluster)
    return np.append(0, 1 + paulis.embedded(tuple(map(whole.index, modes)), len(whole)))


class Values:
    """Solves clusters, and remembers them. `done` hears of each batch.

    Equal clusters are solved once, and so are those that some `earlier` values share with these.
    """

    def __init__(self, chip: Chip, settings: Settings, done: Callable[[int], Any], earlier: "Values | None") -> None:
        self.chip, self.settings, self.done = chip, settings, done
        self.known: dict[tuple[str, Part, Discretisation], np.ndarray] = {}
        self.unclear: set[Part] = set()
        """Clusters with a dressed state whose label is ambiguous."""
        self.saved_steps: dict[tuple[int, int], float] = {}
        """A checkpoint's first steps, by the extra levels and those beyond."""
        self.solved: dict[tuple[Any, ...], tuple[np.ndarray, bool]] = {}
        """By content, each value and whether its labels are clear."""
        self.noise_errors: dict[int, float] = dict(earlier.noise_errors) if earlier else {}
        """The largest of one cluster's mean, by its number of modes."""
        self._earlier = earlier.solved if earlier else {}
        self._widths: dict[tuple[Any, ...], int] = earlier._widths if earlier else {}
        self._levels = functools.cache(self._find_levels)
        self.has_rates: bool = getattr(chip.task, "channel", False)
        resolution = getattr(chip.task, "resolution", None) or math.inf
        strongest = max((abs(coupling.strength) for coupling in chip.network.couplings), default=0)
        self._substeps = min(1 + int(strongest / resolution), 16)

    def levels(self, grid: Discretisation) -> dict[int, int]:
        return self._levels(grid.extra, grid.beyond)

    def _find_levels(self, extra: int, beyond: int) -> dict[int, int]:
        network, state = self.chip.network, getattr(self.chip.task, "state", None)
        needs = self.chip.problem.question.needs(network, self.settings.tolerance) if state is not None else None
        rows = enumerate(zip(network.levels.items(), ladder_tops(network), whole_ladders(network), strict=True))
        found = {}
        for k, ((name, given), top, whole) in rows:
            least = max(needs.levels.get(name, 0) + 1, needs.reads.get(name, 0)) if needs else 0
            found[k] = min((given or max(least, 3) + extra) + beyond * (not whole), top)
        return found

    def substeps(self, grid: Discretisation) -> int:
        """Those to a local basis are halved with the time's, so that one estimate covers both."""
        return self._substeps << grid.halvings

    def cut(self, order: str, part: Part, grid: Discretisation) -> Cutout:
        return self.chip.cut(self.chip.arranged(part), part.term, order, self.levels(grid))

    def trial(self, cutouts: Sequence[Cutout], grid: Discretisation, headroom: float = 1.0) -> Trial:
        problem = self.chip.batch(cutouts, self.substeps(grid))
        one = Request(self.chip.batch(cutouts[:1], 1), self.settings).problem
        return Trial(
            Request(problem, self.settings, len(cutouts), headroom=headroom),
            Reach(one, self.settings.tolerance, None).first,
        )

    def averaged(self, request: Request) -> Report:
        """Over the noise, on steps of its own. Its errors are shared out among all clusters of up to two sites."""
        settings = dataclasses.replace(self.settings, residual="auto")
        return settle(dataclasses.replace(request, settings=settings), settings.tolerance / 10 / len(self.chip.linked))

    def solve(self, order: str, parts: Iterable[Part], grid: Discretisation) -> None:
        waiting, cutouts = defaultdict[Any, list[Part]](list), {}
        for part in (part for part in parts if (order, part, grid) not in self.known):
            cutout = self.cut(order, part, grid)
            steps_taken = () if order == "noise" else (grid.step, self.substeps(grid), grid.halvings)
            key = order, self.has_rates, steps_taken, cutout.content
            if solved := self.solved.get(key) or self._earlier.get(key):
                self._keep(order, [part], grid, key, solved)
            else:
                waiting[key].append(part)
                cutouts[key] = cutout
        with silenced(), np.errstate(all="ignore"):
            for keys, trial in self._batches(order, cutouts, grid):
                found, clear = self._noise(trial) if order == "noise" else self._stepped(order, trial, grid)
                for key, value, labelled in zip(keys, found, clear, strict=False):
                    self._keep(order, waiting[key], grid, key, (value, labelled))
                self.done(len(keys))

    def _stepped(self, order: str, trial: Trial, grid: Discretisation) -> tuple[np.ndarray, np.ndarray]:
        probe = trial.lowered.probe
        trial.request.question.review(probe, self.settings.tolerance)
        solution = trial.run(treatment_for(order, trial), steps(trial, grid)).solution
        clear = np.atleast_2d(probe.labels).min(1) * np.ones(trial.request.points) >= CLEAR_LABEL
        return additive(trial.problem, solution.outputs.values, solution.correction), clear

    def _noise(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        report = self.averaged(trial.request)
        quiet = report.mean.quiet if report.mean else report.outputs
        count = len(trial.basis.modes)
        self.noise_errors[count] = max(self.noise_errors.get(count, 0.0), report.error.get("noise", 0.0))
        found = additive(trial.problem, report.outputs.values) - additive(trial.problem, quiet.values)
        return found, np.ones(len(found), bool)

    def _keep(self, order: str, parts: list[Part], grid: Discretisation, key: Any, solved: Any) -> None:
        self.solved[key] = value, clear = solved
        for part in parts:
            own = value
            if self.has_rates:
                own = value[np.argsort(places_within(self.chip.arranged(part), part.cluster))]
            self.known[order, part, grid] = own
        self.unclear.update(() if clear else parts)

    def _batches(self, order: str, cutouts: dict[Any, Cutout], grid: Discretisation) -> Iterator[tuple[list, Trial]]:
        """Equal batches, each with its keys. The last repeats a cluster, to keep the compiled shape."""
        alike = defaultdict(list)
        for key, cutout in cutouts.items():
            alike[cutout.shape].append(key)
        for keys in sorted(alike.values(), key=len, reverse=True):
            width = self._width(order, cutouts[keys[0]], len(keys), grid)
            for first in range(0, len(keys), width):
                some = keys[first : first + width]
                yield some, self.trial([cutouts[key] for key in some + some[-1:] * (width - len(some))], grid)

    def _width(self, order: str, cutout: Cutout, count: int, grid: Discretisation) -> int:
        """One that suits the cache, or one that is compiled already if its padding costs less than compiling."""
        levels = cutout.wiring[0]
        entries = (math.prod(levels) * (2 ** len(levels) if self.chip.sites else 1)) ** (1 + (order == "full"))
        entries *= 16 if order == "noise" else 1  # about so many shots
        most = int(np.clip(_BATCH_ENTRIES // entries, 1, _BATCH_POINTS))
        width = min(1 << most.bit_length() - 1, 1 << (count - 1).bit_length())
        width *= backend_for(self.settings).devices if width < count else 1
        before = self._widths.get((order, levels), width)
        padding = (-count % before) * entries * 2**grid.halvings * self.chip.duration / grid.step
        self._widths[order, levels] = before if before >= width and 10 * padding < COMPILING else width
        return self._widths[order, levels]

    def operations(self, order: str, part: Part, grid: Discretisation) -> float:
        """Of one cluster on this grid, or infinity if it does not fit."""
        if self.chip.sites and len(part.cluster) > (_MOST_WITH_RATES if self.has_rates else MAX_QUBITS):
            return np.inf
        trial = self.trial([self.cut(order, part, grid)], grid)
        with silenced():
            if trial.basis.size >= 10**6 or not trial.fits(ORDERS[order]):
                return np.inf
            return trial.operations(ORDERS[order], 2**grid.halvings * self.chip.duration / grid.step)

    def longest_step(self, parts: Iterable[Part], grid: Discretisation) -> float:
        """For a first grid, from the time scales of these clusters. It is rounded, for a sweep's points to share."""
        if saved := self.saved_steps.get((grid.extra, grid.beyond)):
            return saved
        step = duration = float(self.chip.duration) or 1.0
        alike = defaultdict[Any, dict[Any, Cutout]](dict)
        for cutout in (self.cut("first-order", part, grid) for part in parts):
            alike[cutout.shape][cutout.content] = cutout
        with silenced():
            for cutouts in (list(distinct.values()) for distinct in alike.values()):
                for first in range(0, len(cutouts), 4 * _BATCH_POINTS):
                    trial = self.trial(cutouts[first : first + 4 * _BATCH_POINTS], grid._replace(halvings=0))
                    lasts, scales = trial.lowered.timeline.lasts, trial.time_scales
                    wanted = refinement.first_counts(scales, self.settings.tolerance, lasts)
                    step = min([step, *(scales.length.max(0) / wanted.clip(1))[wanted > 2]])
        return duration / usual_size(math.ceil(duration / step - 1e-6))


def steps(trial: Trial, grid: Discretisation) -> Grid:
    scales, lasts = trial.time_scales, trial.lowered.timeline.lasts.any(0)
    wanted = np.maximum(scales.length / grid.step - 1e-6, scales.steps()).max(0).clip(1)
    return Grid.stepped(2 * np.ceil(wanted / 2).astype(int) * lasts * 2**grid.halvings)
