"""The weight of each state of a basis, which is its mean population, from runs on a coarse grid."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxboson.numerics import Array
from jaxboson.planning import rank
from jaxboson.planning.coarse import Coarse, coarse_run, first_grid
from jaxboson.planning.request import AFFORDABLE, Request
from jaxboson.planning.search import Search, merged
from jaxboson.planning.transitions import Weighted
from jaxboson.planning.trial import GRIDS, Trial
from jaxboson.solver.grid import Grid
from jaxboson.solver.layout import COMPILING
from jaxboson.solver.treatments.base import Treatment
from jaxboson.solver.treatments.full import Full
from jaxboson.solver.treatments.low_rank import LowRank
from jaxboson.solver.treatments.no_jump import NoJump
from jaxboson.solver.treatments.steady import SteadyState


class Measured(NamedTuple):
    trial: Trial
    judge: Treatment
    """The treatment by which this basis is compared with others."""
    coarse: Coarse
    """By the judge, or by vectors where the judge evolves backward and so has no populations."""

    def on(self, trial: Trial, grid: Grid | None = None) -> "Measured":
        """The same runs on another basis. On one grid, the steps' own error cancels between the two."""
        return Measured(trial, self.judge, coarse_run(trial.sketch, self.coarse.treatment, grid or self.coarse.grid))

    def gap(self, other: "Measured") -> float:
        """Between the values on two bases. Vectors do not follow a jump, so a change in its chance counts too."""
        one, two = (found.trial.sketch.run(self.judge, self.coarse.grid) for found in (self, other))
        jumps = abs(self.coarse.losses.probability - other.coarse.losses.probability) * one.scales.typical
        return float(
            (self.trial.distance(one, two) + jumps * (self.coarse.weak and isinstance(self.judge, NoJump))).max()
        )

    @property
    def missing(self) -> float:
        """The weight that the coarse run did not follow."""
        if isinstance(self.coarse.treatment, NoJump):
            return float(self.coarse.losses.probability.max())
        discarded = float(np.max(self.coarse.answer.solution.discarded))
        return discarded * (discarded > self.trial.request.settings.tolerance)

    def weighted(self) -> Weighted:
        weight = (self.coarse.answer.solution.occupancy / self.coarse.duration[:, None]).max(0)
        # An exponential or a linear solve errs by about as much in every entry, however small.
        noise = 100 * self.trial.request.backend.epsilon * self.coarse.grid.waits.any()
        return Weighted.of(self.trial.basis.states, (weight - noise).clip(0))

    def weigh(self, search: Search, seeds: Weighted) -> tuple[Weighted, Weighted]:
        """The basis's own states, and those outside it that weight may reach.

        A state that is nearly empty still shifts its neighbour's energy, and so its phase. That is the geometric mean
        of its weight and its leak, which stands for the leak of a state that is inside or that no run has filled.
        """
        measured, basis = self.weighted(), self.trial.basis
        near, predicted = search.hops(measured), merged([seeds, _shifting(self.unseen(search, measured))])
        leak = np.zeros(basis.size + 1)
        leak[basis.find(near.states)] = near.leak
        known = merged([_shifting(measured._replace(leak=leak[:-1])), predicted])
        place = basis.find(known.states)
        inside, outside = known.only(np.argsort(place)[-basis.size :]), known.only(place < 0)
        outside = outside._replace(weight=outside.weight * outside.chance, chance=np.ones(len(outside.code)))
        return inside, merged([outside, near.only(basis.find(near.states) < 0)])

    def unseen(self, search: Search, known: Weighted) -> Weighted:
        """Where weight is predicted to go after what the run did not follow, which is its jumps and a kick."""
        transitions, parts = search.transitions, [known.only(np.arange(0))]
        for rows, total in ((transitions.is_jump, self.missing), (transitions.is_kick, 1.0)):
            if total and rows.any():
                found = search.spread(search.hops(known, rows), 2 * len(known.code) + 8, fill=False)
                share = total / max(found.weight.sum(), total)
                parts.append(found._replace(weight=share * found.weight, leak=share * found.leak))
        return merged(parts)


def _shifting(found: Weighted) -> Weighted:
    return found._replace(leak=np.sqrt(found.weight * np.maximum(found.weight, found.leak)))


def cheapest(request: Request) -> Treatment:
    """The least that the task can be run with."""
    known = (t for t in (NoJump(), LowRank(), Full()) if t.name in request.question.treatments)
    return SteadyState() if request.question.timeless else next(known)


def measure(trial: Trial, earlier: Measured | None = None) -> Measured:
    """A first look at the loss is by vectors, unless an earlier basis has shown that it is strong."""
    sketch = trial.sketch
    grid, vectors = first_grid(sketch), NoJump(forward=sketch.lowered.probe.for_vectors().backward)

    def by(judge: Treatment) -> Measured:
        backward = judge.facing(sketch.lowered.probe).backward
        treatment = NoJump(normalised=True, forward=True) if backward else judge
        return Measured(trial, judge, coarse_run(sketch, treatment, judge.suited(grid)))

    if exact := settled(sketch, grid):
        return by(exact)
    if not isinstance(cheapest(trial.request), NoJump):
        return by(_following_jumps(sketch, grid, 1.0)[0])
    found = earlier if earlier and not earlier.coarse.weak else by(vectors)
    if found.coarse.weak:
        return found
    for judge in _following_jumps(sketch, grid, found.coarse.answer.scales.typical):
        if sketch.operations(judge, grid.steps) > AFFORDABLE or not sketch.request.affords(2 * sketch.memory(judge)):
            break
        if (found := by(judge)).missing < 0.01:
            return found
    rough = isinstance(found.judge, LowRank) and found.trial is trial
    return found if rough else by(dataclasses.replace(vectors, normalised=True))


def settled(trial: Trial, grid: Grid) -> Treatment | None:
    """The treatment that keeps all of R, if nothing else applies or it costs little more than a look at the loss."""
    request, least = trial.request, cheapest(trial.request)
    if isinstance(least, Full):
        return least
    if trial.terms.structure.varying or (trial.sizes.channels and grid.waits.any()):
        return Full()
    wanted = trial.sizes.channels and request.settings.residual in ("auto", "full")
    tiny = wanted and trial.operations(Full(), grid.steps) <= 2.5 * trial.operations(least, grid.steps)
    return Full() if tiny and not trial.lowered.probe.for_matrices().backward and trial.fits(Full()) else None


def _following_jumps(trial: Trial, grid: Grid, typical: Array) -> list[Treatment]:
    """The treatments that do, the cheaper first."""
    request, low = trial.request, rank.first_guess(trial, grid, typical)
    handicap = 2 * COMPILING / GRIDS * (request.settings.residual != low.name)
    costs = {Full(): trial.operations(Full(), grid.steps), low: trial.operations(low, grid.steps) + handicap}
    return sorted((t for t in costs if t.name in request.question.treatments), key=costs.__getitem__)
