"""The methods for waits. The planner takes the one that saves the most operations."""

from jaxboson.solver.steps.waits.dense import Dense
from jaxboson.solver.steps.waits.exponential import Exponential
from jaxboson.solver.steps.waits.faber import Faber


def methods(accuracy: float) -> list[Exponential]:
    """For a state that is to be this accurate, in norm."""
    return [Dense(driven=False), Dense(driven=True), Faber(accuracy)]
