"""What the levels and the cap that the user gave cut off. They define the model, so this is only reported."""

import math
from typing import NamedTuple

import numpy as np

from jaxboson.planning.answer import Comparison
from jaxboson.planning.basis import weights
from jaxboson.planning.basis.limits import Limits
from jaxboson.planning.basis.search import Search, merged, seeds_of
from jaxboson.planning.basis.weights import SHARE, Sensitivity
from jaxboson.planning.pilot import Pilot
from jaxboson.planning.request import AFFORDABLE
from jaxboson.planning.steps.refinement import SAFETY
from jaxboson.planning.trial import Trial


class CutOff(NamedTuple):
    error: float = 0.0
    modes: tuple[str, ...] = ()
    """Those whose given levels are to blame."""
    compared: tuple[Comparison, ...] = ()


def cut_off(pilot: Pilot, limits: Limits, search: Search) -> CutOff:
    """A bound from the weight on the model's edge. If that is not small, a run with the nearest states beyond it."""
    request = pilot.trial.request
    known = weights.measured(pilot)
    sensitivity = Sensitivity.of(pilot, limits.needs.norm)
    search = sensitivity.thresholds(search._replace(limits=limits.unlimited), request.tolerance)

    bright = search.bright(1.0)
    near = merged([search.beyond(known), bright, seeds_of(request, search.limits, search.leak) or known])
    search = search._replace(limits=limits.around(near.states))
    near = merged([near, weights.after_kick(search, known)])
    outside = near.only(~limits.model.holds(near.states))
    bound = sensitivity.error(outside)
    # The pilot's judge would not follow its jumps on more states either, so only the bound needs what comes after.
    if bound <= SHARE * request.tolerance:
        near = merged([near, weights.after_jumps(pilot, search, known)])
        outside = near.only(~limits.model.holds(near.states))
        bound = sensitivity.error(outside)
    if bound <= SHARE * request.tolerance:
        return CutOff(bound)

    grown = search.spread(outside, 2 * len(known.code) + len(bright.code) + 8, known)
    trial = pilot.trial.on(search.limits.of(grown.states, closed=request.question.settles))
    error = sensitivity.typical * math.sqrt(outside.weight.sum())
    compared: tuple[Comparison, ...] = ()
    if trial.sketch.fits(pilot.judge) and trial.sketch.operations(pilot.judge, pilot.grid.steps) < 4 * AFFORDABLE:
        wide = _on_stable_grid(pilot, trial)
        narrow = pilot if wide.grid == pilot.grid else pilot.on(pilot.trial, wide.grid)
        error = SAFETY * wide.gap(narrow)
        compared = (Comparison(*wide.beside(narrow), SAFETY),)
        outside = merged([weights.measured(wide), outside])

    above_given = outside.states >= [levels or np.inf for levels in limits.given]
    by_mode = outside.weight @ above_given
    return CutOff(error, tuple(np.array(limits.modes)[by_mode > by_mode.max() / 10].tolist()), compared)


def _on_stable_grid(pilot: Pilot, wider: Trial) -> Pilot:
    """Higher levels turn faster, and may need the steps halved."""
    grid = pilot.grid
    stepped = grid.counts > 0
    needed = (wider.sketch.time_scales.steps().max(0)[stepped] / grid.counts[stepped]).max(initial=1)
    return pilot.on(wider, grid.refined(2 ** math.ceil(math.log2(needed))))
