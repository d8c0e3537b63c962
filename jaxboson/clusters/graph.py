"""Sites, the links between them, and connected sets of sites."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from jaxboson.errors import InputError
from jaxboson.model.network import Network

Cluster: TypeAlias = frozenset[int]
"""Of modes, by their places in the network."""
_MOST_TRIPLES, _TRIPLES_PER_MODE = 2000, 30


def neighbours(network: Network) -> list[set[int]]:
    """Refuses a graph whose clusters could not even be listed."""
    place, linked = {mode.name: k for k, mode in enumerate(network.modes)}, defaultdict(set)
    for one, other in ([place[name] for name in coupling.modes] for coupling in network.couplings):
        linked[one].add(other)
        linked[other].add(one)
    triples = sum(math.comb(len(others), 2) for others in linked.values())
    if triples > max(_MOST_TRIPLES, _TRIPLES_PER_MODE * len(place)):
        busiest = max(linked, key=lambda k: len(linked[k]))
        raise InputError(
            f"the couplings are too dense for linked clusters: {network.modes[busiest].name} has "
            f"{len(linked[busiest])} neighbours, and there are about {triples:,} clusters of three. "
            "Leave out the weakest couplings"
        )
    return [linked[k] for k in range(len(place))]


class Graph:
    """The modes of a site always stay together. With a `root`, only clusters that hold it count."""

    def __init__(self, linked: list[set[int]], sites: Iterable[Cluster], root: Cluster | None = None) -> None:
        self.linked, self.root, self.sites = linked, root, list(sites)
        self.site_of = {mode: site for site in self.sites for mode in site}
        self._inside: dict[Cluster, set[Cluster]] = {}

    def site(self, mode: int) -> Cluster:
        return self.site_of.get(mode) or frozenset([mode])

    def size(self, cluster: Cluster) -> int:
        return len({self.site(mode) for mode in cluster})

    def larger(self, cluster: Cluster) -> set[Cluster]:
        """The clusters with one more site."""
        return {cluster | self.site(other) for mode in cluster for other in self.linked[mode] - cluster}

    def smaller(self, cluster: Cluster) -> list[Cluster]:
        """The clusters with one site fewer."""
        rests = (cluster - site for site in {self.site(mode) for mode in cluster} if site != self.root)
        return [rest for rest in rests if rest and self._reached(min(rest), rest) == rest]

    def inside(self, cluster: Cluster) -> set[Cluster]:
        """All clusters that it strictly contains."""
        if cluster not in self._inside:
            self._inside[cluster] = {inner for rest in self.smaller(cluster) for inner in (rest, *self.inside(rest))}
        return self._inside[cluster]

    def weights(self, value: Callable[[Cluster], Any], clusters: Iterable[Cluster]) -> dict[Cluster, Any]:
        """W(c) = Q(c) − Σ W(c′) over the clusters inside c."""
        found: dict[Cluster, Any] = {}
        for cluster in sorted(clusters, key=lambda c: (len(c), sorted(c))):
            found[cluster] = value(cluster) - sum(found[inner] for inner in sorted(self.inside(cluster), key=sorted))
        return found

    def path(self, start: Cluster, mode: int) -> Cluster:
        """The least that joins this mode to these."""
        came, queue = dict.fromkeys(start, -1), sorted(start)
        for here in queue:
            for other in sorted((self.linked[here] | self.site(here)) - came.keys()):
                came[other] = here
                queue.append(other)
            if mode in came:
                break
        found = set(start)
        while mode not in start:
            found, mode = found | self.site(mode), came[mode]
        return frozenset(found)

    def _reached(self, first: int, within: Cluster) -> set[int]:
        seen, queue = {first}, [first]
        for mode in queue:
            new = ((self.linked[mode] | self.site(mode)) & within) - seen
            seen |= new
            queue += new
        return seen
