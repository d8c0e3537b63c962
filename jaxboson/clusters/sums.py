"""The linked-cluster sum of a layer, or of local observables: its weights, its total and its errors."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxboson.clusters.expansion import Expansion
from jaxboson.clusters.graph import Cluster, Graph
from jaxboson.clusters.parts import Chip, Part
from jaxboson.clusters.pieces import Catalogue
from jaxboson.clusters.values import Discretisation, Values, places_within
from jaxboson.errors import InputError
from jaxboson.planning import refinement
from jaxboson.planning.settings import Settings
from jaxboson.tasks.question import Problem

_SEEDS = {"lossless": (2, 3), "first-order": (2, 2), "full": (1, 1), "noise": (2, 2)}
"""The sites, or else the modes, up to which an order takes every cluster."""


class Sum:
    """It starts with the smallest clusters, and `growth` adds more. An `earlier` sum lends those that it has solved."""

    def __init__(
        self, problem: Problem, settings: Settings, done: Callable[[int], Any], earlier: "Sum | None" = None
    ) -> None:
        self.chip: Chip = Chip(problem, earlier.chip.catalogue if earlier else Catalogue())
        chip = self.chip
        self.settings, self.most = settings, settings.cluster or len(chip.linked)
        self.values: Values = Values(chip, settings, done, earlier.values if earlier else None)
        self.has_rates = self.values.has_rates
        lossy = any(mode.t1 is not None or mode.t2 is not None for mode in chip.network.modes)
        self.orders = ["lossless", *["first-order"] * (lossy and bool(chip.sites)), *["full"] * lossy]
        self.orders += ["noise"] * bool(chip.network.noise)
        sites = dict.fromkeys(map(frozenset, chip.sites.values()))
        roots = [frozenset(map(chip.place.__getitem__, term.modes)) for _, term in chip.terms]
        graphs = {k: Graph(chip.linked, [root], root) for k, root in enumerate(roots) if root}
        graphs = {0: Graph(chip.linked, sites)} if sites else graphs
        if (largest := max(map(len, [*sites, *roots]))) > self.most:
            raise InputError(f"cluster is {self.most}, but a gate or an observable has {largest} modes; raise it")
        self.expansions = [Expansion(graph, order, k) for k, graph in graphs.items() for order in self.orders]
        for expansion in self.expansions:
            count, modes = _SEEDS[expansion.order] if sites else (3 if expansion.order == "lossless" else 2, 0)
            expansion.seed(count, modes, self.most)
        self.grid, self.truncation = Discretisation(1.0, 1, 0), 0.0
        self.halvings: dict[tuple[str, int], int] = defaultdict(lambda: 1)
        """For each shell, which is an order and a number of modes. Larger clusters weigh less, so need fewer steps."""
        self.weights: dict[Expansion, dict[Cluster, np.ndarray]] = {}
        """With the steps' error extrapolated away."""
        self.gaps: dict[Expansion, dict[Cluster, float]] = {}
        """The size of that error."""
        self.left: list[tuple[float, Expansion, Cluster]] = []
        """The clusters beyond the sum, with their likely weights."""
        self.weight = functools.cache(self._weight)

    def solve(self) -> None:
        """Finds the weights of all its clusters."""
        wanted = defaultdict[tuple[str, Discretisation], set[Part]](set)
        for e in self.expansions:
            for halvings, clusters in self._by_halvings(e).items():
                parts = {Part(inner, e.term) for cluster in clusters for inner in (cluster, *e.graph.inside(cluster))}
                for order in filter(None, (self.before(e.order), e.order)):
                    for grid in self._grids(halvings):
                        wanted[order, grid] |= parts
        for (order, grid), parts in wanted.items():
            self.values.solve(order, in_order(parts), grid)
        for e in self.expansions:
            self.weights[e], self.gaps[e] = {}, {}
            for halvings, clusters in self._by_halvings(e).items():
                grids = self._grids(halvings)
                for cluster in clusters:
                    coarse, fine = (self.weight(e, grid, cluster) for grid in grids)
                    gap = (fine - coarse) / 15
                    self.weights[e][cluster], self.gaps[e][cluster] = fine + gap, float(abs(gap).max())

    def before(self, order: str) -> str | None:
        """The order that a weight is the difference from. The value of the noise is such a difference already."""
        return None if order in ("lossless", "noise") else self.orders[self.orders.index(order) - 1]

    def _by_halvings(self, expansion: Expansion) -> dict[int, list[Cluster]]:
        found = defaultdict(list)
        for cluster in sorted(expansion.clusters, key=sorted):
            found[self.halvings[expansion.order, len(cluster)]].append(cluster)
        return found

    def _grids(self, halvings: int) -> list[Discretisation]:
        return [self.grid._replace(halvings=halvings - 1), self.grid._replace(halvings=halvings)]

    def _weight(self, expansion: Expansion, grid: Discretisation, cluster: Cluster) -> np.ndarray:
        """W(c) = Q(c) − Σ W(c′) over the clusters inside c, where Q is what its order adds to the one before."""
        part, before, known = Part(cluster, expansion.term), self.before(expansion.order), self.values.known
        found = known[expansion.order, part, grid] - (known[before, part, grid] if before else 0)
        for inner in sorted(expansion.graph.inside(cluster), key=sorted):
            found[places_within(sorted(inner), cluster) if self.has_rates else ...] -= self.weight(
                expansion, grid, inner
            )
        return found

    def times(self) -> np.ndarray:
        """[1, times]: when the observables are read."""
        return self.chip.task.times.between(np.zeros((1, 1)), self.chip.duration + np.zeros((1, 1)))

    def constant(self) -> np.ndarray:
        """[answers, times]: the terms of the observables that act on no mode. A layer has one answer at one time."""
        if self.chip.sites:
            return np.zeros((1, 1))
        found = np.zeros((len(self.chip.task.observables), self.times().shape[1]), complex)
        for k, term in self.chip.terms:
            found[k] += term.terms.get((), 0)
        return found

    def total(self) -> np.ndarray:
        """[answers, times]: ln F_process, or the observables."""
        found = self.constant()
        for expansion, weights in self.weights.items():
            found[self.answer(expansion)] += sum(weight[: found.shape[1]] for weight in weights.values())
        return found

    def scale(self) -> float:
        """What an error in the sum does to the answer."""
        return float(np.exp(min(self.total()[0, 0], 0))) if self.chip.sites and not self.has_rates else 1.0

    def allowed(self) -> float:
        return self.settings.tolerance / max(self.scale(), self.settings.tolerance)

    def answer(self, expansion: Expansion) -> int:
        """The observable that it belongs to."""
        return 0 if self.chip.sites else self.chip.terms[expansion.term][0]

    def by_answer(self, errors: Iterable[tuple[Expansion, float]]) -> dict[int, float]:
        found = defaultdict[int, float](float)
        for expansion, error in errors:
            found[self.answer(expansion)] += float(error)
        return found

    def worst(self, errors: Iterable[tuple[Expansion, float]]) -> float:
        """Errors add up within an observable, and the worst observable counts."""
        return max(self.by_answer(errors).values(), default=0.0)

    def step_error(self) -> float:
        return refinement.SAFETY_EXTRAPOLATED * self.worst((e, sum(gaps.values())) for e, gaps in self.gaps.items())

    def noise_error(self) -> float:
        """Of each cluster's mean over the noise."""
        own = ((e, c) for e in self.expansions if e.order == "noise" for c in e.clusters)
        return self.worst((e, self.values.noise_errors.get(len(c), 0.0)) for e, c in own)

    def beyond(self, lossless: bool) -> float:
        """What the clusters beyond the sum may add, without loss or through it."""
        return self.worst((e, likely) for likely, e, _ in self.left if (e.order == "lossless") == lossless)


def in_order(parts: Iterable[Part]) -> list[Part]:
    """Every process must solve them in one order."""
    return sorted(parts, key=lambda part: (part.term, sorted(part.cluster)))
