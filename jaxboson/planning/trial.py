"""A request on one basis: what each treatment would cost there, and what it answers on a given grid."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxboson import progress
from jaxboson.errors import InputError
from jaxboson.model.terms import Terms
from jaxboson.numerics import spread
from jaxboson.planning.request import Request, TooWide, Unsolvable, require_steps
from jaxboson.solver import stationary
from jaxboson.solver.basis import Basis
from jaxboson.solver.evolution import EVOLUTION_OPERATIONS, STEP_OPERATIONS
from jaxboson.solver.grid import Grid
from jaxboson.solver.probe import Scales
from jaxboson.solver.sizes import Sizes
from jaxboson.solver.timeline import Timeline
from jaxboson.solver.timescales import TimeScales, time_scales
from jaxboson.solver.treatments.base import COPIES, Lowered, Solution, Treatment, solve
from jaxboson.solver.treatments.full import Full
from jaxboson.tasks.question import Problem

GRIDS = 3
"""A coarse and a fine grid take about this many times one coarse run."""


class Answer(NamedTuple):
    """One run, with a row for every point."""

    solution: Solution
    scales: Scales

    @property
    def values(self) -> np.ndarray:
        return self.solution.outputs.values

    def corrected(self, rough: "Answer", better: "Answer", share: float = 1.0) -> "Answer":
        """This answer, moved by a share of what separates two others."""
        values = self.values + np.where(np.isfinite(rough.values), share * (better.values - rough.values), 0)
        outputs = self.solution.outputs._replace(values=values)
        if outputs.coherences is not None:
            change = better.solution.outputs.coherences - rough.solution.outputs.coherences
            outputs = outputs._replace(coherences=outputs.coherences + share * change)
        if outputs.angles is not None:  # an angle that has jumped to another maximum is left where it is
            turn = np.angle(np.exp(1j * (better.solution.outputs.angles - rough.solution.outputs.angles)))
            outputs = outputs._replace(angles=outputs.angles + share * turn * (abs(turn) < 0.1))
        return self._replace(solution=self.solution._replace(outputs=outputs))


class Trial:
    """It remembers its runs, so a later stage of planning may ask for one again at no cost."""

    def __init__(
        self, request: Request, basis: Basis, problem: Problem | None = None, timeline: Timeline | None = None
    ) -> None:
        self.request, self.basis, self.problem, self._timeline = request, basis, problem or request.problem, timeline
        self._answers: dict[tuple[Treatment, Grid], Answer] = {}

    def on(self, basis: Basis) -> "Trial":
        return Trial(self.request, basis, self.problem, self.sketch.lowered.timeline)

    @functools.cached_property
    def sketch(self) -> "Trial":
        """The trial on which errors are measured."""
        task = self.problem.question.sketch(len(self.basis.modes))
        return (
            self if task is None else Trial(self.request, self.basis, self.problem._replace(task=task), self._timeline)
        )

    @functools.cached_property
    def terms(self) -> Terms:
        return self.problem.terms(self.basis)

    @functools.cached_property
    def sizes(self) -> Sizes:
        return Sizes.of(self.terms.structure, self.basis)

    @functools.cached_property
    def lowered(self) -> Lowered:
        """In double precision whatever the device, so that 5 GHz is subtracted before rounding."""
        return self.problem.lower(self.basis, terms=self.terms, timeline=self._timeline)

    @functools.cached_property
    def time_scales(self) -> TimeScales:
        found = time_scales(self.terms, self.lowered.timeline, self.basis)
        return TimeScales(*(spread(part, self.request.points) for part in found))

    def chunked(self, treatment: Treatment, points: int = 1) -> tuple[Treatment, float]:
        """The treatment with the largest chunk that fits, and the bytes that each device then needs.

        A CPU steps fastest from its cache, and an accelerator wants far more. Fewer than 16 vectors gather too little.
        """
        probe, sizes, devices = treatment.facing(self.lowered.probe), self.sizes, self.request.backend.devices
        entries = devices * (2**15 if jax.default_backend() == "cpu" else 2**22)
        readings = 4 * max(probe.marks.shape[1], 1) * probe.readings
        for option in treatment.chunks(
            sizes, probe, max(entries // (sizes.states * points), -(-16 * devices // points))
        ):
            shared = min(devices, points if points > 1 else option.chunk)
            needed = sizes.tables + 16 * (option.memory(sizes, probe) + readings) * points // shared
            if self.request.affords(needed):
                break
        return option, needed

    def memory(self, treatment: Treatment) -> float:
        """Bytes for one point. Nothing is lowered unless the least that any task needs is there."""
        least: float = self.sizes.tables + 16 * COPIES * self.sizes.states ** (2 if isinstance(treatment, Full) else 1)
        if self.request.question.settles and self.request.affords(least):
            least += 16 * stationary.memory(self.sizes)
        return max(self.chunked(treatment)[1], least) if self.request.affords(least) else least

    def fits(self, treatment: Treatment) -> bool:
        return self.request.affords(self.memory(treatment))

    def require(self, treatment: Treatment) -> None:
        if self.request.affords(needed := self.memory(treatment)):
            return
        asked = self.request.settings.residual
        remedy = "" if asked in ("none", "auto") else f", choose another residual than {asked!r}"
        raise InputError(
            f"{_count(self.basis.size)} states need {_gigabytes(needed)} of memory with residual = {asked!r}, "
            f"and the budget is {_gigabytes(self.request.budget)}. Set or lower max_excitations, lower levels{remedy}, "
            "or raise memory"
        )

    def operations(self, treatment: Treatment, steps: float) -> float:
        """Of one run. They depend on the problem alone, so every machine makes the same choices."""
        probe = treatment.facing(self.lowered.probe)
        arithmetic = self.request.points * treatment.operations(self.sizes, probe)
        return treatment.evolutions(probe) * (EVOLUTION_OPERATIONS + steps * STEP_OPERATIONS) + steps * arithmetic

    def run(self, treatment: Treatment, grid: Grid, later: Treatment | None = None) -> Answer:
        """A run that only prepares for a `later` treatment forecasts that one's time from its own speed."""
        if (treatment, grid) not in self._answers:
            self._answers[treatment, grid] = self._run(treatment, grid, later or treatment)
        return self._answers[treatment, grid]

    def _run(self, treatment: Treatment, grid: Grid, later: Treatment) -> Answer:
        request, points, probe = self.request, self.request.points, treatment.facing(self.lowered.probe)
        require_steps(grid.steps)
        chunked, needed = self.chunked(treatment, points)
        if not request.affords(needed):
            self.require(treatment)
            raise TooWide(f"{points} points need {_gigabytes(needed)} of memory at once; raise memory")
        steps, remedy = chunked.evolutions(probe) * grid.steps, later.remedy
        with progress.job(f"{treatment.name}, {self.basis.size:,} states", steps, "steps", remedy) as job:
            first = treatment.name != "sampled" and all(earlier.name != later.name for earlier, _ in self._answers)
            job.again = (
                GRIDS * self.operations(later, grid.steps) / self.operations(treatment, grid.steps) if first else 1
            )
            solution = solve(self.lowered, chunked, grid, request.backend)
        if (undecided := stationary.several(self.lowered.channels, solution.uncertainty)).any():
            raise Unsolvable(stationary.SEVERAL, undecided)
        if (infinite := ~np.isfinite(solution.projections).all(1)).any():
            raise Unsolvable(
                "the evolution gives NaN or infinity; check the pulse shapes and the coefficients", infinite
            )
        outputs = jax.tree.map(lambda part: spread(part, points), solution.outputs)
        return Answer(solution._replace(outputs=outputs), probe.scales(outputs.values))

    def size(self, values: np.ndarray, answer: Answer) -> np.ndarray:
        """Of a difference of values at each point, in the tolerance's measure."""
        return self.request.question.measure(values) / answer.scales.unit

    def distance(self, one: Answer, other: Answer) -> np.ndarray:
        """Between two answers' values. Equal infinities agree."""
        return self.size(np.where(one.values == other.values, 0, one.values - other.values), other)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 1e{number.bit_length() * 30103 // 100000}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 10**15 else f"{_count(int(size) // 10**9)} GB"
