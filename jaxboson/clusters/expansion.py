"""One sum over clusters: its weights, and what the clusters just beyond it are likely to weigh."""

import math
from collections import defaultdict
from collections.abc import Iterable

from jaxboson.clusters.graph import Cluster, Graph

_SAFETY = 2.0
_LEAST_FALL, _UNSEEN_FALL = 0.005, 0.3
"""The ratio of a weight to those just inside it is taken as at least the first, and until measured as the second."""

Sizes = dict[Cluster, float]


class Expansion:
    """The clusters of one graph in one order. They include every cluster inside any of them."""

    def __init__(self, graph: Graph, order: str, term: int) -> None:
        self.graph, self.order, self.term = graph, order, term
        self.clusters: set[Cluster] = set()
        self.shells = 1
        """Up to this many sites every cluster was taken, so their weights say nothing of how the rest fall."""

    def seed(self, sites: int, modes: int, most: int) -> None:
        """Takes all clusters of so many sites or modes, but of no more than `most` modes."""
        shell = {self.graph.root} if self.graph.root else set(self.graph.sites)
        self.shells = max(sites, modes)
        while shell:
            self.clusters |= shell
            larger = {big for cluster in shell for big in self.graph.larger(cluster)}
            shell = {c for c in larger if len(c) <= most and (len(c) <= modes or self.graph.size(c) <= sites)}

    @property
    def grown(self) -> set[Cluster]:
        return {cluster for cluster in self.clusters if self.graph.size(cluster) > self.shells}

    def take(self, cluster: Cluster) -> set[Cluster]:
        """Returns those that are new."""
        new = ({cluster} | self.graph.inside(cluster)) - self.clusters
        self.clusters |= new
        return new

    def multiples(self, clusters: Iterable[Cluster]) -> dict[Cluster, int]:
        """The sum of these clusters' weights is Σ multiple·Q(c)."""
        found = dict.fromkeys(clusters, 1)
        found = {inner: 0 for cluster in found for inner in self.graph.inside(cluster)} | found
        for cluster in sorted(found, key=len, reverse=True):
            for inner in self.graph.inside(cluster):
                found[inner] -= found[cluster]
        return found

    def frontier(
        self, sizes: Sizes, mixing: dict[tuple[int, int], float], guide: Sizes, floor: Sizes
    ) -> dict[Cluster, float]:
        """A likely |W| for each cluster with one more site than some cluster here, given the |W| of those.

        Shells do not fall evenly, since next-nearest neighbours may collide, so the two shells inside it count, or the
        one and a `floor` where that is known. `mixing` says how far each link mixes its modes, and a `guide` has
        weights that are known to fall alike.
        """
        beneath = {c: max((sizes[inner] for inner in self.graph.smaller(c)), default=0.0) for c in sizes}
        grown = self.grown
        below = math.fsum(beneath[c] for c in grown)
        above = math.fsum(min(sizes[c], beneath[c]) for c in grown)  # a lone collision says nothing of the others
        fall = max(_SAFETY * above / below, _LEAST_FALL) if below else _UNSEEN_FALL
        likely: dict[Cluster, float] = defaultdict(float)
        for cluster, size in sizes.items():
            own = min(size / beneath[cluster], 1.0) if cluster in grown and beneath[cluster] else 0.0
            for larger in self.graph.larger(cluster) - self.clusters:
                link = max(mixing.get((one, other), 0.0) for one in cluster for other in larger - cluster)
                ratio = max(fall, own, link if self.graph.root else link**2)  # a fidelity follows a square
                if larger in guide and guide[cluster]:
                    ratio = min(ratio, max(_SAFETY**2 * guide[larger] / guide[cluster], _LEAST_FALL))
                least = floor.get(larger, min(fall, _UNSEEN_FALL) * ratio**2 * beneath[cluster])
                likely[larger] = max(likely[larger], ratio * size, least)
        return likely
