"""Pulses, and the signals that they become."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxboson.errors import InputError
from jaxboson.model.envelopes import filters
from jaxboson.model.envelopes.functions import as_function, sampler
from jaxboson.model.envelopes.outline import function_envelope
from jaxboson.model.envelopes.shapes import SHAPES, Numbers, open_spline
from jaxboson.model.envelopes.signals import Outline, Signal, signal_at
from jaxboson.model.inputs import checks
from jaxboson.numerics import Array, cis, namespace, stack
from jaxboson.trees import Name, Number, assign, is_traced, on_host, pytree, static

_USED_BY = {
    "rise": ("flattop",),
    "sigma": ("gaussian",),
    "samples": ("samples", "spline"),
    "drag": ("cosine", "flattop", "gaussian"),
}

_SLIPS_NS = {
    "duration": (1e-300, 0.1),
    "rise": (0, 0.01),
    "sigma": (0, 0.01),
    "start": (1e-10, 1e-4),
    "delay": (1e-10, 1e-4),
    "drag": (1e-12, 1e-8),
}


@pytree
class Pulse:
    """A microwave, detuning, coupling or flux pulse.

    With s the shape, t the absolute time and c(t) = s(t − start)·exp(i·phase − 2πi·carrier·t), it adds to H

        kind="drive":     π·amplitude·c(t)·a† + h.c., or with `counter_rotating` 2π·amplitude·Re c(t)·(a + a†)
        kind="detuning":  2π·amplitude·Re c(t)·n
        kind="coupling":  2π·amplitude·Re c(t)·(the coupling's operator)

    With kind="flux" it adds amplitude·Re c(t) to the flux of a circuit.

    Args:
        mode: The name of the mode that it acts on. For a coupling pulse it is the name of the coupling.
        shape: "square", "cosine", "flattop", "gaussian", "samples", "spline", or a function s(τ) for
            0 ≤ τ ≤ duration. `solve` and tuning need a function written with `jax.numpy`. Its keyword arguments have
            paths such as "x.width", and JAX can differentiate by those that `jax.tree_util.Partial` binds.
        duration: Its length, in ns. Only the square tone of a steady state needs none.
        amplitude: Its height where the shape is 1, in GHz, or for a flux pulse in flux quanta. For a drive it is the
            Rabi frequency, so amplitude·∫s dt = ½ is a π pulse.
        name: The name by which `after` and paths such as "x.amplitude" refer to it.
        start: The time at which it starts, in ns.
        kind: "drive" for a microwave tone, "detuning" to shift the mode's frequency, "coupling" to change a coupling's
            strength, or "flux" to change the flux through a circuit.
        carrier: Its frequency in GHz, or a mode's name for that mode's frequency as its couplings shift it. By default
            a drive has its mode's `frequency`, and the other kinds have 0.
        phase: The carrier's phase, in radians. A drive of phase 0 turns a qubit about x.
        drag: The DRAG coefficient β in ns, which turns a cosine, flattop or gaussian drive s into s + iβ ds/dτ.
        rise: A flattop's rise time, in ns.
        sigma: A Gaussian's width in ns, duration/4 by default.
        samples: The values of the shape "samples", or the weights of "spline", of shape [n]. A drive's may be complex.
        after: The name of a pulse, or a list of names, in place of `start`. It starts when the last of them has ended.
        delay: A wait between that end and its own start, in ns.
        counter_rotating: Whether a drive keeps the terms that the rotating-wave approximation drops.

    Examples:
        >>> flip = jb.Pulse("q", "cosine", duration=20, amplitude=0.05)  # a cosine's area is half its duration
        >>> qubit = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[flip])
        >>> print(jb.Experiment(qubit, jb.Expect("n(q)")).run().values["n(q)"].real.round(3))
        [1.]
    """

    mode: str = static()
    shape: str | Callable[..., Number]
    duration: Number = None
    amplitude: Number = None
    _: KW_ONLY
    name: str | None = static(default=None)
    start: Number = 0.0
    kind: str = static(default="drive")
    carrier: Number = None
    phase: Number = 0.0
    drag: Number = None
    rise: Number = None
    sigma: Number = None
    samples: Number = None
    after: Any = static(default=None)
    delay: Number = None
    counter_rotating: bool = static(default=False)

    @property
    def label(self) -> str:
        """What a message calls it."""
        return self.name or f"pulse on {self.mode}"

    def __post_init__(self) -> None:
        at = self.label if self.name is None else checks.name(self.name, "a pulse's name")
        checks.name(self.mode, "a pulse's mode")
        checks.flags(self, "counter_rotating")
        if self.amplitude is None or (self.duration is None and self.shape != "square"):
            raise InputError(f"{at}: {'amplitude' if self.amplitude is None else 'duration'} is missing; add it")
        shape: Any = self.shape
        assign(
            self,
            shape=as_function(shape, f"{at}: shape")
            if callable(shape)
            else Name(checks.choice(shape, "shape", SHAPES)),
            kind=checks.choice(self.kind, "kind", ("drive", "detuning", "coupling", "flux")),
            amplitude=checks.frequency(self.amplitude, f"{at}: amplitude"),
            start=checks.real(self.start, f"{at}: start", least=0),
            phase=checks.real(self.phase, f"{at}: phase"),
        )
        if isinstance(self.carrier, str):
            assign(self, carrier=Name(checks.name(self.carrier, f"{at}: carrier, if it is not a number,")))
        elif self.carrier is not None:
            assign(self, carrier=checks.frequency(self.carrier, f"{at}: carrier"))
        if self.drag is not None:
            assign(self, drag=checks.real(self.drag, f"{at}: drag"))
        if self.duration is not None:
            assign(self, duration=checks.time(self.duration, f"{at}: duration", least=0))
        for key in ("rise", "sigma"):
            if getattr(self, key) is not None:
                assign(self, **{key: checks.time(getattr(self, key), f"{at}: {key}", positive=True)})
        self._check_shape(at)
        self._check_units(at)
        self._check_timing(at)
        if self.kind != "drive":
            self._check_real(at)

    def _check_timing(self, at: str) -> None:
        if self.after is None:
            if self.delay is not None:
                raise InputError(f"{at}: delay counts from the pulse that after names; add after, or use start")
            return
        names = self.after if isinstance(self.after, list | tuple) and self.after else [self.after]
        assign(self, after=tuple(checks.name(name, f"{at}: after") for name in names))
        if not is_traced(self.start) and np.any(self.start != 0):
            raise InputError(f"{at}: after takes the place of start; remove start, and use delay")
        if self.delay is not None:
            assign(self, delay=checks.real(self.delay, f"{at}: delay", least=0))

    def _check_shape(self, at: str) -> None:
        for key, shapes in _USED_BY.items():
            given = getattr(self, key) is not None
            if given and self.shape not in shapes:
                raise InputError(f"{at}: {key} applies only to the shapes {', '.join(shapes)}; remove it")
            if not given and self.shape in shapes and key in ("rise", "samples"):
                raise InputError(f"{at}: the shape {self.shape} needs {key}; add it")
        if self.samples is not None:
            samples = checks.amplitudes(self.samples, f"{at}: samples")
            assign(self, samples=jnp.asarray(samples) if is_traced(samples) else samples)
            if np.ndim(self.samples) == 0 or np.size(self.samples) == 0:
                raise InputError(f"{at}: samples must be a list of one or more numbers")
        rise = self.rise
        duration = self.duration
        if (
            rise is not None
            and not is_traced((rise, duration))
            and np.any((2 * rise > duration * (1 + 1e-12)) & (duration > 0))
        ):
            raise InputError(f"{at}: rise is more than half the duration; shorten it or lengthen the pulse")

    def _check_units(self, at: str) -> None:
        unit, most = {"drive": ("GHz", 2), "flux": ("Φ₀", 2)}.get(self.kind, ("GHz", 10))
        checks.likely(self.amplitude, f"{at}: amplitude", unit, (most, np.inf))
        checks.likely(None if isinstance(self.carrier, str) else self.carrier, f"{at}: carrier", "GHz", (200, np.inf))
        for key, slips in _SLIPS_NS.items():
            checks.likely(getattr(self, key), f"{at}: {key}", "ns", slips)

    def _check_real(self, at: str) -> None:
        if self.drag is not None or self.counter_rotating:
            raise InputError(f"{at}: a {self.kind} pulse is real; remove drag and counter_rotating")
        if self.carrier is not None:
            return
        if isinstance(self.shape, Partial) and np.iscomplexobj(sampler(self.shape)(np.zeros((1, 1)))):
            raise InputError(f"{at}: a {self.kind} pulse is real; its shape must return a real number")
        if self.samples is not None and not is_traced(self.samples):
            if np.any(self.samples.imag):
                raise InputError(f"{at}: a {self.kind} pulse is real; remove the imaginary parts of samples")
            assign(self, samples=self.samples.real)

    def waveform(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """The pulse as an instrument plays it.

        Args:
            rate: The instrument's samples per ns, which is GS/s.

        Returns:
            The absolute time of the middle of each sample, in ns, and there the envelope
            amplitude·s·exp(i·phase) in GHz or flux quanta, without the carrier. Both have shape [⌈duration·rate⌉].
            A pulse that comes `after` another counts from 0; add `network["x.start"]`.
        """
        rate = checks.frequency(rate, "rate", positive=True)
        if self.duration is None:
            raise InputError(f"{self.label} has no duration, and so no waveform")
        times = self.start + (np.arange(math.ceil(self.duration * rate - 1e-9)) + 0.5) / rate
        signal = as_signal([on_host(self)], 0, None, scale=1.0)
        values = signal_at(signal, times)
        return times, values + 0j if self.kind == "drive" or self.carrier is not None else values.real


@pytree
class Delivered(Pulse):
    """A pulse as a mode feels it: times a gain, and through the settling of a line."""

    settling: Any = ()
    gain: Number = 1.0


NOISE = Name("noise")
"""The shape of one shot's noise, which is an open spline."""


def likeness(pulse: Pulse, index: int) -> tuple[Any, ...]:
    """Pulses that agree in this are evaluated as one array."""
    if callable(pulse.shape) or vars(pulse).get("settling"):
        return (index,)
    return (
        pulse.shape,
        np.shape(pulse.samples)[-1:],
        pulse.drag is None,
        pulse.kind == "drive" or pulse.carrier is not None,
    )


def as_signal(
    pulses: Sequence[Pulse], drive: int, carriers: Sequence[Number] | None, scale: float, outline: Outline | None = None
) -> Signal:
    """Pulses of one `likeness`, with these carriers, times `scale`."""

    def column(key: str, rank: int = 0) -> Array:
        return stack([getattr(pulse, key) for pulse in pulses], rank)

    first = pulses[0]
    amplitude = scale * column("amplitude")
    carrier = None if carriers is None else stack(carriers)
    amplitude = amplitude * cis(column("phase") / (2 * math.pi)) * stack([getattr(p, "gain", 1.0) for p in pulses])
    # A pulse of no length is made 1 ns long, so that nothing is divided by 0, and is then shrunk to nothing.
    duration = column("duration")
    xp = namespace(duration)
    length = xp.where(duration == 0, 1.0, duration)
    shrunk = xp.where(duration == 0, duration, 1.0)
    if isinstance(first.shape, Partial):
        envelope = function_envelope(first.shape, length, outline)
    else:
        given = [next((w for w in (p.rise, p.sigma) if w is not None), 0.0) for p in pulses]
        widths = stack(given) + length / 4 * np.array([[p.rise is None and p.sigma is None for p in pulses]])
        samples = None if first.samples is None else column("samples", rank=1)
        drag = np.zeros((1, 1)) if first.drag is None else column("drag")
        numbers = Numbers(length[..., None], widths[..., None], drag[..., None], samples)
        envelope = (SHAPES | {NOISE: open_spline})[str(first.shape)](numbers)
    envelope = envelope._replace(edges=envelope.edges * shrunk[..., None])
    held = first.shape in ("square", "samples")
    if held and first.kind == "flux":
        envelope = filters.ramped(envelope, column("start") + duration)
    if settling := getattr(first, "settling", ()):
        envelope = filters.around_its_peak(envelope) if first.shape == "gaussian" else envelope
        envelope = filters.settled(envelope, settling, cubic=held or first.shape == "spline")
    return Signal(drive, envelope, column("start"), amplitude, carrier)
