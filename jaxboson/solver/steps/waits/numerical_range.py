"""Bounds on the numerical range of a wait's generator, which is the set of all ⟨y|generator|y⟩ for unit vectors y.

It holds the eigenvalues. Unlike them, it also bounds a polynomial of a generator that is not normal.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxboson.solver.equations.channels import Channels
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps.waits.constant import Constants


class Rectangle(NamedTuple):
    """In the complex plane, for each piece."""

    left: Float[np.ndarray, " pieces"]
    right: Float[np.ndarray, " pieces"]
    half_height: Float[np.ndarray, " pieces"]


class Bounds(NamedTuple):
    """For each piece, over all points. All but the length are in radians per ns."""

    length: Float[np.ndarray, " pieces"]
    lowest: Float[np.ndarray, " pieces"]
    highest: Float[np.ndarray, " pieces"]
    """The eigenvalues of H lie between these two."""
    decay: Float[np.ndarray, " pieces"]
    """The norm of Σ rate·L†L."""
    feeding: Float[np.ndarray, " pieces"]
    """That of ρ → Σ rate·LρL†."""
    growth: Float[np.ndarray, " pieces"]
    """The most at which the dissipator raises the norm of ρ, as it does when it purifies a state."""

    @classmethod
    def of(cls, lossless: Equation, channels: Channels, waits: Bool[np.ndarray, " pieces"]) -> "Bounds":
        """The other pieces get a length of 0."""
        length = lossless.timeline.lengths.max(0) * waits
        return cls(*np.broadcast_arrays(length, *_energies(lossless, waits), *_rates(channels)))

    def mean_energy(self, mixed: bool) -> Float[np.ndarray, " pieces"]:
        """It only turns the phase of a ket, and does nothing to a density matrix."""
        return (self.lowest + self.highest) / 2 * (not mixed)

    def rectangle(self, mixed: bool) -> Rectangle:
        """Of the length times the generator, less its mean energy."""
        spread = self.highest - self.lowest
        if mixed:
            per_ns = -self.decay - self.feeding, self.growth, spread + self.feeding
        else:
            per_ns = -self.decay / 2, 0 * self.growth, spread / 2
        return Rectangle(*(self.length * side for side in per_ns))


def _energies(lossless: Equation, waits: Bool[np.ndarray, " pieces"]) -> Float[np.ndarray, "2 pieces"]:
    """By Gershgorin's theorem, each lies within the sum of a row's other entries from its diagonal one."""
    generator = lossless.generator
    constants = Constants.of(lossless)
    couplings = abs(generator.fixed.weight).sum(1)
    elements = abs(generator.driven.weight)

    found = np.zeros((2, len(waits)))
    for pieces in constants.equal_in_size(waits):
        piece = pieces[0]
        radius = couplings + (abs(constants.drives[:, piece, :, None]) * elements).sum(1)
        diagonal = 2 * math.pi * constants.diagonal(lossless, piece)
        found[:, pieces] = [[(diagonal - radius).min()], [(diagonal + radius).max()]]
    return found


def _rates(channels: Channels) -> tuple[float, float, float]:
    """The decay, the feeding and the growth. By the Cauchy-Schwarz inequality the last is ½·Σ rate·(LL† − L†L)."""
    if not channels.rates.size:
        return 0.0, 0.0, 0.0
    leaving, rest = channels.loss()
    radius = abs(rest.weight).sum(1)
    wide = channels.wide_norms()
    narrow = ~np.isin(channels.table.channel, list(wide))
    arriving = (channels.strengths() * narrow) @ channels.table.rows[1] ** 2
    arriving = arriving + sum((channels.rates[:, channel] * norm**2)[:, None] for channel, norm in wide.items())
    decay = (leaving + radius).max()
    feeding = math.sqrt(decay * arriving.max())
    growth = (arriving - leaving + radius).max() / 2
    return decay, feeding, max(growth, 0.0)
