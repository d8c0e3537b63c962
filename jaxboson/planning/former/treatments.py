"""Chooses the treatment of the residual, and estimates what it leaves out."""

import math

import numpy as np

from jaxboson.planning.former import histories
from jaxboson.planning.former.allowance import Allowance, Solved
from jaxboson.planning.former.trial import FULL, LOW_RANK, NONE
from jaxboson.solver.former.outcome import Route

_GRIDS = 3
"""A coarse and a fine grid, or several draws, take about this many times one coarse run."""
_CHEAP_SECONDS = 0.5
_SAMPLING_SECONDS = 0.15
"""A handicap: a small job is better off without noise."""
_SECOND_ORDER = 0.75
"""Times the first order and a second jump's chance. An exponential has ½, and the rest is a margin."""
_CANCELLATION = 4
"""The first order may cancel by chance, so it counts as at least the jumps' typical effect over this."""
_HOPEFUL = 3
"""A typical effect within this many targets may turn out to be below one."""
_TUNING_RANK, _TUNING_CHANCE = 64, 0.1
_TINY_TUNING_SECONDS = 0.01
"""Below this the whole matrix tunes sooner, since its gradient compiles in half the time."""
_EXACT_SLOPE_SECONDS, _ANY_SLOPE_SECONDS = 0.3, 30.0
"""What a plan pays for the whole matrix: in place of first order, and in place of having no slope by the rates."""


def forced(allowed: Allowance, treatment: str) -> Solved:
    trial = allowed.cut.trial
    if treatment == "full":
        return allowed.solve(FULL, 0.0)
    if not trial.sizes.channels:  # with no jump, R is 0 by any treatment
        return allowed.solve(NONE, 0.0)
    if treatment == "sampled":
        return histories.draw(allowed)
    if treatment == "first-order":
        routes = [*[LOW_RANK] * bool(_rank(allowed)), Route("first-order")]
        route = min(routes, key=lambda route: (not trial.fits(route), _seconds(allowed, route)))
        solved = _first_order(allowed, route)
        cheap = trial.fits(FULL) and _seconds(allowed, FULL) < max(_seconds(allowed, route), _CHEAP_SECONDS)
        return (
            solved._replace(residual=_against_full(allowed, solved))
            if cheap and solved.residual > allowed.residual
            else solved
        )
    route, bound = (NONE, _bound(allowed)) if treatment == "none" else (Route("diagonal"), 2 * _bound(allowed))
    return allowed.solve(route, bound if bound <= allowed.residual else min(bound, _against_better(allowed, route)))


def cheapest(allowed: Allowance, differentiable: bool = False) -> Solved:
    trial, bound = allowed.cut.trial, _bound(allowed)
    known = trial.request.question.treatments
    if allowed.cut.whole:
        return allowed.solve(FULL, 0.0)
    if "none" in known and bound <= allowed.residual:
        return allowed.solve(NONE, bound)
    routes = [FULL, *[LOW_RANK] * _likely(allowed), histories.route_for(allowed)]
    routes = [route for route in routes if route.treatment in known and trial.fits(route)]
    routes.sort(key=lambda route: (differentiable and route.treatment == "sampled", _seconds(allowed, route)))
    if "none" in known and _worth_a_pilot(allowed, routes):
        residual = histories.pilot_error(allowed, NONE)
        if residual <= allowed.residual or not routes:
            return allowed.solve(NONE, min(residual, bound))
    if not routes:
        return allowed.solve(NONE, bound) if "none" in known else allowed.solve(FULL, 0.0)
    if routes[0] == LOW_RANK:
        solved = _first_order(allowed, routes.pop(0))
        if solved.residual <= allowed.residual or not routes:
            return solved
    return allowed.solve(FULL, 0.0) if routes[0] == FULL else histories.draw(allowed)


def for_plan(allowed: Allowance) -> Solved:
    """However weak the loss, the derivative by its rate is not small, and `none` gets it wrong."""
    trial = allowed.cut.trial
    if trial.sizes.channels and not allowed.cut.whole:
        whole = _seconds(allowed, FULL) if trial.fits(FULL) else math.inf
        vectors = _seconds(allowed, LOW_RANK) if _likely(allowed) and trial.fits(LOW_RANK) else math.inf
        if vectors < min(whole, _ANY_SLOPE_SECONDS) and whole > _EXACT_SLOPE_SECONDS:
            solved = _first_order(allowed, LOW_RANK)
            if solved.residual <= allowed.residual:
                return solved
        if whole < _ANY_SLOPE_SECONDS:
            return allowed.solve(FULL, 0.0)
    return cheapest(allowed, differentiable=True)


def for_tuning(allowed: Allowance, points: int) -> Solved:
    """An optimiser needs the slope of the loss far less exactly than the final check needs its value."""
    trial = allowed.cut.trial
    weak = trial.sizes.channels and trial.request.worst(allowed.cut.exposure.second_chance) < _TUNING_CHANCE
    waiting = allowed.cut.whole and (allowed.cut.counts == 0)[trial.lowered.timeline.lasts.any(0)].any()
    tiny = allowed.cut.whole and points * _seconds(allowed, FULL) < _TINY_TUNING_SECONDS
    if weak and not waiting and not tiny and not trial.terms.structure.varying and 0 < _rank(allowed) <= _TUNING_RANK:
        trial.require(LOW_RANK)
        solved = allowed.solve(NONE, 0.0)
        return solved._replace(answer=solved.answer._replace(route=LOW_RANK))
    return for_plan(allowed)


def _rank(allowed: Allowance) -> int:
    return allowed.cut.trial.lowered.probe.rank


def _likely(allowed: Allowance) -> bool:
    """Whether first order from vectors may be enough."""
    return _rank(allowed) > 0 and _second_order(allowed, 0.0) <= allowed.residual


def _bound(allowed: Allowance) -> float:
    """|R| ≤ ‖A‖ times the chance of a jump."""
    cut = allowed.cut
    return cut.trial.request.worst(cut.survey.scales.bound * cut.exposure.chance)


def _first_order(allowed: Allowance, route: Route) -> Solved:
    trial = allowed.cut.trial
    rough = allowed.first_answer(route)
    return allowed.solve(route, _second_order(allowed, trial.size(rough.values - rough.lossless, rough)))


def _second_order(allowed: Allowance, correction: np.ndarray | float) -> float:
    met = allowed.cut.exposure
    return allowed.cut.trial.request.worst(
        _SECOND_ORDER * met.second_chance * np.maximum(correction, met.effect / _CANCELLATION)
    )


def _against_better(allowed: Allowance, route: Route) -> float:
    trial = allowed.cut.trial
    piloted = trial.scout.fits(histories.PILOT)
    if trial.fits(FULL) and (not piloted or _seconds(allowed, FULL) <= _SAMPLING_SECONDS + _pilot_seconds(allowed)):
        return _against_full(allowed, allowed.solve(route, allowed.residual))
    return histories.pilot_error(allowed, route) if piloted else math.inf


def _against_full(allowed: Allowance, solved: Solved) -> float:
    trial, exact = allowed.cut.trial, allowed.solve(FULL, allowed.residual)
    return trial.request.worst(trial.distance(solved.answer, exact.answer)) + exact.step


def _worth_a_pilot(allowed: Allowance, routes: list[Route]) -> bool:
    """The bound is often loose, and a few histories may show that `none` will do."""
    trial = allowed.cut.trial
    hopeful = trial.request.worst(allowed.cut.exposure.effect) <= _HOPEFUL * allowed.residual
    stake = max(2 * _pilot_seconds(allowed), _SAMPLING_SECONDS)
    wanted = not routes or (hopeful and stake < _seconds(allowed, routes[0]))
    return wanted and trial.scout.fits(histories.PILOT)


def _seconds(allowed: Allowance, route: Route) -> float:
    seconds = _GRIDS * allowed.cut.trial.seconds(route, allowed.counts(route), histories.likely_samples(allowed))
    return seconds + _SAMPLING_SECONDS * (route.treatment == "sampled")


def _pilot_seconds(allowed: Allowance) -> float:
    pilot = histories.PILOT
    return allowed.cut.trial.scout.seconds(pilot, allowed.counts(pilot), pilot.chunk)
