"""The static choices that one compiled solve is made for."""

from typing import NamedTuple

from jaxboson.solver.devices import Share

TREATMENTS = ("none", "diagonal", "first-order", "sampled", "full")


class Route(NamedTuple):
    treatment: str
    low_rank: bool = False
    """For first-order: from forward and backward vectors, not from a matrix."""
    survey: bool = False
    """For none: also note where the vectors spend their time."""
    conditional: bool = False
    """For none: keep the norm at 1, to follow the history with no jump however unlikely it is."""
    inner: Share = Share()
    """How one point's vectors, samples or matrices are split."""
    outer: Share = Share()
    """How a batch's points are split."""
    width: int = 0
    report: bool = False


SURVEY = Route("none", survey=True)
CONDITIONAL = Route("none", conditional=True)
LOW_RANK = Route("first-order", low_rank=True)
FULL = Route("full")
