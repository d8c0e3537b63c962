"""The basis for a request, with all that is known of its error."""

import math
from typing import NamedTuple

import numpy as np

from jaxboson.model.equation import check_pieces
from jaxboson.planning.answer import Comparison
from jaxboson.planning.basis import weights
from jaxboson.planning.basis.given_levels import CutOff, cut_off
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.basis.search import Search, seeds_of
from jaxboson.planning.basis.transitions import Transitions, Weighted
from jaxboson.planning.basis.truncation import Truncation
from jaxboson.planning.basis.weights import SHARE, Sensitivity
from jaxboson.planning.loop import meet_tolerance
from jaxboson.planning.pilot import Pilot, cheapest, least_allowed, run_pilot
from jaxboson.planning.request import Request
from jaxboson.planning.steps.refinement import SAFETY
from jaxboson.planning.trial import Trial
from jaxboson.solver.states.basis import Basis

_SMALL_BOX = 300
"""A plan takes all states up to its levels if they are no more than this, or than four times those that it needs."""


class Selection(NamedTuple):
    pilot: Pilot
    """On the basis that is used."""
    needed: Basis
    """The states that these numbers need. A plan uses more."""
    own: float
    """The error of the solver's own choice."""
    given: CutOff
    edge: np.ndarray | None = None
    """For a guarded plan, the states from which weight could leave its basis."""
    compared: tuple[Comparison, ...] = ()
    """The runs that showed its own error."""

    @property
    def error(self) -> float:
        return self.own + self.given.error


def select_basis(request: Request, limits: Limits) -> Selection:
    small = limits.first.size <= request.purpose.whole_states
    if limits.finite and (small or not limits.searchable):
        return _whole_model(request, limits)

    target = SHARE * request.tolerance
    least = target / 1e4
    if limits.needs.coherences:
        least = min(least, target**2 / max(limits.needs.norm, 1) / 100)
    seeds = seeds_of(request, limits.model, least)
    start = Trial(request, limits.model.of(seeds.states) if seeds else limits.first)
    start.require(cheapest(request))
    _check(start)
    search = _search(start, limits)
    truncation = Truncation(start, limits, search, seeds or Weighted.of(start.basis.states, np.ones(start.basis.size)))
    meet_tolerance(truncation)

    pilot = truncation.pilot
    given = cut_off(pilot, limits, search) if limits.cut_short else CutOff()
    own = truncation.error() + error_at_the_top(pilot, limits)
    selection = Selection(pilot, pilot.trial.basis, own, given, compared=truncation.compared())
    if request.purpose.reused or limits.needs.box:
        return _with_room(selection, limits, search)
    return selection


def _whole_model(request: Request, limits: Limits) -> Selection:
    trial = Trial(request, limits.first)
    _check(trial)
    pilot = run_pilot(trial, final=True)
    given = cut_off(pilot, limits, _search(trial, limits)) if limits.cut_short else CutOff()
    return Selection(pilot, trial.basis, error_at_the_top(pilot, limits), given)


def _check(trial: Trial) -> None:
    """Refuses what can be refused before any run."""
    request = trial.request
    trial.require(least_allowed(request))
    lowered = trial.sketch.lowered
    check_pieces(request.problem.model, lowered.timeline.edges)
    request.question.review(lowered.probe, request.tolerance)


def _search(trial: Trial, limits: Limits) -> Search:
    request = trial.request
    transitions = Transitions(request.problem, trial.sketch.lowered.timeline, limits.needs.kicks or {})
    value = 1 if request.question.relative else max(limits.needs.norm, 1)
    target = SHARE * request.tolerance / value
    return Search(transitions, limits.model, weight=target**2, leak=target / 100)


def error_at_the_top(pilot: Pilot, limits: Limits, modes: np.ndarray | bool = True) -> float:
    """Where a ladder turns over there is no larger basis to compare, so all the amplitude at its top may be wrong."""
    basis = pilot.trial.basis
    turned = limits.turned(basis) & modes
    if not limits.pumped or not turned.any():
        return 0.0
    at_the_top = ((basis.states + 1 >= basis.levels) & turned).any(1)
    amplitude = math.sqrt(weights.measured(pilot).weight @ at_the_top)
    return SAFETY * Sensitivity.of(pilot, limits.needs.norm).typical * amplitude


def _with_room(selection: Selection, limits: Limits, search: Search) -> Selection:
    """A plan's basis must hold other numbers too, and their derivatives. Some tasks need every state of a box."""
    pilot = selection.pilot
    request = pilot.trial.request
    needed = selection.needed
    levels = np.array(needed.levels) * (1 + request.headroom) / 2
    roomy = limits.box(np.ceil(levels - 1e-9).astype(int))
    if not limits.needs.box and roomy.size > max(4 * needed.size, _SMALL_BOX):
        known = weights.measured(pilot)
        stronger = search._replace(boost=request.headroom**4)
        grown = stronger.spread(stronger.beyond(known), 2 * needed.size, known, fill=False)
        # A drive or a coupling that is 0 passes on no weight, but it has a derivative.
        heavy = search.limits.of(known.states[known.weight > request.tolerance])
        beside_heavy = search.transitions.edge(heavy, search.limits)[1]
        roomy = limits.basis_of(np.concatenate([grown.states, beside_heavy]))
    if roomy != needed:
        trial = pilot.trial.on(roomy)
        trial.require(least_allowed(request))
        pilot = run_pilot(trial, final=True)
    edge = search.transitions.edge(roomy, search.limits)[0] if request.purpose.guarded else None
    return selection._replace(pilot=pilot, edge=edge)
