"""The pulses on the device: from the table of tones to the controls of each step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxboson import compiler
from jaxboson.numerics import Array, namespace
from jaxboson.solver.device.kernel import gather, scale
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.equations.timeline import Tones, tone
from jaxboson.solver.steps import rk4
from jaxboson.solver.steps.rk4 import Controls
from jaxboson.solver.steps.schedule import Nodes

_GOLDEN = (math.sqrt(5) - 1) / 2
_DITHER_PERIOD = 1021
"""A prime, and small enough for single precision to hold its multiples of the golden ratio."""


class ToneTables(NamedTuple):
    """The arguments of `tone`."""

    weights: Complex[Array, "pieces tones terms P"]
    x: Float[Array, "pieces tones P"]
    rate: Float[Array, "pieces tones P"]
    carrier: Float[Array, "pieces tones P"]

    @classmethod
    def of(cls, tones: Tones, layout: Layout) -> "ToneTables":
        return cls(
            layout.fit(tones.weights, "P pieces tones terms", complex_=True),
            layout.fit(tones.x, "P pieces tones"),
            layout.fit(tones.rate, "P pieces tones"),
            layout.fit(tones.carrier, "P pieces tones"),
        )


class Pulses(NamedTuple):
    """A timeline's `Tones`, and what their real and imaginary parts multiply."""

    lengths: Float[Array, "pieces P"]
    tables: ToneTables | None
    """None for a small job at one point. The host samples its tones as fast, and there is less to compile."""
    drives: Complex[Array, "slots 2 tones P"]
    fluxes: Float[Array, "fluxes 2 tones P"]
    active: Int[Array, "pieces few"] | None
    """Driven slots that include all that are on, where that leaves out half of them or more."""

    @classmethod
    def of(cls, equation: Equation, layout: Layout) -> "Pulses":
        return equation.once((layout, "pulses"), lambda: cls._of(equation, layout))

    @classmethod
    def _of(cls, equation: Equation, layout: Layout) -> "Pulses":
        sampled = layout.shared and layout.points == 1
        return cls(
            layout.fit(equation.timeline.lengths, "P pieces"),
            None if sampled else ToneTables.of(equation.timeline.tones, layout),
            layout.fit(equation.drives, "P slots 2 tones", complex_=True),
            layout.fit(equation.fluxes, "P fluxes 2 tones"),
            None if layout.shared or equation.generator.dense is not None else _active(equation),
        )

    @property
    def back(self) -> np.ndarray:
        """How far before its end a step reads the pulses. A flux needs Simpson's rule on each half."""
        fractions = [1, 0.75, 0.5, 0.25, 0] if len(self.fluxes) else [1, 0.5, 0]
        return np.array(fractions, self.lengths.dtype)


def _active(equation: Equation) -> Int[np.ndarray, "pieces few"] | None:
    timeline = equation.timeline
    if namespace(timeline.tones.on, equation.drives) is not np or not equation.drives.size:
        return None
    playing = (timeline.tones.on & timeline.lasts[..., None]).any(0)
    used = playing @ equation.drives.any((0, 2)).T
    few = max(used.sum(1).max(), 1)
    if 2 * few > used.shape[1]:
        return None
    return np.argsort(~used, axis=1, kind="stable")[:, :few].astype(np.int32)


def host_samples(equation: Equation, pulses: Pulses, nodes: Nodes, layout: Layout) -> Array | None:
    """[blocks, n, times, tones, P]: at these nodes, the factor of each tone that the device has no tables for.

    That is the users' functions, which only the host can call, or else the whole tone.
    """
    timeline = equation.timeline
    if pulses.tables and timeline.tabulated:
        return None
    fractions = nodes.time.reshape(-1, 1) - nodes.step.reshape(-1, 1) * pulses.back[None].astype(float)
    sample = timeline.functions if pulses.tables else timeline.values_at
    values = sample(nodes.piece.ravel(), fractions)
    by_block = values.reshape(len(values), *nodes.piece.shape, *values.shape[2:])
    return layout.fit(by_block, "P 0 0 0 tones", complex_=True)


def controls(pulses: Pulses, nodes: Nodes, samples: Array | None, number: Int[jax.Array, " n"]) -> Controls:
    """For one block of n steps with these numbers, along a leading axis."""
    length = gather(pulses.lengths, nodes.piece)
    h = nodes.step[:, None] * length
    tones: Array = samples
    if pulses.tables:
        fraction = nodes.time[:, None] - nodes.step[:, None] * pulses.back[None]
        tau = fraction[..., None, None] * length[:, None, None]
        tones = compiler.apart(_tones, pulses.tables, nodes.piece, tau, samples)
    quadratures = jnp.stack([tones.real, tones.imag], 2)[:, :, None]
    has_flux = len(pulses.fluxes) > 0

    active = None if pulses.active is None else gather(pulses.active, nodes.piece)
    wiring = pulses.drives[None, None] if active is None else gather(pulses.drives, active)[:, None]
    at_stages = quadratures[:, ::2] if has_flux else quadratures
    drives = scale(at_stages, wiring).sum((3, 4))

    flux = (quadratures * pulses.fluxes[None, None]).sum((3, 4))
    halves = flux[:, :2]
    if has_flux:
        halves = h[:, None, None] / 12 * (flux[:, 0:3:2] + 4 * flux[:, 1::2] + flux[:, 2::2])

    dither = None
    if h.dtype != np.float64:
        dither = (number % _DITHER_PERIOD).astype(h.dtype) * _GOLDEN % 1
    return Controls(h, drives, halves, active, dither)


def _tones(
    tables: ToneTables, piece: Int[jax.Array, " n"], tau: Float[jax.Array, "n times 1 _"], samples: Array | None
) -> Complex[jax.Array, "n times tones _"]:
    """At these times into each step's piece."""
    weights, x, rate, carrier = (gather(table, piece)[:, None] for table in tables)
    values = tone(jnp.unstack(weights, axis=3), x, rate, carrier, tau, rk4.cis)
    return values if samples is None else values * samples
