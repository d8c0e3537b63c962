"""The pulses on the device: from the table of tones to the controls of each step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxboson import compiler
from jaxboson.numerics import Array, namespace
from jaxboson.solver import rk4
from jaxboson.solver.equation import Equation
from jaxboson.solver.grid import Nodes
from jaxboson.solver.kernel import gather, scale
from jaxboson.solver.layout import Layout
from jaxboson.solver.rk4 import Controls
from jaxboson.solver.timeline import tone

_GOLDEN = (math.sqrt(5) - 1) / 2


class Pulses(NamedTuple):
    """A timeline's `Tones`, and what their real and imaginary parts multiply."""

    lengths: Float[Array, "pieces P"]
    weights: Complex[Array, "pieces tones terms P"]
    x: Float[Array, "pieces tones P"]
    rate: Float[Array, "pieces tones P"]
    carrier: Float[Array, "pieces tones P"]
    drives: Complex[Array, "slots 2 tones P"]
    fluxes: Float[Array, "fluxes 2 tones P"]
    active: Int[Array, "pieces few"] | None
    """Driven slots that include all that are on, where that leaves out half of them or more."""

    @classmethod
    def of(cls, equation: Equation, layout: Layout) -> "Pulses":
        tones, fit = equation.timeline.tones, layout.fit
        return cls(
            fit(equation.timeline.lengths, "P pieces"),
            fit(tones.weights, "P pieces tones terms", complex_=True),
            fit(tones.x, "P pieces tones"),
            fit(tones.rate, "P pieces tones"),
            fit(tones.carrier, "P pieces tones"),
            fit(equation.drives, "P slots 2 tones", complex_=True),
            fit(equation.fluxes, "P fluxes 2 tones"),
            None if layout.shared else _active(equation),
        )

    @property
    def back(self) -> np.ndarray:
        """How far before its end a step reads the pulses. A flux needs Simpson's rule on each half."""
        return np.linspace(1, 0, 5 if len(self.fluxes) else 3, dtype=self.lengths.dtype)


def _active(equation: Equation) -> Int[np.ndarray, "pieces few"] | None:
    on, drives = equation.timeline.tones.on, equation.drives
    if namespace(on, drives) is not np or not drives.size:
        return None
    used = (on & equation.timeline.lasts[..., None]).any(0) @ drives.any((0, 2)).T
    few = max(used.sum(1).max(), 1)
    return np.argsort(~used, axis=1, kind="stable")[:, :few].astype(np.int32) if 2 * few <= used.shape[1] else None


def sample_functions(equation: Equation, pulses: Pulses, nodes: Nodes, layout: Layout) -> Array | None:
    """[blocks, n, times, tones, P]: the functions at these nodes, which only the host can call."""
    if equation.timeline.tabulated and not (layout.shared and layout.points == 1):
        return None
    fractions = nodes.time.reshape(-1, 1) - nodes.step.reshape(-1, 1) * pulses.back[None].astype(float)
    values = equation.timeline.functions(nodes.piece.ravel(), fractions)
    return layout.fit(
        values.reshape(len(values), *nodes.piece.shape, *values.shape[2:]), "P 0 0 0 tones", complex_=True
    )


def controls(pulses: Pulses, nodes: Nodes, functions: Array | None, number: Int[jax.Array, " n"]) -> Controls:
    """For one block of n nodes, with a leading axis of n."""
    length = gather(pulses.lengths, nodes.piece)
    h, flux = nodes.step[:, None] * length, len(pulses.fluxes) > 0
    values = compiler.apart(_quadratures, pulses, nodes, functions)[:, :, None]
    active = None if pulses.active is None else gather(pulses.active, nodes.piece)
    wiring = pulses.drives[None, None] if active is None else gather(pulses.drives, active)[:, None]
    drives = scale(values[:, :: 1 + flux], wiring).sum((3, 4))
    rates = (values * pulses.fluxes[None, None]).sum((3, 4))
    turns = h[:, None, None] / 12 * (rates[:, 0:3:2] + 4 * rates[:, 1::2] + rates[:, 2::2]) if flux else rates[:, :2]
    dither = None if h.dtype == np.float64 else (number % 1021).astype(h.dtype) * _GOLDEN % 1
    return Controls(h, drives, turns, active, dither)


def _quadratures(pulses: Pulses, nodes: Nodes, functions: Array | None) -> Float[jax.Array, "n times 2 tones _"]:
    length, weights, x, rate, carrier = (gather(table, nodes.piece)[:, None] for table in pulses[:5])
    tau = (nodes.time[:, None] - nodes.step[:, None] * pulses.back[None])[..., None, None] * length[:, :, None]
    values = tone(jnp.unstack(weights, axis=3), x, rate, carrier, tau, rk4.cis)
    values = values if functions is None else values * functions
    return jnp.stack([values.real, values.imag], 2)
