"""The error of the levels, by what one more does to the weights of single sites and pairs."""

import functools

import numpy as np

from jaxboson.clusters.expansion import Expansion
from jaxboson.clusters.graph import Cluster
from jaxboson.clusters.parts.cutout import Part
from jaxboson.clusters.sums import Sum
from jaxboson.planning.basis.weights import SHARE
from jaxboson.planning.loop import ErrorSource
from jaxboson.planning.steps.refinement import SAFETY

_MOST_EXTRA = 6


class Levels(ErrorSource):
    def __init__(self, found: Sum) -> None:
        self.sum = found
        network = found.chip.network
        self.free = None in network.levels.values()
        """Whether the solver picks any mode's levels."""
        warm = any(mode.temperature is not None and mode.t1 is not None for mode in network.modes)
        # Only a warm bath leads upwards.
        self._parts = {
            "lossless": found.small_parts("lossless", 2),
            "full": found.small_parts("full", 1 if warm else 0),
        }
        self._error = functools.cache(self._measure)

    def error(self) -> float:
        return self._error(self.sum.grid.extra)

    def allowed(self) -> float:
        return SHARE * self.sum.settings.tolerance

    def tighten(self) -> bool:
        grid = self.sum.grid
        if not self.free or grid.extra == _MOST_EXTRA:
            return False
        self.sum.grid = grid._replace(extra=grid.extra + 1)
        return True

    def _measure(self, extra: int) -> float:
        found = self.sum
        values = found.values
        own = found.grid._replace(extra=extra)
        if values.levels(own) == values.levels(own._replace(beyond=1)):
            return 0.0

        # On one step, whose error then cancels between the two.
        narrow = own._replace(step=values.longest_step(self._parts["lossless"], own._replace(beyond=1)))
        wide = narrow._replace(beyond=1)
        for grid in (narrow, wide):
            for order, parts in self._parts.items():
                values.solve(order, parts, grid)

        def error(expansion: Expansion) -> float:
            def change(cluster: Cluster) -> np.ndarray:
                part = Part(cluster, expansion.term)
                difference = values.known[expansion.order, part, wide] - values.known[expansion.order, part, narrow]
                return difference[:1] if found.chip.is_layer else difference

            clusters = [part.cluster for part in self._parts.get(expansion.order, ()) if part.term == expansion.term]
            return sum(float(abs(weight).max()) for weight in expansion.graph.weights(change, clusters).values())

        return SAFETY * found.worst((expansion, error(expansion)) for expansion in found.expansions)
