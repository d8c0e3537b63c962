"""What a user has given that can have no effect, most likely since something else is missing."""

from jaxboson.model.network import Network
from jaxboson.model.noise import is_static
from jaxboson.model.system import Model


def unused(model: Model) -> list[str]:
    if not isinstance(model, Network):
        return []
    found = []
    for mode in model.modes:
        if mode.t1 is None and mode.temperature is not None:
            remedy = "give it one, or start it in a Thermal state"
            found.append(f"{mode.name}.temperature has no effect, since the mode has no t1; {remedy}")
    for noise in model.noise:
        if is_static(noise) and noise.band is not None:
            found.append(f"{noise.label}: band has no effect on static noise; give pink, or leave band out")

    served = {(line.mode, line.kind) for line in model.lines}
    for line in model.lines:
        kinds = {pulse.kind for pulse in model.pulses if pulse.mode == line.mode}
        if kinds and not any((line.mode, kind) in served for kind in kinds):
            others = " and ".join(sorted(kinds))
            found.append(
                f"{line.label} carries {line.kind} pulses, and those on {line.mode} are {others}; set its kind"
            )
    return found
