"""The first stage of planning: the states that matter, and the error of leaving out the rest.

A wide basis is grown until next to nothing can leak out of it. Its heaviest states are then kept, and the gap between
the values on the two is the error.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxboson.model.equation import check_pieces
from jaxboson.planning.coarse import Coarse
from jaxboson.planning.reach import Reach
from jaxboson.planning.refinement import SAFETY
from jaxboson.planning.request import AFFORDABLE, Request
from jaxboson.planning.search import Search, merged, product
from jaxboson.planning.transitions import Transitions, Weighted
from jaxboson.planning.trial import Trial
from jaxboson.planning.weights import Measured, cheapest, measure, settled
from jaxboson.solver.basis import Basis
from jaxboson.solver.layout import usual_size
from jaxboson.solver.treatments.base import Treatment

SHARE = 0.25
"""Of the tolerance, for the states that the solver leaves out."""
MOST_STATES = 2**17
"""That a search lists."""
_WHOLE = {"run": 32, "tuning": 300, "plan": 6000}
"""A model of so few states is taken whole. Other numbers may need other states, so a plan takes more."""


class Truncation(NamedTuple):
    measured: Measured
    needed: Basis
    """The states that these numbers need. For a plan, the trial has more."""
    own: float = 0.0
    """The error of the solver's own choice."""
    given: float = 0.0
    """The effect of the levels and the cap that define the model."""
    crowded: tuple[str, ...] = ()
    """The modes whose given levels are to blame for that."""
    edge: np.ndarray | None = None
    """For a plan, the states from which weight could leave its basis."""

    @property
    def trial(self) -> Trial:
        return self.measured.trial

    @property
    def coarse(self) -> Coarse:
        return self.measured.coarse

    @property
    def exact(self) -> Treatment | None:
        return settled(self.trial.sketch, self.coarse.grid)

    @property
    def error(self) -> float:
        return self.own + self.given

    @property
    def left(self) -> float:
        """Of the tolerance, for the steps and the residual together."""
        tolerance = self.trial.request.settings.tolerance
        return tolerance - min(self.own, SHARE * tolerance)

    @property
    def for_residual(self) -> float:
        return 0.7 * self.left


def choose_basis(request: Request, reach: Reach) -> Truncation:
    search, start, seeds = _start(request, reach)
    if search is None or seeds is None:
        found = Truncation(_measure(start), start.basis)
    else:
        found = _grow(start, reach, search, seeds)
    if reach.unlimited.size > reach.model.size:
        found = _with_given(found, reach, search or _search(start, reach))
    found = found._replace(own=found.own + _at_the_top(found.measured, reach))
    return found if search is None else _with_room(found, reach, search)


def _start(request: Request, reach: Reach) -> tuple[Search | None, Trial, Weighted | None]:
    """The task's own states, and a trial on them. With no search, the trial is on the whole model."""
    tolerance, whole = request.settings.tolerance, Trial(request, reach.first)
    if reach.finite and (not reach.searchable or whole.basis.size <= _WHOLE[request.purpose]):
        search, trial, seeds = None, whole, None
    else:
        seeds = _seeds(request, reach.model, SHARE * tolerance / 1e4)
        trial = whole if seeds is None else Trial(request, reach.model.of(seeds.states))
        trial.require(cheapest(request))
        search, seeds = _search(trial, reach), seeds or Weighted.of(whole.basis.states, np.ones(whole.basis.size))
    trial.require(_least(request))
    check_pieces(request.problem.model, trial.sketch.lowered.timeline.edges)
    request.question.review(trial.sketch.lowered.probe, tolerance)
    return search, trial, seeds


def _seeds(request: Request, limits: Basis, least: float) -> Weighted | None:
    return product(request.question.start(request.problem.model, least), limits, least, MOST_STATES)


def _search(trial: Trial, reach: Reach) -> Search:
    request = trial.request
    transitions = Transitions(request.problem, trial.sketch.lowered.timeline, reach.needs.kicks or {})
    target = SHARE * request.settings.tolerance / (1 if request.question.relative else max(reach.needs.norm, 1))
    return Search(transitions, reach.model, target**2, target / 100)


def _least(request: Request) -> Treatment:
    return request.asked or cheapest(request)


def _measure(trial: Trial) -> Measured:
    trial.require(_least(trial.request))
    return measure(trial)


def _sizes(found: Measured, reach: Reach) -> tuple[float, float]:
    """What a unit of weight typically does to a value, and what it can do at most."""
    scales = found.coarse.answer.scales
    least = float(np.max(reach.needs.norm / scales.unit))
    return max(float(np.max(scales.typical)), least**0.5, 1e-30), max(float(np.max(scales.bound)), least, 1e-30)


def _basis(states: np.ndarray, reach: Reach, request: Request) -> Basis:
    """Of these states. The regular tables of a whole model are worth twice the states."""
    if reach.finite and 2 * len(states) >= reach.model.size:
        return reach.model
    return reach.model.of(states, closed=request.question.settles)


def _sharpened(search: Search, found: Measured, reach: Reach) -> Search:
    """With its thresholds for values of the size that a run has shown."""
    target, (typical, bound) = SHARE * found.trial.request.settings.tolerance, _sizes(found, reach)
    return search._replace(weight=max(target / typical, 1e-14) ** 2, leak=max(target / bound / 100, 1e-28))


def _grow(start: Trial, reach: Reach, search: Search, seeds: Weighted) -> Truncation:
    request, target, least = start.request, SHARE * start.request.settings.tolerance, _least(start.request)
    seeds = merged([seeds, search.bright(search.weight)])
    most = max(min(96 * len(reach.modes) ** 2, 4096), 4 * len(seeds.code))  # a prediction may run away
    wide = _measure(start.on(_basis(search.spread(seeds, most).states, reach, request)))
    for remaining in reversed(range(12)):
        search, (typical, bound) = _sharpened(search, wide, reach), _sizes(wide, reach)
        known, outside = wide.weigh(search, _seeds(request, search.limits, search.leak / 100) or seeds)
        leak, beyond = float(outside.leak.sum()), float(outside.weight.sum())
        own = bound * min(leak, 1) + typical * math.sqrt(beyond)
        if own <= target and request.question.timeless and request.purpose == "run":  # that run is the answer
            return Truncation(wide, wide.trial.basis, own)
        if bound * leak <= target / 10:
            narrow, error, dropped = _shrink(wide, known, reach, typical)
            # The gap speaks for the states outside only if they weigh far less than those that were dropped.
            error += bound * leak if beyond <= dropped / 10 else own
            if error <= target:
                return Truncation(narrow, narrow.trial.basis, error)
        search, most = search._replace(boost=2 * search.boost), (4 if beyond > 1e-4 else 2) * len(known.code)
        grown = search.enough(outside).spread(outside, min(most, MOST_STATES), known)
        wider = start.on(_basis(grown.states, reach, request))
        if (beyond > 0.1 and 16 * len(known.code) > MOST_STATES) or len(grown.code) >= MOST_STATES:
            wider = start.on(reach.first) if reach.finite else wide.trial  # weight spreads over all of it
        if not remaining or wider.basis.size <= len(known.code) or not wider.fits(least):
            break
        wide = measure(wider, wide)
    if beyond > 0.01 and reach.finite:
        start.on(reach.first).require(least)
    return Truncation(wide, wide.trial.basis, own)


def _shrink(wide: Measured, known: Weighted, reach: Reach, typical: float) -> tuple[Measured, float, float]:
    """The states that matter most and meet the tolerance, their error, and the weight of the others."""
    trial, order = wide.trial, np.argsort(-known.leak, kind="stable")
    order = np.append(0, order[order > 0])  # the vacuum
    target, tails = SHARE * trial.request.settings.tolerance, np.cumsum(known.leak[order][::-1])[::-1]
    cut, count = target / typical / 4, 0
    while (count := usual_size(max(int(np.count_nonzero(tails > cut)), count + 1))) < len(order):
        basis = _basis(known.states[order[:count]], reach, trial.request)
        if basis.size >= trial.basis.size:
            break
        narrow = wide.on(trial.on(basis))
        error = SAFETY * wide.gap(narrow) + typical * tails[count] / 4
        if error <= 0.8 * target:
            return narrow, error, known.weight[order[count:]].sum()
        cut = tails[count] * (0.5 * target / error) ** 1.5
    return wide, 0.0, 0.0


def _with_given(found: Truncation, reach: Reach, search: Search) -> Truncation:
    """What the given levels and cap cut off, by a run with the nearest states beyond them."""
    inside, request, known = found.measured, found.trial.request, found.measured.weighted()
    search, (typical, bound) = _sharpened(search._replace(limits=reach.unlimited), inside, reach), _sizes(inside, reach)
    bright = search.bright(1.0)
    near = merged([search.beyond(known), bright, _seeds(request, search.limits, search.leak) or known])
    search = search._replace(limits=reach.around(near.states))
    near = merged([near, inside.unseen(search, known)])
    outside = near.only(~reach.model.holds(near.states))
    if (search.score(outside) < 1).all():
        return found._replace(given=bound * float(outside.leak.sum()))
    grown = search.spread(outside, 2 * len(known.code) + len(bright.code) + 8, known)
    trial = inside.trial.on(search.limits.of(grown.states, closed=request.question.settles))
    grid, error = inside.coarse.grid, typical * math.sqrt(outside.weight.sum())
    if trial.sketch.fits(inside.judge) and trial.sketch.operations(inside.judge, grid.steps) < 4 * AFFORDABLE:
        needed = (trial.sketch.time_scales.steps().max(0) / grid.counts.clip(1) * (grid.counts > 0)).max()
        grid = grid.refined(2 ** math.ceil(math.log2(needed))) if needed > 1 else grid
        wide = inside.on(trial, grid)
        error, outside = SAFETY * wide.gap(inside.on(inside.trial, grid)), merged([wide.weighted(), outside])
    over = outside.weight @ (outside.states >= [levels or np.inf for levels in reach.given])
    return found._replace(given=error, crowded=tuple(np.array(reach.modes)[over > over.max() / 10].tolist()))


def _at_the_top(found: Measured, reach: Reach) -> float:
    """Where a ladder turns over there is no larger basis to compare, so all the amplitude at its top may be wrong."""
    basis = found.trial.basis
    if not (reach.pumped and (turned := reach.turned(basis)).any()):
        return 0.0
    top = ((basis.states + 1 >= basis.levels) & turned).any(1)
    return SAFETY * _sizes(found, reach)[0] * math.sqrt(found.weighted().weight @ top)


def _with_room(found: Truncation, reach: Reach, search: Search) -> Truncation:
    """The basis that is finally used. A plan's must hold other numbers too, and their derivatives."""
    trial, request, basis = found.trial, found.trial.request, found.needed
    if request.purpose == "run" and not reach.needs.box:
        return found
    roomy = reach.box(np.ceil(np.array(basis.levels) * (1 + request.headroom) / 2 - 1e-9).astype(int))
    if not reach.needs.box and roomy.size > max(4 * basis.size, _WHOLE["tuning"]):
        known, boost = found.measured.weighted(), request.headroom**4
        near = search._replace(boost=boost).beyond(known)
        grown = search._replace(boost=boost).spread(near, 2 * basis.size, known, fill=False)
        # A drive or a coupling that is 0 passes on no weight, but it has a derivative.
        heavy = search.limits.of(known.states[known.weight > request.settings.tolerance])
        roomy = _basis(np.concatenate([grown.states, search.transitions.edge(heavy, search.limits)[1]]), reach, request)
    measured = found.measured if roomy == basis else _measure(trial.on(roomy))
    edge = search.transitions.edge(roomy, search.limits)[0] if request.purpose == "plan" else None
    return found._replace(measured=measured, edge=edge)
