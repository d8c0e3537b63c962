"""A generator with its pulses on for ever."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxboson.numerics import Array, spread
from jaxboson.solver.device.kernel import scale
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation, Generator, on_device


class Constant(NamedTuple):
    generator: Generator
    drives: Complex[Array, "slots P"]
    rate: Float[Array, " P"]
    """A typical one, which sets the scale of the condition on the trace."""

    @classmethod
    def of(cls, equation: Equation, rate: Array, layout: Layout) -> "Constant":
        size = len(equation.charge)
        drives = lasting_drives(equation)
        generator = on_device(equation.generator, layout)
        # The rows that pad a matrix decay to nothing.
        padding = (np.arange(layout.rows) >= size) & (generator.jumps is not None)
        diagonal = generator.diagonal - layout.fit(1j * padding, "D")[:, None]
        rate = layout.fit(spread(rate, layout.points), "P")
        return cls(generator._replace(diagonal=diagonal), layout.fit(drives, "P slots", complex_=True), rate)

    def sparse(self, point: Array) -> tuple[Int[jax.Array, "slots D"], Complex[jax.Array, "slots D"]]:
        """All that acts on one side of ρ, or on the vector of its entries, with the diagonal in the first slot."""
        diagonal, _, fixed, driven, *_ = self.generator
        drives = at_point(self.drives, point)[:, None]
        weights = (
            2 * math.pi * at_point(diagonal, point)[None],
            at_point(fixed.weight, point),
            scale(at_point(driven.weight, point), drives),
        )
        source = jnp.concatenate([jnp.arange(len(diagonal), dtype=np.int32)[None], fixed.source, driven.source])
        return source, -1j * jnp.concatenate([weight.astype(drives.dtype) for weight in weights])


def lasting_drives(equation: Equation) -> Complex[Array, "P slots"]:
    # Every pulse starts before this piece and ends after it.
    piece = sum(signal.start.shape[1] for signal in equation.timeline.distinct)
    tones = equation.timeline.tones.weights[:, piece, None, :, 0]
    return (equation.drives[:, :, 0] * tones.real + equation.drives[:, :, 1] * tones.imag).sum(2)


def at_point(table: Array, point: Array) -> Array:
    return table[..., point % table.shape[-1]]
