"""All that the layers above ask of a model, beside its `levels`: its master equation, and its limits."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxboson.algebra import monomial as mono
from jaxboson.algebra.monomial import Factor
from jaxboson.algebra.polynomial import MAX_LEVEL
from jaxboson.errors import InputError
from jaxboson.model.mode import channels, hamiltonian, is_even, ladder_top, unresolved
from jaxboson.model.network import Coupling, Network
from jaxboson.model.pulse import Pulse, as_signal, likeness
from jaxboson.model.signals import Outline, Signal
from jaxboson.model.survey import MAX_JUMPS, survey
from jaxboson.model.system import Model, System, check_hermitian
from jaxboson.model.terms import Channel, Sum, Terms, gather_terms
from jaxboson.numerics import Array, frozen, stack
from jaxboson.trees import Number, assign


def common_frame(model: Model) -> Number:
    """A frequency at which all modes may turn, to keep phases small for single precision. It must commute with H."""
    if isinstance(model, System) or any(coupling.counter_rotating for coupling in model.couplings):
        return 0.0
    return frozen(stack([mode.frequency for mode in model.modes]).mean(1))


def model_terms(model: Model, levels: Mapping[str, int], frame: Number) -> Terms:
    if isinstance(model, System):
        constant, *driven = model.hamiltonian
        jumps = [Channel(f"jump{k}", rate, operator.terms) for k, (rate, operator) in enumerate(model.jumps)]
        # The whole is Hermitian, so it equals half of itself plus the adjoint of that.
        idle = (constant + constant.dag()) / 2 if driven else constant
        return gather_terms(idle.terms, [operator.terms for operator, _ in driven], jumps, frame)
    idle = _total([*(hamiltonian(mode, frame) for mode in model.modes), *map(_exchange, model.couplings)])
    drives: list[Sum] = [{(Factor(mode, 1, int(kind == "detuning")),): 1.0} for kind, mode in _drives(model)]
    return gather_terms(idle, drives, [c for mode in model.modes for c in channels(mode, levels[mode.name])], frame)


def model_signals(
    model: Model, duration: Array, frame: Number, outlines: Sequence[Outline | None] = ()
) -> tuple[Signal, ...]:
    """What multiplies the drives of `model_terms`. `duration` is [P, 1], and a plan gives the outlines."""
    known = dict(enumerate(outlines))
    if isinstance(model, System):
        start, half = np.zeros((1, 1)), np.full((1, 1), 0.5)
        driven = enumerate(functions_of(model))
        return tuple(Signal(k, survey(f, duration, known.get(k)), start, half, None) for k, f in driven)
    drives, alike = {drive: k for k, drive in enumerate(_drives(model))}, defaultdict(list)
    for index, pulse in enumerate(model.pulses):
        alike[drives[pulse.kind, pulse.mode], likeness(pulse, index)].append(pulse)

    def carriers(pulses: list[Pulse]) -> list[Number] | None:
        if pulses[0].kind == "detuning":
            return None
        return [carrier_of(model, pulse) - frame for pulse in pulses]

    return tuple(
        as_signal(pulses, drive, carriers(pulses), 0.5, known.get(k))
        for k, ((drive, _), pulses) in enumerate(alike.items())
    )


def carrier_of(network: Network, pulse: Pulse) -> Number:
    return (
        next(mode.frequency for mode in network.modes if mode.name == pulse.mode)
        if pulse.carrier is None
        else pulse.carrier
    )


def functions_of(model: Model) -> list[Partial]:
    """The user's own functions of time."""
    if isinstance(model, System):
        return [function for _, function in model.hamiltonian[1:]]
    return [pulse.shape for pulse in model.pulses if isinstance(pulse.shape, Partial)]


def pulse_ends(model: Model) -> list[Number]:
    pulses = model.pulses if isinstance(model, Network) else ()
    for pulse in (pulse for pulse in pulses if pulse.duration is None):
        raise InputError(f"{pulse.name or f'the pulse on {pulse.mode}'}: duration is missing; only [steady] needs none")
    return [pulse.start + pulse.duration for pulse in pulses]


def ladder_tops(model: Model) -> list[int]:
    """The most levels that each mode can have."""
    return [MAX_LEVEL] * len(model.modes) if isinstance(model, System) else list(map(ladder_top, model.modes))


def whole_ladders(model: Model) -> list[bool]:
    """For each mode, whether its levels are all that there is: two with no anharmonicity are a qubit."""
    if isinstance(model, Network):
        return [mode.levels == 2 and mode.anharmonicity is None for mode in model.modes]
    operators = [model.hamiltonian[0], *(pair[0] for pair in model.hamiltonian[1:]), *(jump for _, jump in model.jumps)]
    higher = {f.mode for operator in operators for monomial in operator.terms for f in monomial if max(f.k, f.l) > 1}
    return [levels == 2 and name not in higher for name, levels in model.modes]


def has_even_ladder(model: Model) -> bool:
    """Whether a drive could climb some mode's levels without soon falling out of resonance."""
    if isinstance(model, System):
        return not all(whole_ladders(model))
    return any(is_even(mode) and not whole for mode, whole in zip(model.modes, whole_ladders(model), strict=True))


def doubts(model: Model, levels: Mapping[str, int], signals: Sequence[Signal]) -> list[str]:
    """Warnings of what the error estimates cannot see."""
    found = (
        []
        if isinstance(model, System)
        else [text for mode in model.modes for text in unresolved(mode, levels[mode.name])]
    )
    if any(signal.envelope.outline and signal.envelope.outline.jumps >= MAX_JUMPS for signal in signals):
        found.append(f"a function of time has {MAX_JUMPS:,} jumps or more, too many to follow; give samples")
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
    modes, right = list(map(copy.copy, model.modes)), np.True_
    for mode in modes:
        if mode.t1 is not None and not mode.dissipator and mode.anharmonicity is not None:
            right = right & ((stack([mode.anharmonicity]) == 0) == (mode.name in linear)).all()
            assign(mode, dissipator="linear" if mode.name in linear else "resolved")
    pinned = copy.copy(model)
    assign(pinned, modes=tuple(modes))
    return pinned, right


def check_numbers(model: Model, duration: Number) -> None:
    """Refuses what only a run's own numbers show."""
    if isinstance(model, System):
        check_hermitian(model, duration)
        return
    parts: list[Any] = [*model.modes, *model.couplings, *model.pulses]
    for part in parts:
        for key, value in vars(part).items():
            if isinstance(value, np.ndarray) and value.ndim > (key == "samples"):
                raise InputError(f"{part.name or 'a pulse'}.{key} has too many axes; to vary it, use a Sweep")


def _drives(network: Network) -> list[tuple[str, str]]:
    return sorted({(pulse.kind, pulse.mode) for pulse in network.pulses})


def _exchange(coupling: Coupling) -> Sum:
    one, other = sorted(coupling.modes)
    halves = [(Factor(one, 1, 0), Factor(other, 0, 1))] + [
        (Factor(one, 0, 1), Factor(other, 0, 1))
    ] * coupling.counter_rotating
    return {monomial: coupling.strength for half in halves for monomial in (half, mono.adjoint(half))}


def _total(parts: Iterable[Sum]) -> Sum:
    total: Sum = {}
    for monomial, coefficient in (term for part in parts for term in part.items()):
        total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
    return total
