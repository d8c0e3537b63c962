"""Truncation: the basis, the effect of cutting it there, and levels picked to meet the tolerance."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Layout
from jaxboson.solver import steps
from jaxboson.solver.basis import Basis
from jaxboson.solver.job import Answer, Job
from jaxboson.solver.pace import Pace
from jaxboson.solver.route import CONDITIONAL, FULL, SURVEY

SHARE = 0.25
"""Of the tolerance, for levels that the solver picks."""
WEAK_LOSS = 0.05
_AFFORDABLE_SECONDS = 60.0
_MAX_ROUNDS = 16


class Effect(NamedTuple):
    error: float
    outside: np.ndarray
    """For each mode, the time spent beyond its levels."""


class Cut(NamedTuple):
    basis: Basis
    pace: Pace
    counts: np.ndarray
    """The first grid, on which the survey ran."""
    survey: Answer
    effect: Callable[[], Effect]
    """Waits for the comparison with a wider basis, which runs meanwhile."""


def choose(job: Job) -> tuple[Cut, float]:
    """The basis, and the part of its error that is the solver's own choice."""
    free = np.array([levels is None for levels in job.first.model.levels.values()])
    basis, conserved = first_basis(job)
    own = 0.0
    for remaining in reversed(range(_MAX_ROUNDS if free.any() else 0)):
        effect = _measure(job, basis, _widen(job, basis, free, basis.cap)).effect()
        own, grown = effect.error, _grow(job, basis, effect, free)
        if own <= SHARE * job.settings.tolerance or grown == basis or not (remaining and job.fits(grown, SURVEY)):
            break
        basis = grown
    cap = None if basis.cap is None else basis.cap + _reach(job.layout(basis))
    cap = cap if conserved is None or cap is None else min(cap, conserved)
    return _measure(job, basis, _widen(job, basis, np.ones_like(free), cap)), own


def first_basis(job: Job) -> tuple[Basis, int | None]:
    """The smallest basis worth trying, and the excitations that can never be exceeded, if any."""
    model, task, _ = job.inputs
    needs, modes = task._needs(model, job.settings.tolerance), tuple(model.levels)
    layout = job.layout(Basis(modes, (2,) * len(modes)))
    conserved = None if needs.excitations is None or _raising(layout) else max(needs.excitations, 1)
    cap = min((c for c in (job.settings.max_excitations, conserved) if c is not None), default=None)
    driven = {f.mode for m in _raising(layout) for f in m}

    def start(mode: str, top: int) -> int:
        least = needs.levels.get(mode, 1)
        return min(max(least + 2, 4) if mode in driven else least + 1, top)

    tops = model._ladder_tops()
    levels = [given or start(mode, top) for (mode, given), top in zip(model.levels.items(), tops, strict=True)]
    return Basis(modes, _within(np.array(levels), cap), cap, given=tuple(levels)), conserved


def _within(levels: np.ndarray, cap: int | None) -> tuple[int, ...]:
    return tuple(levels.clip(2, None if cap is None else max(cap + 1, 2)).tolist())


def _monomials(layout: Layout) -> list[mono.Monomial]:
    driven = [m for _, given in layout.driven for m in (given, mono.adjoint(given))]
    return [*layout.constant, *driven, *(m for _, m in layout.jumps)]


def _raising(layout: Layout) -> list[mono.Monomial]:
    return [m for m in _monomials(layout) if mono.gain(m) > 0]


def _reach(layout: Layout) -> int:
    """The most levels that one term climbs."""
    return max([1, *(max([mono.gain(m), *(change for _, change in mono.shift(m))]) for m in _monomials(layout))])


def _widen(job: Job, basis: Basis, which: np.ndarray, cap: int | None) -> Basis:
    """The basis with a halo on these modes. A long ladder's tail is long too, so its halo is deeper."""
    layout, levels = job.layout(basis), np.array(basis.levels)
    wider = np.minimum(levels + which * np.maximum(_reach(layout), levels // 4), job.inputs.model._ladder_tops())
    together = any(sum(change > 0 for _, change in mono.shift(m)) > 1 for m in _monomials(layout))
    whole = Basis(basis.modes, _within(wider, cap), cap, None, basis.given)
    halo = dataclasses.replace(whole, core=basis.levels)
    faster = whole.size <= 2.3 * halo.size and job.scout.fits(whole, SURVEY) and job.scout.sliced(whole, SURVEY)
    return whole if together or faster else halo


def _grow(job: Job, basis: Basis, effect: Effect, free: np.ndarray) -> Basis:
    levels, outside = np.array(basis.levels), effect.outside * free
    share = 0.7 if effect.error > 0.1 else 0.35 if effect.error > 30 * job.settings.tolerance else 0.2
    more = (free & (outside >= 0.1 * outside.max())) * np.maximum(1, (share * levels).astype(int))
    grown = np.minimum(levels + more, job.inputs.model._ladder_tops())
    return dataclasses.replace(basis, levels=_within(grown, basis.cap))


def _measure(job: Job, basis: Basis, wider: Basis) -> Cut:
    scout = job.scout
    compare = wider.size > basis.size and scout.fits(wider, SURVEY)
    pace = scout.lowered(wider if compare else basis)[1]
    counts = steps.first_counts(job, pace, job.settings.tolerance)
    if compare:
        effect = job.beside(lambda: _compare(scout, basis, wider, counts), scout.memory(wider, SURVEY))
        return Cut(basis, pace, counts, scout.run(basis, SURVEY, counts), effect)
    survey = scout.run(basis, SURVEY, counts)
    at_top = np.array(basis.levels) >= job.inputs.model._ladder_tops()
    exact = wider.size == basis.size and not (at_top.any() and _raising(job.layout(basis)))
    error = 0.0 if exact else _from_edge(job, basis, survey, pace, at_top | (wider.size > basis.size))
    return Cut(basis, pace, counts, survey, lambda: Effect(error, np.zeros(len(basis.modes))))


def _compare(job: Job, basis: Basis, wider: Basis, counts: np.ndarray) -> Effect:
    """Runs both bases on one coarse grid, whose own error then cancels."""
    beyond, survey = job.run(wider, SURVEY, counts), job.run(basis, SURVEY, counts)
    outside = beyond["occupancy"][job.alive].max(0) @ (wider.states >= basis.levels)
    heated = {f.mode for _, m in job.layout(basis).jumps if mono.gain(m) > 0 for f in m}
    route = SURVEY
    if heated or steps.worst(job, survey["chance"]) > WEAK_LOSS or "none" not in job.inputs.task._treatments:
        # The history without a jump no longer speaks for the others.
        affordable = job.memory(wider, FULL) < job.budget / 2 and job.seconds(wider, FULL, counts) < _AFFORDABLE_SECONDS
        route = FULL if affordable or "none" not in job.inputs.task._treatments else CONDITIONAL
        job.require(wider, route)
        outside = np.where([mode in heated for mode in basis.modes], max(outside.max(), 1e-300), outside)
    gap = steps.distance(job, job.run(wider, route, counts), job.run(basis, route, counts))
    if route.treatment == "none":
        gap = gap + survey["typical"] * np.abs(survey["chance"] - beyond["chance"])
    return Effect(2 * steps.worst(job, gap), outside)


def _from_edge(job: Job, basis: Basis, survey: Answer, pace: Pace, modes: np.ndarray) -> float:
    """With no larger basis to compare, a loose estimate: all the amplitude at the edge may be wrong."""
    edge = ((basis.states + 1 >= basis.levels) & modes).any(1) | (basis.states.sum(1) == basis.cap)
    population = survey["occupancy"] @ edge / pace.length.sum(1).clip(1e-30)
    return steps.worst(job, 2 * survey["typical"] * np.sqrt(population))
