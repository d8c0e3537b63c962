"""Chooses the treatment of the residual, and estimates what it leaves out."""

import math

import numpy as np

from jaxboson.solver import sampling, steps
from jaxboson.solver.route import FULL, LOW_RANK, SURVEY, Route
from jaxboson.solver.trial import Solved, Trial

_CHEAP_SECONDS = 0.5
_SAMPLING_SECONDS = 0.15
"""A handicap: sampling is slow to compile, and a small job is better off without noise."""
_TUNING_RANK = 64


def forced(trial: Trial, treatment: str) -> Solved:
    if treatment == "full":
        return trial.solve(FULL, 0.0)
    if not trial.job.sizes(trial.basis).channels:  # with no jump, R is 0 by any treatment
        return trial.solve(SURVEY, 0.0)
    if treatment == "sampled":
        return sampling.draw(trial)
    if treatment == "first-order":
        routes = [*([LOW_RANK] if _rank(trial) else []), Route("first-order")]
        solved = _first_order(trial, min(routes, key=lambda route: (not trial.fits(route), _seconds(trial, route))))
        cheap = trial.fits(FULL) and _seconds(trial, FULL) < max(_seconds(trial, solved.route), _CHEAP_SECONDS)
        return (
            solved._replace(residual=_against_full(trial, solved))
            if cheap and solved.residual > trial.target
            else solved
        )
    route, bound = (SURVEY, _bound(trial)) if treatment == "none" else (Route("diagonal"), 2 * _bound(trial))
    return trial.solve(route, bound if bound <= trial.target else min(bound, _against_better(trial, route)))


def cheapest(trial: Trial, differentiable: bool) -> Solved:
    allowed = trial.job.inputs.task._treatments
    if "none" in allowed and _bound(trial) <= trial.target:
        return trial.solve(SURVEY, _bound(trial))
    likely = _rank(trial) and _second_order(trial, 0.0) <= trial.target
    routes = [FULL, *([LOW_RANK] if likely else []), sampling.route_for(trial)]
    routes = [route for route in routes if route.treatment in allowed and trial.fits(route)]
    routes.sort(key=lambda route: (differentiable and route.treatment == "sampled", _seconds(trial, route)))
    if "none" in allowed and _worth_a_pilot(trial, routes):
        residual = sampling.pilot_error(trial, SURVEY)
        if residual <= trial.target or not routes:
            return trial.solve(SURVEY, min(residual, _bound(trial)))
    if not routes:
        return trial.solve(SURVEY, _bound(trial)) if "none" in allowed else trial.solve(FULL, 0.0)
    if routes[0] == LOW_RANK:
        solved = _first_order(trial, routes.pop(0))
        if solved.residual <= trial.target or not routes:
            return solved
    return trial.solve(FULL, 0.0) if routes[0] == FULL else sampling.draw(trial)


def for_tuning(trial: Trial) -> Solved:
    """An optimiser needs the slope of the loss far less exactly than the final check needs its value."""
    weak = trial.job.sizes(trial.basis).channels and trial.worst(trial.second_chance) < 0.1
    if weak and 0 < _rank(trial) <= _TUNING_RANK:
        trial.job.require(trial.basis, LOW_RANK)
        return trial.solve(SURVEY, 0.0)._replace(route=LOW_RANK)
    return cheapest(trial, differentiable=True)


def _rank(trial: Trial) -> int:
    return trial.job.outline(trial.basis).rank


def _bound(trial: Trial) -> float:
    """|R| ≤ ‖A‖ times the chance of a jump."""
    return trial.worst(trial.cut.survey["bound"] * trial.chance)


def _first_order(trial: Trial, route: Route) -> Solved:
    trial.job.require(trial.basis, route)
    rough = trial.job.run(trial.basis, route, trial.cut.counts)
    return trial.solve(route, _second_order(trial, steps.size(trial.job, rough["values"] - rough["lossless"], rough)))


def _second_order(trial: Trial, correction: np.ndarray | float) -> float:
    """The first-order correction, or what it would be but for cancellation, times a second jump's chance."""
    return trial.worst(0.75 * trial.second_chance * np.maximum(correction, trial.effect / 4))


def _against_better(trial: Trial, route: Route) -> float:
    piloted = trial.job.scout.fits(trial.basis, sampling.PILOT)
    if trial.fits(FULL) and (not piloted or _seconds(trial, FULL) <= _pilot_seconds(trial)):
        return _against_full(trial, trial.solve(route, trial.target))
    return sampling.pilot_error(trial, route) if piloted else math.inf


def _against_full(trial: Trial, solved: Solved) -> float:
    exact = trial.solve(FULL, trial.target)
    return trial.worst(steps.distance(trial.job, solved.answer, exact.answer)) + exact.step


def _worth_a_pilot(trial: Trial, routes: list[Route]) -> bool:
    """The bound is often loose, and a few histories may show that `none` will do."""
    if not trial.job.scout.fits(trial.basis, sampling.PILOT):
        return False
    hopeful = trial.worst(trial.effect) <= 3 * trial.target
    return not routes or (hopeful and _pilot_seconds(trial) < _seconds(trial, routes[0]) / 2)


def _seconds(trial: Trial, route: Route) -> float:
    """A deterministic route runs a coarse and a fine grid; sampling draws more than once."""
    seconds = 3 * trial.job.seconds(trial.basis, route, trial.cut.counts, int(sampling.likely_samples(trial)))
    return seconds + _SAMPLING_SECONDS * (route.treatment == "sampled")


def _pilot_seconds(trial: Trial) -> float:
    scout = trial.job.scout
    return _SAMPLING_SECONDS + scout.seconds(trial.basis, sampling.PILOT, trial.cut.counts, sampling.PILOT_SAMPLES)
