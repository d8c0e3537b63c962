"""Grows a sum over clusters until it meets the tolerance: its levels, its steps, and its clusters where they weigh."""

import functools
from collections import defaultdict

import numpy as np

from jaxboson.clusters import small_gaps
from jaxboson.clusters.expansion import Expansion
from jaxboson.clusters.graph import Cluster
from jaxboson.clusters.hopping import Hopping
from jaxboson.clusters.parts import Part
from jaxboson.clusters.sums import Sum, in_order
from jaxboson.planning import refinement
from jaxboson.planning.request import AFFORDABLE, backend_for
from jaxboson.planning.truncation import SHARE
from jaxboson.solver.layout import COMPILING

_CLUSTER_SHARE, _STEP_SHARE = 0.7, 0.25
_ROUND_SHARE = 0.6
"""Of what may still be gained. Each round shows better what the next one needs."""
_FIRST_LOOK = 16
"""So many larger clusters show how the weights fall, before more are taken on a guess."""
_MOST_HALVINGS, _MOST_EXTRA = 6, 6


class Growth:
    def __init__(self, found: Sum) -> None:
        self.sum, self.chip, self.values, self.spent = found, found.chip, found.values, 0.0
        task = self.chip.task
        eigenstates = task.resolution is None if self.chip.sites else task.basis == "dressed"
        self.hopping = Hopping(self.chip.network, self.chip.linked, float(self.chip.duration), eigenstates)
        self._costs: dict[tuple[object, ...], float] = {}

    def run(self) -> None:
        self.start(judge=True)
        self.sum.solve()
        while self._halve_steps() or self._take_more():
            self.sum.solve()

    def start(self, judge: bool) -> None:
        """Picks the levels and the first step. Only to `judge` them need given levels be tried."""
        if judge or None in self.chip.network.levels.values():
            self._choose_levels()
        self.sum.grid = self.sum.grid._replace(step=self.values.longest_step(self._small("lossless", 2), self.sum.grid))

    def _small(self, order: str, sites: int) -> list[Part]:
        own = (e for e in self.sum.expansions if e.order == order)
        return in_order(Part(c, e.term) for e in own for c in e.clusters if e.graph.size(c) <= sites)

    def _choose_levels(self) -> None:
        """By what one more level does to the weights of single sites and pairs."""
        found, values, tolerance = self.sum, self.values, self.sum.settings.tolerance
        free = None in self.chip.network.levels.values()
        warm = any(mode.temperature is not None and mode.t1 is not None for mode in self.chip.network.modes)
        small = {"lossless": self._small("lossless", 2), "full": self._small("full", int(warm))}
        while values.levels(found.grid) != values.levels(wider := found.grid._replace(beyond=1)):
            step = values.longest_step(small["lossless"], wider)
            grids = [found.grid._replace(step=step), wider._replace(step=step)]
            for grid, (order, parts) in ((grid, item) for grid in grids for item in small.items()):
                values.solve(order, parts, grid)

            def change(e: Expansion, cluster: Cluster, grids: list = grids) -> np.ndarray:
                narrow, wide = (values.known[e.order, Part(cluster, e.term), grid] for grid in grids)
                return (wide - narrow)[: 1 if self.chip.sites else None]

            errors = []
            for e in found.expansions:
                clusters = [part.cluster for part in small.get(e.order, ()) if part.term == e.term]
                weights = e.graph.weights(functools.partial(change, e), clusters)
                errors.append((e, sum(abs(weight).max() for weight in weights.values())))
            found.truncation = refinement.SAFETY * found.worst(errors)
            if not free or found.truncation <= SHARE * tolerance or found.grid.extra == _MOST_EXTRA:
                return
            found.grid = found.grid._replace(extra=found.grid.extra + 1)

    def _halve_steps(self) -> bool:
        """In the shells where that gains most for its cost. Returns whether there were any."""
        found, errors, costs = self.sum, defaultdict[tuple[str, int], float](float), defaultdict(float)  # type: ignore[var-annotated]
        for e, gaps in found.gaps.items():
            for cluster, gap in gaps.items():
                errors[e.order, len(cluster)] += gap
                costs[e.order, len(cluster)] += self._cost(e, cluster)
        excess = (1 - _STEP_SHARE * found.allowed() / (found.step_error() + 1e-300)) * sum(errors.values())
        shells = [shell for shell in errors if found.halvings[shell] < _MOST_HALVINGS]
        if excess <= 0 or sum(errors[shell] for shell in shells) < excess / 2:
            return False
        for shell in sorted(shells, key=lambda shell: -errors[shell] / costs[shell] / 2 ** found.halvings[shell]):
            found.halvings[shell] += excess > 0
            excess -= errors[shell]
        return True

    def _cost(self, expansion: Expansion, cluster: Cluster) -> float:
        """In operations, on the first two grids."""
        levels = self.values.levels(self.sum.grid)
        key = expansion.order, expansion.term, *sorted(levels[mode] for mode in cluster)
        if key not in self._costs and len(cluster) <= self.sum.most:
            part = Part(cluster, expansion.term)
            self._costs[key] = 1.5 * self.values.operations(expansion.order, part, self.sum.grid)
        return self._costs.get(key, np.inf)

    def _take_more(self) -> bool:
        """Adds the clusters that promise most for their cost. Returns whether there were any to add."""
        found = self.sum
        found.left = self._frontier()
        target, excess = _CLUSTER_SHARE * found.allowed(), found.by_answer((e, size) for size, e, _ in found.left)
        wanted = {
            k: max(_ROUND_SHARE * (e - target), min(e - target, target) + target / 10)
            for k, e in excess.items()
            if e > target
        }

        def promise(entry: tuple[float, Expansion, Cluster]) -> tuple[float, list[int]]:
            size, e, cluster = entry
            compiling = COMPILING * ((e.order, len(cluster)) not in found.halvings)
            return -size / (self._cost(e, cluster) + compiling), sorted(cluster)

        # Past this the solver gives up, and warns.
        budget, taken = AFFORDABLE * (2 + len(self.chip.linked) / 125), False
        room = {e: max(_FIRST_LOOK, len(e.clusters) // 64, 4 * len(e.grown)) for e in found.expansions}
        # The lightest are not worth their cost, even where the heavy ones cannot be afforded.
        ascending = np.sort([size for size, _, _ in found.left])
        least = ascending[np.cumsum(ascending) <= target / 20].max(initial=0)
        for size, e, cluster in sorted((entry for entry in found.left if entry[0] > least), key=promise):
            affordable = self._cost(e, cluster) < min(AFFORDABLE / 3, budget - self.spent)
            if wanted.get(found.answer(e), 0) > 0 and affordable:
                if not room[e]:
                    break
                self.spent += sum(self._cost(e, new) for new in e.take(cluster))
                wanted[found.answer(e)], room[e], taken = wanted[found.answer(e)] - size, room[e] - 1, True
        return taken

    def _frontier(self) -> list[tuple[float, Expansion, Cluster]]:
        """The clusters just beyond the sum, with their likely weights."""
        found, left = self.sum, []
        sizes = {(e.term, e.order): {c: float(abs(w).max()) for c, w in ws.items()} for e, ws in found.weights.items()}
        for e in found.expansions:
            own, lossless, floor = sizes[e.term, e.order], sizes[e.term, "lossless"], {}
            # The second order in the loss falls from cluster to cluster as the first does.
            guide = sizes.get((e.term, "first-order"), {}) if e.order == "full" else {}
            hints = [*self._unreached(e).items(), *self.mixed.items()] if e.order != "full" else []
            if e.order in (
                "first-order",
                "noise",
            ):  # loss changes what a cluster does without it by about the chance of a jump
                chance = functools.partial(_chance, e, own)
                floor = {c: chance(c) * size for c, size in lossless.items() if c not in own}
                hints = [(c, chance(c) * size) for c, size in hints]
            likely = e.frontier(own, self.hopping.mixing, guide, floor)
            for cluster, size in hints:
                if cluster not in e.clusters:
                    likely[cluster] = max(likely[cluster], size)
            sizes[e.term, e.order] = own | likely if e.order == "lossless" else own
            left += [(size, e, cluster) for cluster, size in likely.items()]
        return left

    @functools.cached_property
    def mixed(self) -> dict[Cluster, float]:
        """For a layer between exact eigenstates, what the mixing across small gaps is likely to weigh."""
        if not self.chip.sites or self.chip.task.resolution is not None:
            return {}
        levels, backend = self.values.levels(self.sum.grid), backend_for(self.sum.settings)
        return small_gaps.likely_weights(self.chip.network, self.sum.expansions[0].graph, levels, backend.double)

    def _unreached(self, expansion: Expansion) -> dict[Cluster, float]:
        """Paths that one excitation travels but no cluster covers. Small shells prove nothing until they are."""
        graph, found, together = expansion.graph, {}, defaultdict[int, set[int]](set)
        for cluster in expansion.clusters:
            for mode in graph.root or cluster:
                together[mode] |= cluster
        least = 1e-3 * self.sum.allowed()
        for mode, covered in together.items():
            near, sizes = self.hopping.journeys(mode)
            # An expectation value may follow an amplitude, and a fidelity follows only its square.
            sizes = sizes if graph.root else sizes**2 / 2
            for other, size in zip(near[sizes > least].tolist(), sizes[sizes > least].tolist(), strict=True):
                if other not in covered:
                    found[graph.path(graph.root or graph.site(mode), other)] = size
        return found


def _chance(expansion: Expansion, sizes: dict[Cluster, float], cluster: Cluster) -> float:
    """Of a jump, from the first-order weights of the cluster's sites, which are about half of it."""
    return 2 * sum(sizes[site] for site in set(map(expansion.graph.site, cluster)) & sizes.keys())
