"""What the planner's choices will be used for."""

from typing import NamedTuple

from jaxboson.solver.device.layout import COMPILING


class Purpose(NamedTuple):
    reused: bool
    """Whether they must serve many solves, with other numbers and with derivatives. They are then made lean."""
    guarded: bool
    """Whether nobody checks those solves, so that the plan must itself notice when it no longer holds."""
    whole_states: int
    """A model of so few states is taken whole. Other numbers may need other states."""
    most_shots: int
    """Of a mean over noise."""
    roughness: float = 0.0
    """The share of what weak loss or noise does by which it may be wrong, whatever the tolerance."""
    exact_worth: float = 0.0
    """The operations that are paid for a treatment that has the exact derivative by a rate."""
    flux_headroom: float = 1.0
    """The least factor by which the range of a circuit's flux may grow."""


RUN = Purpose(reused=False, guarded=False, whole_states=32, most_shots=2**18)
PLAN = Purpose(reused=True, guarded=True, whole_states=6000, most_shots=2**13, exact_worth=COMPILING)
TUNING = Purpose(
    reused=True,
    guarded=False,
    whole_states=300,
    most_shots=2**9,
    roughness=0.05,
    exact_worth=COMPILING / 20,
    flux_headroom=2.0,
)
"""A tuner plans again as it goes, and a run checks its result."""
