"""All that the layers above ask of a model, beside its `levels`: its master equation, and its limits."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.polynomial import MAX_LEVEL
from jaxboson.errors import InputError
from jaxboson.model.mode import channels, hamiltonian, ladder_top, lowering, unresolved
from jaxboson.model.network import Coupling, Network, RotatingWave
from jaxboson.model.outline import MAX_JUMPS, function_envelope
from jaxboson.model.pulse import Pulse, as_signal, likeness
from jaxboson.model.sequences import starts
from jaxboson.model.signals import Outline, Signal
from jaxboson.model.system import Model, System, check_hermitian, has_units, operators, value_of
from jaxboson.model.terms import Channel, Sum, Terms, gather_terms
from jaxboson.numerics import Array, frozen, stack
from jaxboson.trees import Number, changed


def common_frame(model: Model) -> Number:
    """A frequency at which all modes may turn, to keep phases small for single precision. It must commute with H."""
    if isinstance(model, System) or any(part.counter_rotating for part in (*model.couplings, *model.pulses)):  # type: ignore[attr-defined]
        return 0.0
    return (
        0.0
        if any(mode.charge for mode in model.modes)
        else frozen(stack([mode.frequency for mode in model.modes]).mean(1))
    )


def model_terms(model: Model, levels: Mapping[str, int] | None, frame: Number) -> Terms:
    """With no levels, one jump stands for all the rungs of a ladder."""
    if isinstance(model, System):
        return _system_terms(model, frame)
    modes = {mode.name: mode for mode in model.modes}
    # A mode of one level stays empty, and on a chip those are nearly all.
    active = {name: mode for name, mode in modes.items() if levels is None or levels[name] > 1} or modes

    def charge(name: str) -> Sum:
        whole = lowering(modes[name])
        return {m: c for m, c in whole.items() if mono.gain(m) == -1} if isinstance(model, RotatingWave) else whole

    coupled = (_times(c.strength, _exchange(c, charge)) for c in model.couplings if active.keys() >= set(c.modes))
    idle = _total([*(hamiltonian(mode, frame) for mode in active.values()), *coupled])

    def operator(kind: str, name: str, counter_rotating: bool) -> Sum:
        if kind == "coupling":
            return next(_exchange(coupling, charge) for coupling in model.couplings if coupling.name == name)
        if kind == "detuning":
            return {(Factor(name, 1, 1),): 1.0}
        return _adjoint(charge(name)) | (charge(name) if counter_rotating else {})

    jumps = [channel for name, mode in active.items() for channel in channels(mode, levels and max(levels[name], 2))]
    return gather_terms(idle, [operator(*drive) for drive in _drives(model)], jumps, frame)


def _system_terms(system: System, frame: Number) -> Terms:
    constant, *pairs = system.hamiltonian
    idle = _total([constant.terms, *(_times(system[f], operator.terms) for operator, f in pairs if not callable(f))])
    # The whole is Hermitian, so it equals half of itself plus the adjoint of that.
    idle = _total([_times(0.5, idle), _times(0.5, _adjoint(idle))]) if pairs else idle
    drives, jumps = [operator.terms for operator, f in pairs if callable(f)], []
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
        start, half = np.zeros((1, 1)), np.full((1, 1), 0.5)
        driven = enumerate(functions_of(model))
        return tuple(Signal(k, function_envelope(f, duration, known.get(k)), start, half, None) for k, f in driven)
    drives, alike = {drive: k for k, drive in enumerate(_drives(model))}, defaultdict(list)
    for index, pulse in enumerate(timed(model)):
        alike[drives[pulse.kind, pulse.mode, pulse.counter_rotating], likeness(pulse, index)].append(pulse)
    modes = {mode.name: mode for mode in model.modes}

    def carriers(pulses: list[Pulse]) -> list[Number] | None:
        if pulses[0].kind != "drive":
            return None if pulses[0].carrier is None else [pulse.carrier for pulse in pulses]
        return [(modes[p.mode].frequency if p.carrier is None else p.carrier) - frame for p in pulses]

    return tuple(
        as_signal(pulses, drive, carriers(pulses), 0.5, known.get(k))
        for k, ((drive, _), pulses) in enumerate(alike.items())
    )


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
    modes = model.modes if isinstance(model, Network) else ()
    return tuple((mode.name, mode.charge, mode.levels or len(mode.charge)) for mode in modes if mode.charge)


def ladder_tops(model: Model) -> list[int]:
    """The most levels that each mode can have."""
    return [MAX_LEVEL] * len(model.modes) if isinstance(model, System) else list(map(ladder_top, model.modes))


def whole_ladders(model: Model) -> list[bool]:
    """For each mode, whether its levels are all that there is: two with no anharmonicity are a qubit."""
    if isinstance(model, Network):
        return [
            (mode.levels or len(mode.charge)) == len(mode.charge)
            if mode.charge
            else mode.levels == 2 and mode.anharmonicity is None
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
    if any(signal.envelope.outline and signal.envelope.outline.jumps >= MAX_JUMPS for signal in signals):
        found.append(f"a function of time has {MAX_JUMPS:,} jumps or more, too many to follow; give samples")
    if any(signal.envelope.outline and not signal.envelope.outline.resolved for signal in signals):
        found.append("a function of time changes too fast to be followed for so long; move to its carrier's frame")
    return found


def linear_defaults(model: Model) -> tuple[str, ...]:
    """The lossy modes whose dissipator is linear because their anharmonicity is 0."""
    modes = model.modes if isinstance(model, Network) else ()
    return tuple(
        m.name for m in modes if m.t1 is not None and not (m.dissipator or m.anharmonicity is None or m.resolved)
    )


def with_defaults(model: Model, linear: tuple[str, ...]) -> tuple[Model, Array]:
    """A traced anharmonicity cannot choose the dissipator, so a plan does. Also whether it chose rightly."""
    if isinstance(model, System):
        return model, np.True_
    modes, right = list(model.modes), np.True_
    for k, mode in enumerate(modes):
        if mode.t1 is not None and not mode.dissipator and mode.anharmonicity is not None:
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
    parts: list[Any] = [*model.modes, *model.couplings, *model.pulses]
    for part in parts:
        for key, value in vars(part).items():
            if isinstance(value, np.ndarray) and value.ndim > (key in ("samples", "energies")):
                raise InputError(f"{part.name or 'a pulse'}.{key} has too many axes; to vary it, use a Sweep")


def check_pieces(model: Model, edges: np.ndarray) -> None:
    """Looks into every piece of time between these [P, n] edges, however short, for what a function may break."""
    if isinstance(model, System) and functions_of(model):
        fractions = np.random.default_rng(0).uniform(0.01, 0.99, max(1024 // edges.shape[1], 2))
        lengths = np.diff(edges)
        lasts = lengths > 1e-12 * edges[:, -1:]  # a sliver lies between two jumps of one time
        times = (edges[:, :-1, None] + lengths[..., None] * fractions) * lasts[..., None]
        check_hermitian(model, times.reshape(len(edges), -1))


def _drives(network: Network) -> list[tuple[str, str, bool]]:
    return sorted({(pulse.kind, pulse.mode, pulse.counter_rotating) for pulse in network.pulses})


def _exchange(coupling: Coupling, charge: Callable[[str], Sum]) -> Sum:
    one, other = map(charge, sorted(coupling.modes))
    left = _adjoint(one) | (one if coupling.counter_rotating else {})
    half = {u + v: c * d for u, c in left.items() for v, d in other.items()}
    return half | _adjoint(half)


def _adjoint(operator: Sum) -> Sum:
    return {mono.adjoint(monomial): coefficient.conjugate() for monomial, coefficient in operator.items()}


def _times(number: Number, operator: Sum) -> Sum:
    return {monomial: number * coefficient for monomial, coefficient in operator.items()}


def _total(parts: Iterable[Sum]) -> Sum:
    total: Sum = {}
    for monomial, coefficient in (term for part in parts for term in part.items()):
        total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
    return total
