"""A request on one basis: what each route would cost there, and what it answers on a given grid."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxboson.errors import InputError
from jaxboson.model.terms import Terms
from jaxboson.numerics import spread
from jaxboson.planning.former import cost
from jaxboson.planning.former.request import NotFinite, Request, TooWide, require_steps
from jaxboson.solver.basis import Basis
from jaxboson.solver.former import progress
from jaxboson.solver.former.outcome import Route
from jaxboson.solver.former.pace import Pace, pace
from jaxboson.solver.former.probe import Outputs, Scales
from jaxboson.solver.former.solve import Lowered, solve
from jaxboson.tasks.question import Problem

NONE = Route("none")
SURVEY = Route("none", survey=True)
CONDITIONAL = Route("none", conditional=True)
LOW_RANK = Route("first-order", low_rank=True)
FULL = Route("full")
_SLOW_SECONDS = 1.0
_LEAP = 0.1
UNDECIDED = 1e-4
"""Two solves for a steady state that differ by more have found different states."""


class Answer(NamedTuple):
    """One run, with a row for every point. See `Outcome`."""

    outputs: Outputs
    witness: np.ndarray
    scales: Scales
    occupancy: np.ndarray
    lossless: np.ndarray | None
    variance: np.ndarray
    doubt: np.ndarray
    route: Route

    @property
    def values(self) -> np.ndarray:
        return self.outputs.values

    def corrected(self, rough: "Answer", better: "Answer", share: float = 1.0) -> "Answer":
        """This answer, moved by a share of what separates two others."""
        values = self.values + np.where(np.isfinite(rough.values), share * (better.values - rough.values), 0)
        outputs = self.outputs._replace(values=values)
        if outputs.angles is not None:  # an angle that has leapt to another maximum is left where it is
            turn = np.angle(np.exp(1j * (better.outputs.angles - rough.outputs.angles)))
            outputs = outputs._replace(angles=outputs.angles + share * turn * (abs(turn) < _LEAP))
        return self._replace(outputs=outputs)


class Trial:
    def __init__(self, request: Request, basis: Basis, problem: Problem | None = None) -> None:
        self.request, self.basis, self.problem = request, basis, problem or request.problem
        self._answers: dict[tuple, Answer] = {}

    @functools.cached_property
    def scout(self) -> "Trial":
        """The trial on which errors are measured."""
        task = self.problem.question.scout(len(self.basis.modes))
        return self if task is None else Trial(self.request, self.basis, self.problem._replace(task=task))

    @functools.cached_property
    def terms(self) -> Terms:
        return self.problem.terms(self.basis)

    @functools.cached_property
    def sizes(self) -> cost.Sizes:
        return cost.sizes(self.terms.structure, self.basis)

    @functools.cached_property
    def lowered(self) -> Lowered:
        """In double precision whatever the device, so that 5 GHz is subtracted before rounding."""
        request = self.request
        if request.timeline is None:
            lowered = self.problem.lower(self.basis)
            request.timeline = lowered.timeline
            return lowered
        probe = self.problem.question.probe(
            self.problem.setting()[0], self.terms, request.timeline.duration, self.basis
        )
        return Lowered(self.basis, self.terms, request.timeline, probe)

    @functools.cached_property
    def pace(self) -> Pace:
        return Pace(
            *(spread(part, self.request.points) for part in pace(self.lowered.terms, self.lowered.timeline, self.basis))
        )

    def chunked(self, route: Route, steps: int = 0, points: int = 1) -> tuple[Route, int]:
        """The route with the largest chunk that fits, and the bytes that each device then needs."""
        request, probe = self.request, self.lowered.facing(route)
        for option in cost.chunked(self.sizes, probe, route, points, request.engine.devices):
            shared = min(request.engine.devices, points if points > 1 else option.chunk)
            needed = self.sizes.tables + cost.memory(self.sizes, probe, option, steps) * points // shared
            if request.affords(needed):
                break
        return option, needed

    def memory(self, route: Route, steps: int = 0) -> int:
        """For one point. Nothing is lowered unless the least that any task needs is there."""
        least = cost.least_memory(self.sizes, route)
        return self.chunked(route, steps)[1] if self.request.affords(least) else least

    def fits(self, route: Route) -> bool:
        return self.request.affords(self.memory(route))

    def require(self, route: Route, steps: int = 0) -> None:
        if self.request.affords(needed := self.memory(route, steps)):
            return
        treatment = self.request.settings.residual
        remedy = "" if treatment in ("none", "auto") else f", choose another residual than {treatment!r}"
        raise InputError(
            f"{_count(self.basis.size)} states need {_gigabytes(needed)} of memory with residual = {treatment!r}, "
            f"and the budget is {_gigabytes(self.request.budget)}. Set or lower max_excitations, lower levels{remedy}, "
            "or raise memory"
        )

    def seconds(self, route: Route, counts: np.ndarray, samples: float = 0) -> float:
        return cost.seconds(
            self.sizes, self.lowered.facing(route), route, self.request.points, float(counts.sum()), samples
        )

    def run(self, route: Route, counts: np.ndarray, samples: int = 0) -> Answer:
        """The answer, from at least so many samples if the route draws any. A survey also serves as a plain run."""
        key = _key(route, counts, samples)
        if not self.has_run(route, counts, samples):
            self._answers[key] = self._run(route, counts, samples)
        return self._answers[key]

    def has_run(self, route: Route, counts: np.ndarray, samples: int = 0) -> bool:
        known = self._answers.get(_key(route, counts, samples))
        return known is not None and known.route.survey >= route.survey

    def _run(self, route: Route, counts: np.ndarray, samples: int) -> Answer:
        request, points = self.request, self.request.points
        require_steps(counts)
        chunked, needed = self.chunked(route, int(counts.sum()), points)
        if not request.affords(needed):
            self.require(route, int(counts.sum()))
            raise TooWide(f"{points} points need {_gigabytes(needed)} of memory at once; raise memory")
        route = chunked._replace(rounds=-(-samples // chunked.chunk), seed=request.settings.seed)
        probe = self.lowered.facing(route)
        with self._shown(route, counts, samples), np.errstate(all="ignore"):
            outputs, outcome = solve(self.lowered, route, counts, request.engine)
            outputs = jax.tree.map(lambda part: spread(part, points), outputs)
            lossless = None if outcome.lossless is None else probe.finish(outcome.lossless).values
            scales = probe.scales(outputs.values)
        if np.all(outcome.doubt > UNDECIDED):
            raise NotFinite(
                "the model has no single steady state, or takes so long to reach it that none can be found; "
                "give every mode a t1, or a coupling to one that has"
            )
        request.alive &= np.isfinite(outcome.witness).all(1) & (outcome.doubt <= UNDECIDED)
        if not request.alive.any():
            raise NotFinite("the evolution gives NaN or infinity; check the pulse shapes and the coefficients")
        return Answer(
            outputs, outcome.witness, scales, outcome.occupancy, lossless, outcome.variance, outcome.doubt, route
        )

    @contextlib.contextmanager
    def _shown(self, route: Route, counts: np.ndarray, samples: int) -> Iterator[None]:
        if progress.is_heard() or self.seconds(route, counts, samples) < _SLOW_SECONDS:
            yield
            return
        probe = self.lowered.facing(route)
        batch = {"none": probe.count, "full": 1 if probe.series else probe.matrices}.get(route.treatment, 1)
        marches = 2 + probe.marks.shape[1] if route.low_rank else -(-batch // route.chunk) + route.rounds
        with (
            progress.bar(
                f"{route.treatment}, {self.basis.size:,} states", marches * int(counts.sum() + 1), "steps"
            ) as bar,
            progress.listening(bar.update),
        ):
            yield

    def size(self, values: np.ndarray, answer: Answer) -> np.ndarray:
        """Of a difference of values, in the tolerance's measure."""
        return self.request.question.measure(values) / answer.scales.unit

    def distance(self, one: Answer, other: Answer) -> np.ndarray:
        """Between two answers' values. Equal infinities agree."""
        return self.size(np.where(one.values == other.values, 0, one.values - other.values), other)


def _key(route: Route, counts: np.ndarray, samples: int) -> tuple[Route, bytes, int]:
    return route._replace(survey=False), counts.tobytes(), samples


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 1e{number.bit_length() * 30103 // 100000}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 10**15 else f"{_count(int(size) // 10**9)} GB"
