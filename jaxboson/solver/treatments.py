"""Chooses the treatment of the residual, runs it to the tolerance, and estimates what it leaves out."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxboson.errors import InputError
from jaxboson.solver import steps
from jaxboson.solver.devices import Share
from jaxboson.solver.job import Answer, Job
from jaxboson.solver.levels import SURVEY, WEAK_LOSS, Cut
from jaxboson.solver.route import Route
from jaxboson.solver.steps import Stepped, worst

MAX_SAMPLES = 2**22
_RESIDUAL_SHARE = 0.7
_PILOT_SAMPLES = 16
_CHEAP_SECONDS = 0.5
_SAMPLING_SECONDS = 0.15
"""A handicap: sampling is slow to compile, and a small job is better off without noise."""
_TUNING_RANK = 64
FULL = Route("full")
LOW_RANK = Route("first-order", low_rank=True)


class Solved(NamedTuple):
    route: Route
    counts: np.ndarray
    answer: Answer
    step: float
    residual: float


class Treatments:
    """`allowance` is what the step and the residual may use of the tolerance together."""

    def __init__(self, job: Job, cut: Cut, allowance: float) -> None:
        self.job, self.cut, self.basis, self.allowance = job, cut, cut.basis, allowance
        self.target = _RESIDUAL_SHARE * allowance
        self.duration = cut.pace.length.sum(1)
        self.chance, self.typical = cut.survey["chance"], cut.survey["typical"]
        self.second_chance = cut.survey["rate"] * self.duration
        self.smooth = all(signals.smooth for signals in job.scout.lowered(cut.basis)[0].terms.signals)

    def forced(self, treatment: str) -> Solved:
        if not self.job.sizes(self.basis).channels and treatment == "sampled":
            return self.none(0.0)._replace(route=SURVEY)
        if treatment == "sampled":
            return self.sampled()
        if treatment == "full":
            return self.full()
        if treatment == "first-order":
            solved = self.first_order(self._first_order_route())
            checkable = solved.residual > self.target and self._full_is_cheap(solved.route)
            return solved._replace(residual=self._against_full(solved)) if checkable else solved
        bound = self._bound() * (1 if treatment == "none" else 2)
        route = SURVEY if treatment == "none" else Route("diagonal")
        residual = min(bound, self._against_better(route)) if bound > self.target else bound
        return self.none(residual) if treatment == "none" else self._deterministic(route, residual)

    def cheapest(self, differentiable: bool) -> Solved:
        allowed = self.job.inputs.task._treatments
        if "none" in allowed and self._bound() <= self.target:
            return self.none(self._bound())
        likely = worst(self.job, self._second_order(0.0)) <= self.target and self.job.outline(self.basis).rank
        routes = [FULL, *([LOW_RANK] if likely else []), self._sampling(self._first_samples())]
        routes = [r for r in routes if r.treatment in allowed and self.job.fits(self.basis, r)]
        routes.sort(key=lambda r: (differentiable and r.treatment == "sampled", self._seconds(r)))
        if "none" in allowed and self._worth_a_pilot(routes):
            residual = self._against_samples(SURVEY)
            if residual <= self.target or not routes:
                return self.none(min(residual, self._bound()))
        if not routes and "none" in allowed:
            return self.none(self._bound())
        for route in routes:
            if route != LOW_RANK:
                return self.full() if route == FULL else self.sampled()
            solved = self.first_order(route)
            if solved.residual <= self.target or route == routes[-1]:
                return solved
        return self.full()

    def for_tuning(self) -> Solved:
        """An optimiser needs the slope of the loss far less exactly than the final check needs its value."""
        job, weak = self.job, worst(self.job, self.second_chance) < 0.1
        if job.sizes(self.basis).channels and weak and 0 < job.outline(self.basis).rank <= _TUNING_RANK:
            job.require(self.basis, LOW_RANK)
            return self.none(0.0)._replace(route=LOW_RANK)
        return self.cheapest(differentiable=True)

    def none(self, residual: float) -> Solved:
        return self._deterministic(SURVEY, residual)

    def full(self) -> Solved:
        return self._deterministic(FULL, 0.0)

    def first_order(self, route: Route) -> Solved:
        self.job.require(self.basis, route)
        rough = self.job.run(self.basis, route, self.cut.counts)
        correction = steps.size(self.job, rough["values"] - rough["lossless"], rough)
        return self._deterministic(route, worst(self.job, self._second_order(correction)))

    def sampled(self) -> Solved:
        job, samples = self.job, self._first_samples()
        route = self._sampling(samples)
        job.require(self.basis, route)
        counts, exact_counts, step = self._sampling_grids()
        target = max(self.allowance - step, self.target)
        while True:
            answer = job.run(self.basis, route, counts, samples)
            error, drawn = self._noise(job, answer), answer["samples"]
            if error <= target:
                break
            if drawn * (error / target) ** (1 if drawn < 1000 else 2) > MAX_SAMPLES:
                raise InputError(
                    f"residual = 'sampled' needs more than the limit of {MAX_SAMPLES:,} samples here. Loosen "
                    f"tolerance to {error * math.sqrt(drawn / MAX_SAMPLES) * 3:.0e}, or lower levels or "
                    "max_excitations until residual = 'full' fits"
                )
            # Strata make the error fall faster than 1/√N at first. Earlier draws are not reused.
            samples = int(drawn * np.clip(1.3 * (error / target) ** (1.5 if drawn < 1000 else 2), 2, 32))
        if exact_counts is not counts:
            rough, exact = (job.run(self.basis, SURVEY, grid)["values"] for grid in (counts, exact_counts))
            answer = answer | {"values": answer["values"] + exact - rough}
        return Solved(route, exact_counts, answer, step, error)

    def _sampling_grids(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The steps for the samples, those for the history with no jump, and the error of both.

        Unlikely histories weigh little, and so can do with a coarser grid.
        """
        job, share = self.job, (1 - _RESIDUAL_SHARE) * self.allowance / 2
        chance = worst(job, self.chance)
        weak = chance <= WEAK_LOSS
        coarse, fine = self._refine(job.scout, SURVEY if weak else Route("none", conditional=True), share)
        rough = 3 * chance * coarse.error
        if weak and rough + self._splitting_error(coarse.counts) <= share:
            counts, exact_counts, step = coarse.counts, fine.counts, fine.error + rough
        else:
            # Histories with a jump may move faster than the one without, so the pace has its say too.
            wary = steps.first_counts(job, self.cut.pace, job.settings.tolerance / 1000)
            counts = np.maximum(fine.counts, wary)
            counts = exact_counts = steps.scaled(counts, math.sqrt(max(self._splitting_error(counts) / share, 1)))
            step = fine.error
        return (
            counts,
            exact_counts,
            step + self._splitting_error(counts) + steps.round_off(job, self.cut.survey, counts),
        )

    def _deterministic(self, route: Route, residual: float) -> Solved:
        job = self.job
        job.require(self.basis, route)
        target = 0.95 * (self.allowance - min(residual, self.target))
        scout = job.scout if route == SURVEY and job.scout.outline(self.basis).count < 16 else job
        extrapolate = scout is job and self.smooth and not getattr(job.inputs.task, "factored", False)
        coarse, fine = self._refine(scout, route, target, steps.SAFETY_EXTRAPOLATED if extrapolate else steps.SAFETY)
        grid = coarse if scout is not job and coarse.error <= target else fine
        answer = steps.extrapolated(coarse, fine) if extrapolate else job.run(self.basis, route, grid.counts)
        step = grid.error + steps.round_off(job, self.cut.survey, grid.counts)
        return Solved(route, grid.counts, answer, step, residual)

    def _refine(self, job: Job, route: Route, target: float, safety: float = steps.SAFETY) -> tuple[Stepped, Stepped]:
        rounding = steps.round_off(job, self.cut.survey, 4 * self.cut.counts)
        run, gap = functools.partial(job.run, self.basis, route), functools.partial(steps.step_gap, job)
        # A user's function may hide a kink, across which RK4 is only of second order.
        order = 4 if self.smooth else 2
        return steps.refine(run, gap, self.cut.counts, max(target - rounding, rounding / 4), order, safety)

    def _bound(self) -> float:
        """|R| ≤ ‖A‖ times the chance of a jump."""
        return worst(self.job, self.cut.survey["bound"] * self.chance)

    def _second_order(self, correction: np.ndarray | float) -> np.ndarray:
        """The first-order correction, or what it would be but for cancellation, times a second jump's chance."""
        return 0.75 * self.second_chance * np.maximum(correction, self.typical * self.chance / 4)

    def _noise(self, job: Job, answer: Answer) -> float:
        """Three standard errors, and what an event too rare to have been drawn could add."""
        deviation = steps.size(job, np.sqrt(answer["variance"]), answer)
        return worst(job, np.hypot(3 * deviation, 2 * self.typical * self.chance / answer["samples"]))

    def _splitting_error(self, counts: np.ndarray) -> float:
        """Jumps after the first fall on nodes, which is of second order in the step."""
        h, rate = self.cut.pace.length / counts.clip(1), self.cut.survey["rate"][:, None]
        each = rate * h * np.minimum(self.cut.pace.strength * h, 1) / 12
        mean = (each * self.cut.pace.length).sum(1) / self.duration.clip(1e-30)
        return worst(self.job, self.typical * self.chance * (1 + self.second_chance) * mean)

    def _against_better(self, route: Route) -> float:
        pilot = self._sampling(_PILOT_SAMPLES)
        sampling = self.job.scout.fits(self.basis, pilot)
        if self.job.fits(self.basis, FULL) and (not sampling or self._seconds(FULL) <= self._pilot_seconds()):
            return self._against_full(self._deterministic(route, self.target))
        return self._against_samples(route) if sampling else math.inf

    def _against_full(self, solved: Solved) -> float:
        exact = self._deterministic(FULL, self.target)
        return worst(self.job, steps.distance(self.job, solved.answer, exact.answer)) + exact.step

    def _against_samples(self, route: Route) -> float:
        scout, counts = self.job.scout, self.cut.counts
        drawn = scout.run(self.basis, self._sampling(_PILOT_SAMPLES), counts, _PILOT_SAMPLES)
        gap = worst(scout, steps.distance(scout, scout.run(self.basis, route, counts), drawn))
        return math.hypot(gap, self._noise(scout, drawn))

    def _worth_a_pilot(self, routes: list[Route]) -> bool:
        """The bound is often loose, and a few histories may show that `none` will do."""
        hopeful = worst(self.job, self.typical * self.chance) <= 3 * self.target
        if not self.job.scout.fits(self.basis, self._sampling(_PILOT_SAMPLES)):
            return False
        return not routes or (hopeful and self._pilot_seconds() < self._seconds(routes[0]) / 2)

    def _full_is_cheap(self, route: Route) -> bool:
        return self.job.fits(self.basis, FULL) and self._seconds(FULL) < max(self._seconds(route), _CHEAP_SECONDS)

    def _first_order_route(self) -> Route:
        matrix = Route("first-order")
        routes = [LOW_RANK, matrix] if self.job.outline(self.basis).rank else [matrix]
        return min(routes, key=lambda route: (not self.job.fits(self.basis, route), self._seconds(route)))

    def _sampling(self, samples: int) -> Route:
        return Route(
            "sampled",
            inner=Share(1, _PILOT_SAMPLES if samples <= _PILOT_SAMPLES else 256 if samples > 256 else 32),
        )

    def _first_samples(self) -> int:
        return int(np.clip(worst(self.job, 3 * self.typical * self.chance) / self.allowance, 32, 4096))

    def _seconds(self, route: Route) -> float:
        """A deterministic route runs a coarse and a fine grid; sampling draws more than once."""
        spread = worst(self.job, self.typical * self.chance * np.sqrt(self.second_chance.clip(0, 1)))
        samples = max(worst(self.job, 3 * self.typical * self.chance) / self.target, (spread / self.target) ** 2, 32)
        seconds = 3 * self.job.seconds(self.basis, route, self.cut.counts, int(samples))
        return seconds + _SAMPLING_SECONDS * (route.treatment == "sampled")

    def _pilot_seconds(self) -> float:
        pilot = self._sampling(_PILOT_SAMPLES)
        return _SAMPLING_SECONDS + self.job.scout.seconds(self.basis, pilot, self.cut.counts, _PILOT_SAMPLES)
