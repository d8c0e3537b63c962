"""The methods for waits. The planner takes the one that saves the most operations."""

import numpy as np
from jaxtyping import Float

from jaxboson.solver.steps.waits.dense import Dense
from jaxboson.solver.steps.waits.exponential import Exponential, Waits
from jaxboson.solver.steps.waits.faber import Faber
from jaxboson.solver.steps.waits.krylov import Krylov


def costs(waits: Waits, accuracy: float) -> dict[Exponential, Float[np.ndarray, " pieces"]]:
    """Each method with its operations, for a state that is to be this accurate in norm."""
    on_the_device = Dense(driven=False), Dense(driven=True), Faber(accuracy)
    found = {method: method.operations(waits) for method in on_the_device}
    krylov = Krylov(accuracy, otherwise=min(found, key=lambda method: found[method][waits.constant].sum()))
    return found | {krylov: krylov.operations(waits)}
