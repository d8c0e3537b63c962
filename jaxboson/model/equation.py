"""All that the layers above ask of a model, beside its `levels`: its master equation, and its limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxboson.algebra.polynomial import MAX_LEVEL
from jaxboson.errors import InputError
from jaxboson.model.drives import Operators, drives_of, network_signals
from jaxboson.model.envelopes.outline import MAX_JUMPS, function_envelope
from jaxboson.model.envelopes.signals import Envelope, Outline, Signal, envelope_at
from jaxboson.model.modes import circuit
from jaxboson.model.modes.mode import Tuned, channels, hamiltonian, has_own_ladder, ladder_top, unresolved
from jaxboson.model.network import PARTS, Network
from jaxboson.model.points import LISTS
from jaxboson.model.pulses import line
from jaxboson.model.pulses.line import Line
from jaxboson.model.pulses.pulse import Pulse
from jaxboson.model.pulses.sequences import starts
from jaxboson.model.system import Model, System, check_hermitian, has_units, operators, value_of
from jaxboson.model.terms import Channel, Terms, adjoint, gather_terms, times, total
from jaxboson.numerics import Array, frozen, stack
from jaxboson.trees import Number, changed

_FIVE_LEVELS = 3.5
"""Five levels of a transmon span at least so many times its frequency."""


def common_frame(model: Model) -> Number:
    """A frequency at which all modes may turn, to keep phases small for single precision. It must commute with H."""
    if isinstance(model, System) or any(part.counter_rotating for part in (*model.couplings, *model.pulses)):  # type: ignore[attr-defined]
        return 0.0
    if any(map(has_own_ladder, model.modes)):
        return 0.0
    return frozen(stack([mode.frequency for mode in model.modes]).mean(1))


def model_terms(model: Model, levels: Mapping[str, int] | None, frame: Number) -> Terms:
    """With no levels, one jump stands for all the rungs of a ladder, and a few powers of a for a circuit's charge."""
    if isinstance(model, System):
        return _system_terms(model, frame)
    # A mode of one level stays empty, and on a chip those are nearly all.
    active = [mode for mode in model.modes if levels is None or levels[mode.name] > 1] or model.modes
    operators = Operators(model, levels)
    names = {mode.name for mode in active}
    coupled = (times(c.strength, operators.coupling(c)) for c in model.couplings if names >= set(c.modes))
    idle = total([*(hamiltonian(mode, frame, operators.levels(mode.name)) for mode in active), *coupled])
    jumps = [channel for mode in active for channel in channels(mode, operators.levels(mode.name))]
    return gather_terms(idle, [operators.drive(drive) for drive in drives_of(model)], jumps, frame)


def _system_terms(system: System, frame: Number) -> Terms:
    constant, *pairs = system.hamiltonian
    idle = total([constant.terms, *(times(system[f], operator.terms) for operator, f in pairs if not callable(f))])
    # The whole is Hermitian, so it equals half of itself plus the adjoint of that.
    idle = total([times(0.5, idle), times(0.5, adjoint(idle))]) if pairs else idle
    drives = [operator.terms for operator, f in pairs if callable(f)]
    jumps = []
    for k, (rate, operator) in enumerate(system.jumps):
        varying = callable(rate)
        jumps.append(
            Channel(
                f"jump{k}", 1.0 if varying else value_of(system, rate), operator.terms, len(drives) if varying else None
            )
        )
        drives += [{}] * varying
    return gather_terms(idle, drives, jumps, frame)


def model_signals(
    model: Model, duration: Array, frame: Number, outlines: Sequence[Outline | None] = ()
) -> tuple[Signal, ...]:
    """What multiplies the drives of `model_terms`. `duration` is [P, 1], and a plan gives the outlines."""
    known = dict(enumerate(outlines))
    if isinstance(model, System):
        start = np.zeros((1, 1))
        half = np.full((1, 1), 0.5)
        driven = enumerate(functions_of(model))
        return tuple(Signal(k, function_envelope(f, duration, known.get(k)), start, half, None) for k, f in driven)
    return network_signals(model, timed(model), duration, frame, known)


def timed(network: Network) -> list[Pulse]:
    """The pulses, each with its own start."""
    pairs = zip(network.pulses, starts(network.pulses), strict=True)
    return [changed(pulse, start=start, after=None, delay=None) if pulse.after else pulse for pulse, start in pairs]


def carrier_of(network: Network, pulse: Pulse) -> Number:
    """Of a drive, once any name has been turned into a frequency."""
    return network[pulse.mode].frequency if pulse.carrier is None else pulse.carrier


def functions_of(model: Model) -> list[Partial]:
    """The user's own functions of time."""
    if isinstance(model, System):
        variables = [*(f for _, f in model.hamiltonian[1:]), *(rate for rate, _ in model.jumps)]
        return [value_of(model, f) for f in variables if callable(f)]
    return [pulse.shape for pulse in model.pulses if isinstance(pulse.shape, Partial)]


def pulse_ends(model: Model) -> list[Number]:
    pulses = timed(model) if isinstance(model, Network) else []
    for pulse in (pulse for pulse in pulses if pulse.duration is None):
        raise InputError(f"{pulse.label}: duration is missing; only [steady] needs none")
    return [pulse.start + pulse.duration for pulse in pulses]


def own_ladders(model: Model) -> tuple[tuple[Any, ...], ...]:
    """For each mode whose `a` is not the oscillator's, the arguments of `ladder.lowering`."""
    modes = (mode for mode in getattr(model, "modes", ()) if isinstance(model, Network) and has_own_ladder(mode))
    return tuple((m.name, m.charge or circuit.charge_matrix(m), m.levels or ladder_top(m)) for m in modes)


def ladder_tops(model: Model) -> list[int]:
    """The most levels that each mode can have."""
    return [MAX_LEVEL] * len(model.modes) if isinstance(model, System) else list(map(ladder_top, model.modes))


def whole_ladders(model: Model) -> list[bool]:
    """For each mode, whether its levels are all that there is: two with no anharmonicity are a qubit."""
    if isinstance(model, Network):
        return [
            (mode.levels or len(mode.charge)) == len(mode.charge)
            if mode.charge
            else mode.levels == 2 and mode.ej is None and mode.anharmonicity is None
            for mode in model.modes
        ]
    higher = {
        f.mode for operator in operators(model) for monomial in operator.terms for f in monomial if max(f.k, f.l) > 1
    }
    return [(levels == 2 and name not in higher) or not has_units(model) for name, levels in model.modes]


def doubts(model: Model, levels: Mapping[str, int], signals: Sequence[Signal]) -> list[str]:
    """Warnings of what the error estimates cannot see."""
    found = (
        []
        if isinstance(model, System)
        else [text for mode in model.modes for text in unresolved(mode, levels[mode.name])]
    )
    for mode in (mode for mode in model.modes if isinstance(mode, Tuned) and not mode.swing.converged):
        found.append(f"the flux on {mode.name} swings too far for its levels to meet the tolerance; loosen tolerance")
    for name in _reach_past_the_charge(model) if isinstance(model, Network) else ():
        found.append(
            f"a carrier or a neighbour of {name} is fast enough to span five of its levels, and a circuit's charge "
            "leaves such elements out; give its ng, which may be 0, to keep them all"
        )
    if any(signal.envelope.outline and signal.envelope.outline.jumps >= MAX_JUMPS for signal in signals):
        found.append(f"a function of time has {MAX_JUMPS:,} jumps or more, too many to follow; give samples")
    if isinstance(model, Network) and _flux_jumps(model, signals):
        found.append(
            "a flux pulse's function jumps, or does not start and end at 0, and the circuit's levels are followed as "
            "if it were smooth; give it a rise, or use the shape samples"
        )
    if any(signal.envelope.outline and not signal.envelope.outline.resolved for signal in signals):
        found.append("a function of time changes too fast to be followed for so long; move to its carrier's frame")
    return found


def _reach_past_the_charge(network: Network) -> list[str]:
    """The circuits whose charge elements from 0 to 5 might be resonant. Off resonance they do next to nothing."""
    modes = {mode.name: mode for mode in network.modes}
    circuits = {mode.name for mode in network.modes if circuit.is_tabulated(mode) and (mode.levels or 6) > 5}
    drives = (p for p in network.pulses if p.kind == "drive" and p.mode in circuits and not isinstance(p.carrier, str))
    acting = [(pulse.mode, carrier_of(network, pulse)) for pulse in drives]
    for one, other in (pair for c in network.couplings for pair in (c.modes, c.modes[::-1]) if pair[0] in circuits):
        acting.append((one, modes[other].frequency))
    return sorted({name for name, f in acting if np.any(np.abs(f) > _FIVE_LEVELS * modes[name].frequency)})


def _flux_jumps(network: Any, signals: Sequence[Signal]) -> bool:
    def jumps(envelope: Envelope) -> bool:
        ends = np.array([[0, -1]])
        values = envelope_at(
            envelope, envelope.edges[:, 0, ends[0], None], ends[..., None] % (envelope.edges.shape[2] - 1)
        )
        return bool(envelope.outline and (envelope.outline.jumps or abs(values).max() > 1e-2 * envelope.peak.max()))

    followed = [drive.kind == "flux" and network[drive.target].el is None for drive in drives_of(network)]
    return any(jumps(signal.envelope) for signal in signals if followed[signal.drive])


def linear_defaults(model: Model) -> tuple[str, ...]:
    """The lossy modes whose dissipator is linear because their anharmonicity is 0."""
    modes = model.modes if isinstance(model, Network) else ()
    return tuple(
        m.name for m in modes if m.t1 is not None and not (m.dissipator or m.resolved or m.anharmonicity is None)
    )


def with_defaults(model: Model, linear: tuple[str, ...]) -> tuple[Model, Array]:
    """A traced anharmonicity cannot choose the dissipator, so a plan does. Also whether it chose rightly."""
    if isinstance(model, System):
        return model, np.True_
    modes = list(model.modes)
    right = np.True_
    for k, mode in enumerate(modes):
        if mode.t1 is not None and not mode.dissipator and vars(mode)["anharmonicity"] is not None:
            right = right & ((stack([mode.anharmonicity]) == 0) == (mode.name in linear)).all()
            modes[k] = changed(mode, dissipator="linear" if mode.name in linear else "resolved")
    return changed(model, modes=tuple(modes)), right


def check_numbers(model: Model, duration: Number) -> None:
    """Refuses what only a run's own numbers show."""
    if isinstance(model, System):
        check_hermitian(model, float(np.max(duration or 0)) * np.random.default_rng(0).random((1, 1024)))
        for name in (name for name, value in (model.numbers or {}).items() if np.ndim(value)):
            raise InputError(f"{name} has too many axes; to vary it, use a Sweep")
        return
    for part in (part for key in PARTS for part in getattr(model, key)):
        for key, value in (line.numbers(part) if isinstance(part, Line) else vars(part)).items():
            if isinstance(value, np.ndarray) and value.ndim > (key in LISTS):
                raise InputError(f"{part.name or 'a pulse'}.{key} has too many axes; to vary it, use a Sweep")


def check_pieces(model: Model, edges: np.ndarray) -> None:
    """Looks into every piece of time between these [P, n] edges, however short, for what a function may break."""
    if isinstance(model, System) and functions_of(model):
        fractions = np.random.default_rng(0).uniform(0.01, 0.99, max(1024 // edges.shape[1], 2))
        lengths = np.diff(edges)
        lasts = lengths > 1e-12 * edges[:, -1:]  # a sliver lies between two jumps of one time
        times = (edges[:, :-1, None] + lengths[..., None] * fractions) * lasts[..., None]
        check_hermitian(model, times.reshape(len(edges), -1))
