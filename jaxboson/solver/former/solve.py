"""The pure solve: a lowered problem, a route and a grid give the outputs."""

from typing import NamedTuple

import numpy as np

from jaxboson.model.terms import Terms
from jaxboson.solver.basis import Basis
from jaxboson.solver.former.engine import Engine
from jaxboson.solver.former.equation import Equation, bind
from jaxboson.solver.former.outcome import Outcome, Route
from jaxboson.solver.former.probe import Outputs, Probe
from jaxboson.solver.former.residuals import diagonal, first_order, full, none, sampled, steady
from jaxboson.solver.former.timeline import Timeline

_RESIDUALS = {"none": none, "diagonal": diagonal, "first-order": first_order, "sampled": sampled, "full": full}


class Lowered(NamedTuple):
    """A problem as arrays, on one basis."""

    basis: Basis
    terms: Terms
    timeline: Timeline
    probe: Probe

    def equation(self, counts: np.ndarray, engine: Engine) -> Equation:
        return bind(self.terms, self.timeline, self.basis, counts, engine)

    def facing(self, route: Route) -> Probe:
        return self.probe.facing(route.treatment, route.low_rank)


def solve(lowered: Lowered, route: Route, counts: np.ndarray, engine: Engine) -> tuple[Outputs, Outcome]:
    """The task's outputs, and what the planner needs to judge them."""
    probe = lowered.facing(route)
    outcome = (steady if probe.steady else _RESIDUALS[route.treatment]).evolve(
        lowered.equation(counts, engine), probe, route
    )
    return probe.finish(outcome.reading), outcome
