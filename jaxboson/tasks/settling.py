"""A model under tones that stay on for ever: when it stands still in their frame, and the state that it settles in."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxboson.algebra import monomial as mono
from jaxboson.errors import InputError
from jaxboson.model.equation import carrier_of, functions_of, model_signals, model_terms
from jaxboson.model.modes.mode import has_own_ladder
from jaxboson.model.network import Network, RotatingWave
from jaxboson.model.noise import is_static
from jaxboson.model.static_noise import with_shots_in_modes
from jaxboson.model.system import Model, System
from jaxboson.numerics import Array, stack
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.equations.channels import Channels, bind_channels
from jaxboson.solver.equations.cutting import cut
from jaxboson.solver.equations.equation import schrodinger
from jaxboson.solver.readings.readers import Rows
from jaxboson.solver.states.basis import Basis
from jaxboson.solver.states.monomials import on_modes
from jaxboson.solver.steady import stationary
from jaxboson.tasks.idle.idle_spectrum import with_dressed_carriers
from jaxboson.tasks.question import Factors
from jaxboson.trees import Number, changed, is_staging, is_traced, recast

_FOREVER = 1e30


def check(model: Model) -> None:
    if isinstance(model, System):
        if functions_of(model):
            raise InputError("a steady state needs a constant hamiltonian; move to the frame of its drive")
        return
    for pulse in model.pulses:
        if pulse.kind != "drive" or pulse.shape != "square":
            raise InputError(f"{pulse.name or 'a pulse'}: for a steady state, every pulse must be a square drive")
    for noise in (noise for noise in model.noise if not is_static(noise)):
        raise InputError(f"{noise.label}: only static noise has a steady state; give its faster part as a t2")
    if model.pulses and any(part.counter_rotating for part in (*model.couplings, *model.pulses)):  # type: ignore[attr-defined]
        raise InputError("a driven network never stands still with counter_rotating terms; use [expect] instead")
    if not is_traced(model) and not has_one_carrier(with_dressed_carriers(model)):
        raise InputError("for a steady state, all pulses must have one carrier; give each the same")


def has_one_carrier(model: Model) -> Array:
    pulses = model.pulses if isinstance(model, Network) else ()
    carriers = stack([0.0, *(carrier_of(model, pulse) for pulse in pulses)])[:, 1:]  # type: ignore[arg-type]
    return (abs(carriers - carriers[:, :1]) <= 4 * np.finfo(carriers.dtype).eps * abs(carriers)).all()


def setting(model: Model) -> tuple[Model, Number]:
    """The model as it is solved, and the frequency of its frame."""
    model = with_shots_in_modes(model)
    if isinstance(model, System) or not model.pulses:
        return model, 0.0
    pulses = tuple(changed(pulse, start=0.0, duration=_FOREVER, after=None, settling=()) for pulse in model.pulses)
    return recast(RotatingWave, model, pulses=pulses), carrier_of(model, model.pulses[0])


def start(model: Model, least: float) -> Factors:
    """An excitation in any mode, since one that never decays leaves no single steady state."""
    count = len(model.levels)
    return {tuple(model.levels): (np.eye(count + 1, count, -1, dtype=int), np.append(1, np.full(count, least**0.5)))}


class Settled(NamedTuple):
    rho: Complex[Array, "P D D"]
    uncertainty: Float[Array, " P"]
    channels: Channels


def settled(model: Model, basis: Basis) -> Settled:
    """For a model as `setting` gives it."""
    terms = model_terms(model, basis.levels_by_mode, setting(model)[1])
    duration = np.ones((1, 1))
    timeline = cut(model_signals(model, duration, terms.frame[:, 0]), np.zeros((1, 0)), duration, False)
    traced = is_traced(model) or is_staging()
    channels = bind_channels(terms, basis)
    backend = Backend(traced, jax.config.read("jax_enable_x64") if traced else jax.default_backend() != "tpu")
    solver = stationary.Solver(schrodinger(terms, timeline, basis), channels, basis, backend)
    rho, uncertainty = solver.steady(Rows(solver.place, np.arange(1)))
    return Settled(rho[..., 0], uncertainty, channels)


def left_out(model: Model, basis: Basis, populations: Float[np.ndarray, "P D"]) -> float:
    """What the charge elements that skip a level would do, which turn in any frame and so are left out.

    Each mixes in the weight (v/δ)², and shifts a line by v²/δ, which counts against the narrowest line's width.
    """
    model = with_shots_in_modes(with_dressed_carriers(model))
    if not (isinstance(model, Network) and model.pulses and any(has_own_ladder(mode) for mode in model.modes)):
        return 0.0
    terms = model_terms(model, basis.levels_by_mode, 0.0)
    carrier = setting(model)[1]
    constant = terms.structure.constant
    driven = [m for drive in terms.structure.drives for m in drive]
    amplitude = sum(np.max(abs(pulse.amplitude)) for pulse in model.pulses) / 2
    monomials = (*constant, *driven, *map(mono.adjoint, driven))
    sizes = np.concatenate([abs(terms.constant).max(0), *[amplitude * abs(terms.drives).max(0)] * 2])
    quanta = np.repeat([0, 1, -1], [len(constant), len(driven), len(driven)])
    table = on_modes(monomials, basis.modes)
    idle = on_modes(constant, basis.modes)
    elements = table.elements(basis.states) * (table.step.sum(1) != quanta)[:, None]
    row, i = np.nonzero(elements)

    def energy(states: np.ndarray) -> np.ndarray:
        return (terms.constant.real * ~idle.step.any(1)) @ idle.elements(states)

    gap = energy(table.moved(row, basis.states[i])) - energy(basis.states[i])
    gap = abs(gap - quanta[row] * stack([carrier]))
    strength = sizes[row] * elements[row, i]
    lifetime = max(np.max(mode.t1 if mode.t1 is not None else 0) for mode in model.modes)
    mixing = strength / np.maximum(gap, strength)
    return float((populations[:, i] * mixing * (mixing + 2 * math.pi * strength * lifetime)).sum(1).max())
