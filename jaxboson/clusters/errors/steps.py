"""The error of the time steps. They are halved in the shells where that gains most for its cost."""

from collections import defaultdict

from jaxboson.clusters.errors.costs import Costs
from jaxboson.clusters.sums import Sum
from jaxboson.planning.loop import ErrorSource

_SHARE = 0.25
_MOST_HALVINGS = 6


class Halvings(ErrorSource):
    def __init__(self, found: Sum, cost: Costs) -> None:
        self.sum = found
        self.cost = cost

    def error(self) -> float:
        return self.sum.step_error()

    def allowed(self) -> float:
        return _SHARE * self.sum.allowed()

    def tighten(self) -> bool:
        found = self.sum
        errors = defaultdict[tuple[str, int], float](float)
        costs = defaultdict[tuple[str, int], float](float)
        for expansion, gaps in found.gaps.items():
            for cluster, gap in gaps.items():
                shell = expansion.order, len(cluster)
                errors[shell] += gap
                costs[shell] += self.cost(expansion, cluster) * 2 ** found.halvings[shell]

        excess = (1 - self.allowed() / self.error()) * sum(errors.values())
        shells = [shell for shell in errors if found.halvings[shell] < _MOST_HALVINGS]
        if not sum(errors[shell] for shell in shells) >= excess / 2:
            return False
        for shell in sorted(shells, key=lambda shell: -errors[shell] / costs[shell]):
            found.halvings[shell] += 1
            excess -= errors[shell]
            if excess <= 0:
                break
        found.solve()
        return True
