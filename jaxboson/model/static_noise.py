"""A shot of static noise as a change of the network's own numbers, for a task that has no time to play it in."""

from collections import defaultdict

from jaxboson.model.equation import carrier_of
from jaxboson.model.modes import circuit
from jaxboson.model.modes.mode import Detuned, Mode
from jaxboson.model.network import Network
from jaxboson.model.pulses.pulse import NOISE
from jaxboson.model.system import Model
from jaxboson.trees import Number, changed, recast


def with_shots_in_modes(network: Model) -> Model:
    """Without the pulses that are shots of noise. Carriers stay where they were."""
    if not isinstance(network, Network):
        return network
    shots = [pulse for pulse in network.pulses if pulse.shape == NOISE]
    if not shots:
        return network
    shifts: dict[tuple[str, str], Number] = defaultdict(float)
    for pulse in shots:
        shifts[pulse.kind, pulse.mode] = shifts[pulse.kind, pulse.mode] + pulse.samples[:, 0]

    modes = []
    gains: dict[str, Number] = defaultdict(lambda: 1.0)
    for idle in network.modes:
        mode: Mode = recast(Detuned, idle, detuning=shifts.get(("detuning", idle.name), 0.0))
        if ("flux", idle.name) in shifts:
            mode = changed(mode, flux=(0.0 if idle.flux is None else idle.flux) + shifts["flux", idle.name])
            # Strengths and amplitudes are those at the idle flux, and follow the charge from there.
            gains[idle.name] = circuit.charge_unit(mode) / circuit.charge_unit(idle)
        modes.append(mode)

    couplings = (changed(c, strength=c.strength * gains[c.modes[0]] * gains[c.modes[1]]) for c in network.couplings)
    drives = (pulse for pulse in network.pulses if pulse.shape != NOISE)
    pulses = (changed(p, amplitude=p.amplitude * gains[p.mode], carrier=carrier_of(network, p)) for p in drives)
    return changed(network, modes=tuple(modes), couplings=tuple(couplings), pulses=tuple(pulses))
