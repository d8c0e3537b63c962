"""The methods for waits. The planner takes the one that saves the most operations."""

import numpy as np
from jaxtyping import Float

from jaxboson.solver.steps.costs import EVOLUTION_OPERATIONS
from jaxboson.solver.steps.waits.dense import Dense
from jaxboson.solver.steps.waits.exponential import Exponential, Waits
from jaxboson.solver.steps.waits.faber import Faber
from jaxboson.solver.steps.waits.krylov import Krylov

_WEIGHING = 5 * EVOLUTION_OPERATIONS
"""What it costs to weigh and set up another method. None can gain on one that costs no more."""


def costs(waits: Waits, accuracy: float) -> dict[Exponential, Float[np.ndarray, " pieces"]]:
    """Each method with its operations, for a state that is to be this accurate in norm."""
    found: dict[Exponential, np.ndarray] = {}

    def total(method: Exponential) -> float:
        return found[method][waits.constant].sum()

    for method in (Dense(driven=False), Dense(driven=True), Faber(accuracy)):
        found[method] = method.operations(waits)
        if total(method) <= _WEIGHING:
            return found
    cheapest = min(found, key=total)
    if total(cheapest) == np.inf:
        return found
    krylov = Krylov(accuracy, otherwise=cheapest)
    return found | {krylov: krylov.operations(waits)}
