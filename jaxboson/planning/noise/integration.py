"""The mean over a noise's components. Weak noise is taken to second order, and strong noise by sampling."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxboson.planning.loop import ErrorSource
from jaxboson.planning.noise import quadrature
from jaxboson.planning.noise.batches import Batches
from jaxboson.planning.noise.sensitivity import PhaseScales
from jaxboson.planning.noise.shots import Changes, Components, Rule

_HOPELESS = 300
"""Second order is not tried where a bound on the fourth is so many times the allowed error."""
_FIRST_POINTS = 32
"""Of each Sobol sequence."""


class Estimate(NamedTuple):
    z: Float[np.ndarray, "S K"]
    weights: Float[np.ndarray, " S"]
    changes: Changes
    """Of the mean, from the run without noise."""
    error: float
    effect: float
    """How much the noise does."""


class Integration(ErrorSource):
    def __init__(
        self, batches: Batches, components: tuple[Components, ...], phases: Sequence[PhaseScales], target: float
    ) -> None:
        self.batches = batches
        self.request = batches.request
        self.components = components
        self.target = target
        processes = list(zip(components, phases, strict=True))
        self.variances = np.concatenate([part.variances * phase.linear**2 for part, phase in processes])
        """Bounds on that of the phase, for each component."""
        self.quadratic = sum(part.variances.sum() * phase.quadratic for part, phase in processes)
        """The mean phase that follows the noise's square."""
        self.points = 0
        """Of each Sobol sequence, so far."""
        self._sums: Changes = {}
        self._z: list[np.ndarray] = []
        self.estimate = self._to_second_order() or self._sampled(_FIRST_POINTS)

    def error(self) -> float:
        return self.estimate.error

    def allowed(self) -> float:
        return self._allowed(self.estimate.effect)

    def tighten(self) -> bool:
        most = self.request.purpose.most_shots // quadrature.REPLICATES
        if self.points >= most:
            return False
        doublings = int(np.clip(math.log2(self.error() / self.allowed()), 1, 4))
        self.estimate = self._sampled(min(self.points * 2**doublings, most) or _FIRST_POINTS)
        return True

    def _allowed(self, effect: float) -> float:
        return max(self.target, self.request.purpose.roughness * effect)

    def _changes(self, z: np.ndarray, weights: np.ndarray, random: bool = False) -> Changes:
        samples = Rule(self.components, z, weights[0]).samples(self.request.problem)
        return self.batches.changes(samples, weights, random)

    def _to_second_order(self) -> Estimate | None:
        """Along each component alone, unless they are likely to act on each other, which is of fourth order."""
        count = len(self.variances)
        leading = int(self.variances.argmax())
        rest = self.variances.sum() - self.variances[leading]
        if min(self.variances[leading], 1) * min(rest, 1) > _HOPELESS * self.target:
            return None

        nodes = quadrature.hermite_nodes(self.variances[leading] + 4 * self.quadratic, self.target)
        z, weights = quadrature.axes(count, leading, nodes)
        changes = self._changes(z, weights)
        *by_component, on_finer_rule = changes["values"]
        sizes = np.array(list(map(self.batches.size, by_component)))
        others = sizes.sum() - sizes[leading]

        error = self.batches.size(on_finer_rule - by_component[leading])
        error += others * min(max(self.variances.sum(), 2 * sizes.sum()), 2)
        error += sizes[leading] * min(max(rest, 2 * others), 2)
        error += 2 * self.quadratic**2 * (count > 1)

        # A run has the finer rule's sum already. Every solve under a plan would pay for its shots.
        purpose = self.request.purpose
        used = np.arange(count + 1) != (count if purpose.reused else leading)
        if purpose.roughness:
            weakest = np.argsort(sizes)[np.cumsum(np.sort(sizes)) < self._allowed(sizes.sum()) - error]
            used[weakest[weakest != leading]] = False
        by_shot = weights[used].sum(0)
        total = {key: change[used].sum(0) for key, change in changes.items()}
        return Estimate(z[by_shot > 0], by_shot[by_shot > 0], total, error, float(sizes.sum()))

    def _sampled(self, points: int) -> Estimate:
        """Up to so many points of each sequence. The error is three standard errors of the sequences' mean."""
        z, weights = quadrature.sobol(np.argsort(-self.variances), self.points, points, self.request.settings.seed)
        changes = self._changes(z, weights, random=True)
        self._sums = {key: self._sums.get(key, 0) + change for key, change in changes.items()}
        self._z.append(z)
        self.points = points

        mean = {key: sums.mean(0) / points for key, sums in self._sums.items()}
        deviation = self.batches.size(self._sums["values"].std(0, ddof=1) / points)
        error = 3 * deviation / quadrature.REPLICATES**0.5
        shots = points * quadrature.REPLICATES
        effect = self.batches.size(mean["values"])
        return Estimate(np.concatenate(self._z), np.full(shots, 1 / shots), mean, error, effect)
