"""The plan for a network that is solved whole, and the checks by which it notices numbers that have outgrown it."""

import dataclasses
import math
from typing import NamedTuple, NoReturn, Self

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxboson.errors import InputError
from jaxboson.model.envelopes.signals import Outline
from jaxboson.model.equation import linear_defaults, with_defaults
from jaxboson.numerics import Array, dot, frozen, namespace
from jaxboson.planning.basis.circuit_levels import Tops, tops_of, with_tops
from jaxboson.planning.flux_range import Swings, swings_of, with_swings
from jaxboson.planning.noise.shots import Rule, noise_of
from jaxboson.planning.plans.plan import Followed, Frozen, made_for_other
from jaxboson.planning.request import Start
from jaxboson.planning.trial import Trial
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.timescales import time_scales
from jaxboson.solver.loss.lowered import Lowered
from jaxboson.solver.loss.treatment import Solution, Treatment, solve
from jaxboson.solver.readings.probe import Outputs
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.steady.stationary import UNDECIDED
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.periods import MOST_GROWTH, Periods
from jaxboson.solver.steps.waits.constant import is_constant
from jaxboson.tasks.question import Problem
from jaxboson.trees import is_traced
from jaxboson.work import Work

SLACK = 1.1
"""Steps this much longer than planned stay near the safety factor of the error estimate."""
_FEWEST_TONES = 4
"""So many of one signal's pulses may always come to overlap."""


class Guard(NamedTuple):
    """Watches the states from which weight could leave the basis."""

    edge: bytes
    """Whether each state is one of them."""
    limit: float
    """On the share of the time spent there."""
    run: tuple[Treatment, Grid] | None
    """A coarse run of its own, where the solve has no populations."""


@dataclasses.dataclass(frozen=True)
class Recipe(Frozen):
    basis: Basis
    levels: tuple[tuple[str, int], ...]
    treatment: Treatment
    grid: Grid
    outlines: tuple[Outline | None, ...]
    overlaps: tuple[int, ...]
    linear: tuple[str, ...]
    """The modes whose dissipator is linear because their anharmonicity was 0."""
    swings: Swings
    tops: Tops
    subdivisions: int
    backend: Backend
    tolerance: float
    stride: float
    """The most length·density that one step may cover. A steady state has no limit."""
    single_error: float = 0.0
    loss: float = math.inf
    """The most Σrate·duration for which the treatment was chosen."""
    discarded: float = math.inf
    """The most weight that a cut to low rank may throw away."""
    uncertainty: float = UNDECIDED
    """The most that a steady state, or a ket in a subspace, may have."""
    guard: Guard | None = None
    rule: Rule | None = None
    """For the mean over noise."""

    @classmethod
    def of(cls, trial: Trial, treatment: Treatment, grid: Grid, stride: float) -> Self:
        request = trial.request
        timeline = trial.sketch.lowered.timeline
        overlaps = [
            min(max(2 * int(most), _FEWEST_TONES), signal.start.shape[1])
            for most, signal in zip(timeline.overlaps, timeline.distinct, strict=True)
        ]
        return cls(
            basis=trial.basis,
            levels=tuple((mode, max(count, 2)) for mode, count in trial.basis.levels_by_mode.items()),
            treatment=trial.chunked(treatment, request.points)[0],
            grid=grid,
            outlines=timeline.outlines,
            overlaps=tuple(overlaps),
            linear=linear_defaults(trial.problem.model),
            swings=swings_of(trial.problem.model),
            tops=tops_of(trial.problem.model),
            subdivisions=trial.problem.question.subdivisions,
            backend=request.backend,
            tolerance=request.tolerance,
            stride=math.inf if request.question.timeless else 1e-9 + SLACK * stride,
        )

    @property
    def steps(self) -> int:
        return self.grid.steps

    @property
    def work(self) -> Work:
        return Work(runs=1, steps=self.steps, states=self.basis.size)

    @property
    def extent(self) -> str:
        return f"{self.basis.size:,} states"

    @property
    def start(self) -> Start:
        return Start(self.basis, self.treatment, self.grid)

    @property
    def shots(self) -> int:
        return self.rule.shots if self.rule else 1

    def lower(self, problem: Problem) -> Lowered:
        self.check_modes(problem)
        processes = len(self.rule.components) if self.rule else 0
        if len(noise_of(problem)) != processes:
            raise made_for_other("noise")
        model = with_swings(with_defaults(problem.model, self.linear)[0], self.swings)
        under_flux = {pulse.mode for pulse in getattr(model, "pulses", ()) if pulse.kind == "flux"}
        if any(model[name].el is None for name in under_flux - dict(self.swings).keys()):
            raise made_for_other("pulses")
        problem = problem._replace(model=with_tops(model, self.tops)).subdivided(self.subdivisions)
        if self.rule:
            problem = self.rule.batch(problem)
        lowered = problem.lower(self.basis, self.outlines, self.overlaps)
        if lowered.timeline.edges.shape[1] != len(self.grid.counts) + 1:
            raise made_for_other("pulses or times")
        return lowered

    def solve(self, lowered: Lowered, backend: Backend) -> Solution:
        return solve(lowered, self.treatment, self.grid, backend)[0]

    def mean(self, solution: Solution) -> Outputs:
        """Over the noise, if there is any."""
        return self.rule.mean(solution.outputs) if self.rule else solution.outputs

    def follow(self, problem: Problem, backend: Backend) -> Followed:
        lowered = self.lower(problem)
        covered = self.has_steps_for(lowered).all()
        covered = covered & problem.question.sound(lowered.probe, self.tolerance)
        covered = covered & with_defaults(problem.model, self.linear)[1]
        if self.rule:
            covered = covered & self.rule.covers(problem)

        chosen_for_weak_loss = not self.treatment.keeps_jumps and self.loss < math.inf
        if chosen_for_weak_loss and is_traced(lowered.terms.rates):
            lowered = lowered.replace(terms=lowered.terms._replace(rates=_with_nan_slope(lowered.terms.rates)))
        solution = self.solve(lowered, backend)

        decided = solution.uncertainty * np.ones(1) <= self.uncertainty
        covered = covered & (decided & (frozen(solution.discarded) <= self.discarded)).all()
        covered = covered & problem.question.accurate(solution.outputs, self.tolerance)
        if self.grid.exponential:  # a series gives NaN for a generator that has outgrown it
            values = solution.outputs.values
            covered = covered & ~namespace(values).isnan(values).any()
        if self.guard:
            occupancy = self._guards_occupancy(self.guard, problem, backend) if self.guard.run else solution.occupancy
            at_the_edge = dot(frozen(occupancy), 1.0 * np.frombuffer(self.guard.edge, bool)[:, None])
            covered = covered & (at_the_edge <= self.guard.limit * lowered.timeline.duration).all()

        outputs = self.mean(solution)
        if backend.traced and not self.treatment.differentiable:
            outputs = _without_derivative(outputs)
        return Followed(outputs, covered)

    def has_steps_for(self, lowered: Lowered) -> Bool[Array, " P"]:
        """Whether the steps, and a treatment that `auto` chose, still suit these numbers."""
        if self.stride == math.inf:
            return np.ones(1, bool)
        length, fastest, _, density = map(frozen, time_scales(lowered.terms, lowered.timeline, self.basis))
        h = length / self.grid.counts.clip(1)
        may_be_stepped = np.True_
        if self.grid.periods.any():
            periods = Periods.of(lowered.lossless)
            is_periodic = self.grid.periods > 0
            in_a_period = frozen(periods.period) / self.grid.counts_in_a_period.clip(1)
            h = namespace(h, in_a_period).where(is_periodic, in_a_period, h)
            may_be_stepped = ~is_periodic | (periods.robust & (periods.whole <= MOST_GROWTH * self.grid.periods))
        by_piece = may_be_stepped & (h * density <= self.stride) & (h * fastest <= SLACK * math.pi)
        if self.grid.exponential:
            equation = lowered.lossless
            constant = is_constant(equation, robustly=True) & self.grid.exponential.allows(equation)
            by_piece = namespace(by_piece, constant).where(self.grid.waits, constant, by_piece)
        suits = by_piece.all(1)
        for overlap, most in zip(lowered.timeline.overlaps, self.overlaps, strict=False):
            suits = suits & (overlap <= most)
        return suits & (lowered.terms.rates.sum(1) * length.sum(1) <= self.loss)

    def _guards_occupancy(self, guard: Guard, problem: Problem, backend: Backend) -> Array:
        assert guard.run
        sketch = problem._replace(task=problem.question.sketch(len(self.basis.modes)) or problem.task)
        return solve(self.lower(jax.tree.map(frozen, sketch)), *guard.run, backend)[0].occupancy


@jax.custom_jvp
def _with_nan_slope(rates: Array) -> Array:
    """Dropping R is exact enough for the value, but not for its derivative by a rate."""
    return rates


_with_nan_slope.defjvp(lambda primals, tangents: (primals[0], tangents[0] * np.nan))


@jax.custom_jvp
def _without_derivative(tree: PyTree) -> PyTree:
    return tree


@_without_derivative.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise InputError('the sampled residual has no gradient; plan with residual="first-order" or "full"')
