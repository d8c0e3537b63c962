"""Every treatment that the planner may take. It knows them only by their interface."""

from jaxboson.solver.loss.diagonal import Diagonal
from jaxboson.solver.loss.first_order import FirstOrder, FirstOrderMatrices
from jaxboson.solver.loss.full import Full
from jaxboson.solver.loss.low_rank import LowRank
from jaxboson.solver.loss.no_jump import NoJump
from jaxboson.solver.loss.trajectories import Trajectories
from jaxboson.solver.loss.treatment import Treatment

TREATMENTS: tuple[Treatment, ...] = (
    NoJump(),
    Diagonal(),
    FirstOrder(),
    FirstOrderMatrices(),
    Trajectories(),
    LowRank(),
    Full(),
)
"""From the roughest to the exact one. Two may share a name, and the cheaper is then taken."""
DESCRIPTIONS = {treatment.name: treatment.description for treatment in TREATMENTS}
NAMES = tuple(DESCRIPTIONS)
