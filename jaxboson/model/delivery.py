"""Pulses through their lines: the network as its modes feel it."""

from typing import TypeVar

from jaxboson.model.equation import timed
from jaxboson.model.network import Network
from jaxboson.model.pulses.pulse import Delivered
from jaxboson.model.system import Model
from jaxboson.trees import changed, recast

M = TypeVar("M", bound=Model)


def through_lines(model: M) -> M:
    """With no lines left. Each pulse carries its line's settling, and has a copy on each mode that it leaks to."""
    if not isinstance(model, Network) or not model.lines:
        return model
    lines = {(line.kind, line.mode): line for line in model.lines}
    modes = {mode.name: mode for mode in model.modes}
    pulses = []
    leaked = []
    for pulse in timed(model):
        if line := lines.get((pulse.kind, pulse.mode)):
            pulse = recast(Delivered, pulse, settling=line.settling, gain=1.0)
            carrier = modes[pulse.mode].frequency if pulse.kind == "drive" and pulse.carrier is None else pulse.carrier
            leaks = (line.crosstalk or {}).items()
            leaked += [changed(pulse, mode=mode, name=None, carrier=carrier, gain=gain) for mode, gain in leaks]
        pulses.append(pulse)
    return changed(model, pulses=(*pulses, *leaked), lines=())
