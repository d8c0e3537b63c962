"""One sum over clusters: its weights, and what the clusters just beyond it are likely to weigh."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxboson.clusters.graph import Cluster, Graph

_SAFETY = 2.0
_LEAST_FALL, _UNSEEN_FALL = 0.02, 0.3
"""The ratio of a weight to those just inside it is taken as at least the first, and until measured as the second."""


class Expansion:
    """The clusters of one graph in one order. They include every cluster inside any of them."""

    def __init__(self, graph: Graph, order: str, term: int, mixing: np.ndarray) -> None:
        self.graph, self.order, self.term, self.mixing = graph, order, term, mixing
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

    def take(self, cluster: Cluster) -> set[Cluster]:
        """Returns those that are new."""
        new = ({cluster} | self.graph.inside(cluster)) - self.clusters
        self.clusters |= new
        return new

    def multiples(self, clusters: Iterable[Cluster]) -> dict[Cluster, int]:
        """The sum of the weights is Σ multiple·Q(c)."""
        found = dict.fromkeys(clusters, 1)
        for cluster in sorted(found, key=len, reverse=True):
            for inner in self.graph.inside(cluster):
                found[inner] -= found[cluster]
        return found

    def frontier(self, sizes: dict[Cluster, float], guide: dict[Cluster, float]) -> dict[Cluster, float]:
        """A likely |W| for each cluster with one more site than some cluster here, given the |W| of those.

        Shells do not fall evenly, since next-nearest neighbours may collide, so the two shells inside it count.
        A `guide` has weights that are known to fall alike.
        """
        beneath = {c: max((sizes[inner] for inner in self.graph.smaller(c)), default=0.0) for c in sizes}
        grown = {c for c in sizes if self.graph.size(c) > self.shells}
        below = sum(beneath[c] for c in grown)
        above = sum(min(sizes[c], beneath[c]) for c in grown)  # a lone collision says nothing of the others
        fall = max(_SAFETY * above / below, _LEAST_FALL) if below else _UNSEEN_FALL
        likely: dict[Cluster, float] = defaultdict(float)
        for cluster, size in sizes.items():
            own = min(size / beneath[cluster], 1.0) if cluster in grown and beneath[cluster] else 0.0
            for larger in self.graph.larger(cluster) - self.clusters:
                link = self.mixing[np.ix_(list(cluster), list(larger - cluster))].max()
                ratio = max(fall, own, link)
                if larger in guide and guide[cluster]:
                    ratio = min(ratio, max(_SAFETY**2 * guide[larger] / guide[cluster], _LEAST_FALL))
                likely[larger] = max(
                    likely[larger], ratio * max(size, min(fall, _UNSEEN_FALL) * ratio * beneath[cluster])
                )
        return likely
