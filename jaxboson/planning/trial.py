"""A request on one basis: what each treatment would cost there, and what it answers on a given grid."""

import functools

import jax
import numpy as np

from jaxboson import progress
from jaxboson.errors import InputError
from jaxboson.model.terms import Terms
from jaxboson.numerics import spread
from jaxboson.planning.answer import Answer
from jaxboson.planning.request import Request, TooWide, Unsolvable, require_steps
from jaxboson.solver.equations.sizes import Sizes
from jaxboson.solver.equations.timeline import Timeline
from jaxboson.solver.equations.timescales import TimeScales, time_scales
from jaxboson.solver.loss.lowered import Lowered
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.loss.treatment import Solution, Treatment, solve
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.steady import stationary
from jaxboson.solver.steps.costs import EVOLUTION_OPERATIONS, STEP_OPERATIONS
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.waits.numerical_range import Bounds
from jaxboson.tasks.question import Problem

GRIDS = 3
"""An answer with its step error takes at least so many times the steps of the coarsest grid."""
_BYTES = 16
"""Of a complex number."""
_CHUNK_ENTRIES = {"cpu": 2**15, "accelerator": 2**22}
"""A CPU steps fastest from its cache, and an accelerator wants far more at once."""
_FEWEST_VECTORS = 4
"""A chunk of fewer gathers too little from each row."""


class Trial:
    """It remembers its runs, so any part of the planner may ask for one again at no cost."""

    def __init__(
        self, request: Request, basis: Basis, problem: Problem | None = None, timeline: Timeline | None = None
    ) -> None:
        self.request = request
        self.basis = basis
        self.problem = problem or request.problem
        self._timeline = timeline
        self._answers: dict[tuple[Treatment, Grid], Answer] = {}
        self._chunked: dict[tuple[Treatment, int], tuple[Treatment, float]] = {}

    def on(self, basis: Basis) -> "Trial":
        if basis == self.basis:
            return self
        return Trial(self.request, basis, self.problem, self.sketch.lowered.timeline)

    @functools.cached_property
    def sketch(self) -> "Trial":
        """The trial on which errors are measured."""
        task = self.problem.question.sketch(len(self.basis.modes))
        if task is None:
            return self
        return Trial(self.request, self.basis, self.problem._replace(task=task), self._timeline)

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

    @functools.cached_property
    def kets(self) -> NoJump:
        """The treatment that evolves the task's own states, forward and with no jump."""
        return NoJump(forward=self.lowered.probe.for_vectors().backward)

    def bounds(self, waits: np.ndarray) -> Bounds:
        lowered = self.lowered
        return lowered.once(("bounds", waits.tobytes()), lambda: Bounds.of(lowered.lossless, lowered.channels, waits))

    def fitted(self, grid: Grid, headroom: float = 1.0) -> Grid:
        """With its waits' method ready for this basis, and for a generator that is larger by so much."""
        if not (grid.exponential and grid.exponential.needs_bounds):
            return grid
        bounds = self.bounds(grid.waits)
        return grid.with_exponential(grid.exponential.fitted(bounds._replace(length=headroom * bounds.length)))

    # Costs

    def operations(self, treatment: Treatment, steps: float) -> float:
        """Of one run. They depend on the problem alone, so every machine makes the same choices."""
        probe = treatment.facing(self.lowered.probe)
        overhead = treatment.evolutions(probe) * (EVOLUTION_OPERATIONS + steps * STEP_OPERATIONS)
        return overhead + steps * self.request.points * treatment.operations(self.sizes, probe)

    def step_operations(self, treatment: Treatment) -> float:
        return self.operations(treatment, 1) - self.operations(treatment, 0)

    def chunked(self, treatment: Treatment, points: int = 1) -> tuple[Treatment, float]:
        """The treatment with the largest chunk that fits, and the bytes that each device then needs."""
        if (treatment, points) not in self._chunked:
            self._chunked[treatment, points] = self._largest_chunk(treatment, points)
        return self._chunked[treatment, points]

    def _largest_chunk(self, treatment: Treatment, points: int) -> tuple[Treatment, float]:
        probe = treatment.facing(self.lowered.probe)
        devices = self.request.backend.devices
        entries = devices * _CHUNK_ENTRIES["cpu" if jax.default_backend() == "cpu" else "accelerator"]
        vectors = max(entries // (self.sizes.states * points), -(-_FEWEST_VECTORS * devices // points))
        readings = 4 * max(probe.marks.shape[1], 1) * probe.readings
        for option in treatment.chunks(self.sizes, probe, vectors):
            sharing = min(devices, points if points > 1 else option.chunk)
            needed = self.sizes.tables + _BYTES * (option.memory(self.sizes, probe) + readings) * points // sharing
            if self.request.affords(needed):
                break
        return option, needed

    def memory(self, treatment: Treatment) -> float:
        """Bytes for one point. Nothing is lowered unless the least that any task needs is there."""
        least = self.sizes.tables + _BYTES * treatment.least_memory(self.sizes)
        if self.request.question.settles and self.request.affords(least):
            least += _BYTES * stationary.memory(self.sizes)
        if not self.request.affords(least):
            return least
        return max(self.chunked(treatment)[1], least)

    def fits(self, treatment: Treatment) -> bool:
        return self.request.affords(self.memory(treatment))

    def require(self, treatment: Treatment) -> None:
        if self.fits(treatment):
            return
        asked = self.request.settings.residual
        remedy = "" if asked in ("none", "auto") else f", choose another residual than {asked!r}"
        raise InputError(
            f"{_count(self.basis.size)} states need {_gigabytes(self.memory(treatment))} of memory with residual = "
            f"{asked!r}, and the budget is {_gigabytes(self.request.budget)}. Set or lower max_excitations, lower "
            f"levels{remedy}, or raise memory"
        )

    # Runs

    def has_run(self, treatment: Treatment, grid: Grid) -> bool:
        return (treatment, grid) in self._answers

    def run(self, treatment: Treatment, grid: Grid) -> Answer:
        if not self.has_run(treatment, grid):
            (self._answers[treatment, grid],) = self._run(treatment, grid)
        return self._answers[treatment, grid]

    def run_with_half_steps(self, treatment: Treatment, coarse: Grid) -> None:
        """Finds the answers on this grid and on that of half its steps in one run, if it still can."""
        if treatment.doubles and coarse.steps and not self.has_run(treatment, coarse):
            answers = self._run(treatment, coarse.with_half_steps())
            self._answers[treatment, coarse.refined(2)], self._answers[treatment, coarse] = answers

    def _run(self, treatment: Treatment, grid: Grid) -> list[Answer]:
        request = self.request
        require_steps(grid.steps)
        chunked, needed = self.chunked(treatment, request.points)
        if not request.affords(needed):
            self.require(treatment)
            raise TooWide(f"{request.points} points need {_gigabytes(needed)} of memory at once; raise memory")
        steps = chunked.evolutions(treatment.facing(self.lowered.probe)) * grid.steps_of_all_copies
        with progress.job(f"{treatment.name}, {self.basis.size:,} states", steps, "steps", treatment.remedy) as job:
            job.again = 1 if grid.doubling or self._answers else GRIDS  # finer grids will follow a first one
            solutions = solve(self.lowered, chunked, self.fitted(grid), request.backend)
        return [self._checked(treatment, solution) for solution in solutions]

    def _checked(self, treatment: Treatment, solution: Solution) -> Answer:
        if self.request.question.timeless:
            undecided = stationary.several(self.lowered.channels, solution.uncertainty)
            if undecided.any():
                raise Unsolvable(stationary.SEVERAL, undecided)
        infinite = ~np.isfinite(solution.projections).all(1)
        if infinite.any():
            message = "the evolution gives NaN or infinity; check the pulse shapes and the coefficients"
            raise Unsolvable(message, infinite)
        outputs = solution.outputs
        if self.request.points > 1:
            outputs = jax.tree.map(lambda rows: spread(rows, self.request.points), outputs)
        scales = treatment.facing(self.lowered.probe).scales(outputs.values)
        return Answer(solution._replace(outputs=outputs), scales)

    # The tolerance's measure

    def size(self, values: np.ndarray, answer: Answer) -> np.ndarray:
        """Of a difference of values at each point."""
        return self.request.question.measure(values) / answer.scales.unit

    def distance(self, one: Answer, other: Answer) -> np.ndarray:
        """Between two answers' values. Equal infinities agree."""
        return self.size(np.where(one.values == other.values, 0, one.values - other.values), other)

    def step_gap(self, coarse: Answer, fine: Answer) -> float:
        """Between two grids. A state's error shows in a value at about a tenth, unless by chance it does not."""
        of_states = abs(coarse.solution.projections - fine.solution.projections).mean(1)
        return float(np.maximum(self.distance(coarse, fine), fine.scales.typical * of_states / 10).max())


def _count(number: int) -> str:
    if number < 10**15:
        return f"{number:,}"
    digits = number.bit_length() * 30103 // 100000  # it may be too large for a float
    return f"about 1e{digits}"


def _gigabytes(size: float) -> str:
    if size < 10**15:
        return f"{size / 1e9:.3g} GB"
    return f"{_count(int(size) // 10**9)} GB"
