"""Grows clusters where their weights are large, until the sum meets the tolerance."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxboson.clusters import collisions
from jaxboson.clusters.expansion import Expansion
from jaxboson.clusters.graph import Cluster, Graph, hopping, neighbours
from jaxboson.clusters.parts import Chip, Part
from jaxboson.clusters.values import Discretisation, Values
from jaxboson.errors import InputError
from jaxboson.planning import refinement
from jaxboson.planning.request import AFFORDABLE, Request
from jaxboson.planning.settings import Settings
from jaxboson.planning.truncation import SHARE
from jaxboson.tasks.question import Problem

_CLUSTER_SHARE, _STEP_SHARE = 0.7, 0.25
_SEEDS = {"lossless": (2, 3), "first-order": (2, 2), "full": (1, 1)}
"""The sites, or else the modes, up to which an order takes every cluster."""
_ROUND_SHARE = 0.6
"""Of what may still be gained. Each round shows better what the next one needs."""
_MOST_HALVINGS, _MOST_EXTRA = 6, 6


class Sum:
    """The linked-cluster sum of a layer, or of local observables."""

    def __init__(self, problem: Problem, settings: Settings, done: Callable[[int], Any]) -> None:
        network: Any = problem.model
        linked = neighbours(network)
        self.chip, self.settings = Chip(problem, linked), settings
        self.values, self.most = Values(self.chip, settings, done), settings.cluster or len(linked)
        mixing, self.journeys = hopping(
            network, float(self.chip.duration), getattr(self.chip.task, "basis", None) != "bare"
        )
        place, lossy = self.chip.place, any(mode.t1 is not None or mode.t2 is not None for mode in network.modes)
        self.orders = ["lossless", *["first-order"] * (lossy and bool(self.chip.gates)), *["full"] * lossy]
        sites = dict.fromkeys(frozenset(map(place.__getitem__, gate.qubits)) for gate in self.chip.gates.values())
        roots = [frozenset(map(place.__getitem__, term.modes)) for _, term in self.chip.terms]
        graphs = (
            {0: Graph(linked, sites)}
            if sites
            else {k: Graph(linked, [root], root) for k, root in enumerate(roots) if root}
        )
        if (largest := max(map(len, [*sites, *roots]))) > self.most:
            raise InputError(f"cluster is {self.most}, but a gate or an observable has {largest} modes; raise it")
        self.expansions = [Expansion(graph, order, k, mixing) for k, graph in graphs.items() for order in self.orders]
        for expansion in self.expansions:
            count, modes = _SEEDS[expansion.order] if sites else (3 if expansion.order == "lossless" else 2, 0)
            expansion.seed(count, modes, self.most)
        self.grid, self.spent, self.truncation = Discretisation(1.0, 1, 0), 0.0, 0.0
        self.left: list[tuple[float, Expansion, Cluster]] = []
        """The clusters beyond the sum, with their likely weights."""

    def grow(self) -> None:
        self._choose_levels()
        seeds = [Part(c, e.term) for e in self.expansions if e.order == "lossless" for c in _sorted(e.clusters)]
        step = self.values.longest_step(seeds, self.values.levels(self.grid), self.settings.tolerance)
        self.grid = self.grid._replace(step=step)
        rounds = []
        while True:
            self._solve()
            if self.step_error() > _STEP_SHARE * self.allowed() and self.grid.halvings < _MOST_HALVINGS:
                self.grid = self.grid._replace(halvings=self.grid.halvings + 1)
                continue
            summed, more = [set(e.clusters) for e in self.expansions], self._take_more()
            rounds.append((self.beyond(True) + self.beyond(False), summed, self.left, self.grid))
            if not more:
                break
        # A sharp resonance makes the partial sums swing, and then an earlier one is the better answer.
        error, summed, left, grid = min(rounds, key=lambda entry: entry[0])
        if rounds[-1][0] > max(error, self.allowed()):
            for expansion, clusters in zip(self.expansions, summed, strict=True):
                expansion.clusters = clusters
            self.left, self.grid = left, grid
            self._solve()

    def _solve(self) -> None:
        grids = [self.grid._replace(halvings=self.grid.halvings - 1), self.grid]
        for k, order in enumerate(self.orders):
            wanted = (
                e for e in self.expansions if e.order in self.orders[k : k + 2]
            )  # the next order is a difference from this
            self.values.solve(
                order, list(dict.fromkeys(Part(c, e.term) for e in wanted for c in _sorted(e.clusters))), grids
            )
        self.fine, coarse = (
            {e: e.graph.weights(functools.partial(self.value, e, grid), e.clusters) for e in self.expansions}
            for grid in grids[::-1]
        )
        self.gaps = {e: {c: (w - coarse[e][c]) / 15 for c, w in found.items()} for e, found in self.fine.items()}

    def value(self, expansion: Expansion, grid: Discretisation, cluster: Cluster) -> np.ndarray:
        """What the expansion's order adds to the one before it."""
        part, k = Part(cluster, expansion.term), self.orders.index(expansion.order)
        return self.values.known[expansion.order, part, grid] - (
            self.values.known[self.orders[k - 1], part, grid] if k else 0
        )

    def weights(self, expansion: Expansion) -> dict[Cluster, np.ndarray]:
        """With the steps' error extrapolated away."""
        return {c: w + self.gaps[expansion][c] for c, w in self.fine[expansion].items()}

    def total(self) -> np.ndarray:
        """[1] holding ln F_process, or [observables, times]."""
        if self.chip.gates:
            return np.sum([w for e in self.expansions for w in self.weights(e).values()], 0)
        times = self.chip.task.times.between(np.zeros((1, 1)), self.chip.duration + np.zeros((1, 1)))
        found = np.zeros((len(self.chip.task.observables), times.shape[1]), complex)
        for k, term in self.chip.terms:
            found[k] += term.terms.get((), 0)
        for expansion in self.expansions:
            found[self.chip.terms[expansion.term][0]] += sum(self.weights(expansion).values())
        return found

    def scale(self) -> float:
        """What an error in the sum does to the answer."""
        return float(np.exp(min(self.total()[0], 0))) if self.chip.gates else 1.0

    def allowed(self) -> float:
        return self.settings.tolerance / max(self.scale(), self.settings.tolerance)

    def worst(self, errors: dict[Expansion, float]) -> float:
        """Errors add up within an observable, and the worst observable counts."""
        return max(self._by_answer(errors).values(), default=0.0)

    def _by_answer(self, errors: dict[Expansion, float]) -> dict[int, float]:
        found: dict[int, float] = defaultdict(float)
        for expansion, error in errors.items():
            found[self._answer(expansion)] += float(error)
        return found

    def _answer(self, expansion: Expansion) -> int:
        return 0 if self.chip.gates else self.chip.terms[expansion.term][0]

    def step_error(self) -> float:
        errors = {e: sum(abs(gap).max() for gap in gaps.values()) for e, gaps in self.gaps.items()}
        return refinement.SAFETY_EXTRAPOLATED * self.worst(errors)

    def beyond(self, lossless: bool) -> float:
        """What the clusters beyond the sum may add, without loss or through it."""
        errors: dict[Expansion, float] = defaultdict(float)
        for likely, expansion, _ in self.left:
            errors[expansion] += likely * ((expansion.order == "lossless") == lossless)
        return self.worst(errors)

    def _take_more(self) -> bool:
        """Adds the clusters that promise most for their cost. Returns whether there were any to add."""
        self.left, excess = [], defaultdict(float)  # type: ignore[var-annotated]
        sizes = {
            (e.term, e.order): {c: float(abs(w).max()) for c, w in self.weights(e).items()} for e in self.expansions
        }
        for expansion in self.expansions:
            # The second order in the loss falls from cluster to cluster as the first does.
            guide = sizes.get((expansion.term, "first-order"), {}) if expansion.order == "full" else {}
            likely = expansion.frontier(sizes[expansion.term, expansion.order], guide)
            for cluster, size in [*self._unreached(expansion).items(), *self._colliding(expansion).items()]:
                likely[cluster] = max(likely[cluster], size)
            self.left += [(size, expansion, cluster) for cluster, size in likely.items()]
            excess[self._answer(expansion)] += sum(likely.values())
        target, levels, costs = _CLUSTER_SHARE * self.allowed(), self.values.levels(self.grid), {}  # type: ignore[var-annotated]
        wanted = {
            k: max(_ROUND_SHARE * (e - target), min(e - target, target) + target / 10)
            for k, e in excess.items()
            if e > target
        }

        def cost(expansion: Expansion, cluster: Cluster) -> float:
            key = expansion.order, tuple(sorted(levels[mode] for mode in cluster)), expansion.term
            if key not in costs:
                part = Part(cluster, expansion.term)
                costs[key] = (
                    1.5 * self.values.operations(expansion.order, part, self.grid, levels)
                    if len(cluster) <= self.most
                    else np.inf
                )
            return costs[key]

        # Past this the solver gives up, and warns.
        budget, taken = AFFORDABLE * (2 + len(levels) / 125), False
        hopeful = [entry for entry in self.left if self._answer(entry[1]) in wanted and entry[0] > 0]
        for size, expansion, cluster in sorted(
            hopeful, key=lambda entry: (-entry[0] / cost(*entry[1:]), sorted(entry[2]))
        ):
            if wanted[self._answer(expansion)] > 0 and cost(expansion, cluster) < min(
                AFFORDABLE / 3, budget - self.spent
            ):
                self.spent += sum(cost(expansion, new) for new in expansion.take(cluster))
                wanted[self._answer(expansion)] -= size
                taken = True
        return taken

    def _colliding(self, expansion: Expansion) -> dict[Cluster, float]:
        if expansion.order != "lossless" or not self.chip.gates:
            return {}
        return {cluster: size for cluster, size in self._collisions.items() if cluster not in expansion.clusters}

    @functools.cached_property
    def _collisions(self) -> dict[Cluster, float]:
        levels, double = self.values.levels(self.grid), Request(self.chip.problem, self.settings).backend.double
        return collisions.likely_weights(self.chip.network, self.expansions[0].graph, levels, double)

    def _unreached(self, expansion: Expansion) -> dict[Cluster, float]:
        """Paths that one excitation travels but no cluster covers. Small shells prove nothing until they are."""
        graph, found = expansion.graph, {}
        if expansion.order != "lossless":
            return {}
        together: dict[int, set[int]] = defaultdict(set)
        for cluster in expansion.clusters:
            for mode in graph.root or cluster:
                together[mode] |= cluster
        least = 1e-3 * self.allowed()
        for mode, covered in together.items():
            # An expectation value may follow an amplitude, and a fidelity follows only its square.
            sizes = self.journeys[mode] if graph.root else self.journeys[mode] ** 2 / 2
            for other in set(np.flatnonzero(sizes > least).tolist()) - covered:
                found[graph.path(graph.root or graph.site(mode), other)] = float(sizes[other])
        return found

    def _choose_levels(self) -> None:
        """By what one more level does to the weights of single sites and pairs."""
        free = None in self.chip.network.levels.values()
        small = {
            e: [c for c in _sorted(e.clusters) if e.graph.size(c) <= 2]
            for e in self.expansions
            if e.order == "lossless"
        }
        warm = any(mode.temperature is not None and mode.t1 is not None for mode in self.chip.network.modes)
        small |= {
            e: [c for c in _sorted(e.clusters) if e.graph.size(c) == 1]
            for e in self.expansions
            if warm and e.order == "full"
        }
        while True:
            grids = [self.grid, self.grid._replace(beyond=1)]
            if self.values.levels(grids[0]) == self.values.levels(grids[1]):
                return
            parts = [Part(c, e.term) for e, some in small.items() for c in some]
            step = self.values.longest_step(parts, self.values.levels(grids[1]), self.settings.tolerance)
            grids = [grid._replace(step=step) for grid in grids]
            errors: dict[Expansion, float] = {}
            for grid in grids:
                for order in {e.order for e in small}:
                    self.values.solve(
                        order, [Part(c, e.term) for e, some in small.items() if e.order == order for c in some], [grid]
                    )
            for e, some in small.items():
                narrow, wide = ({c: self.values.known[e.order, Part(c, e.term), grid] for c in some} for grid in grids)
                gaps = {c: wide[c] - narrow[c] for c in some}
                errors[e] = sum(abs(w).max() for w in e.graph.weights(gaps.__getitem__, some).values())
            self.truncation = refinement.SAFETY * self.worst(errors)
            if not free or self.truncation <= SHARE * self.settings.tolerance or self.grid.extra == _MOST_EXTRA:
                return
            self.grid = self.grid._replace(extra=self.grid.extra + 1)


def _sorted(clusters: set[Cluster]) -> list[Cluster]:
    """Every process must solve them in one order."""
    return sorted(clusters, key=sorted)
