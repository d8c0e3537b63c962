"""The highest point of a curve that is read at even times, and at the times where it may have a kink."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxboson.numerics import Array, frozen, join, namespace

_PARABOLA_ERROR = 3 / 256
"""Of a ringing curve's height, times the fourth power of the radians between its samples."""
_FEWEST_IN_A_PERIOD = 8


class Peak(NamedTuple):
    height: Float[Array, "P curves"]
    error: Float[Array, "P curves"]


def samples_in_a_period(tolerance: float) -> float:
    """So many give the height to this share."""
    return max(2 * math.pi * (_PARABOLA_ERROR / tolerance) ** 0.25, _FEWEST_IN_A_PERIOD)


def peak(
    values: Float[Array, "P curves times"],
    times: Float[Array, "P times"],
    at_kinks: Float[Array, "P curves kinks"],
    kinks: Float[Array, "P kinks"],
) -> Peak:
    """A parabola through three neighbours finds it, unless a kink lies between them."""
    xp = namespace(values, times, at_kinks, kinks)
    middle = values[..., 1:-1]
    slope = (values[..., 2:] - values[..., :-2]) / 2
    bend = xp.diff(values, 2)
    reach = np.where(np.isin(np.arange(bend.shape[2]), (0, bend.shape[2] - 1)), 1.0, 0.5)
    has_a_top = abs(slope) < -bend * reach
    top = middle - slope**2 / 2 / xp.where(has_a_top, bend, -1)
    is_kinked = ((times[:, :-2, None] < kinks[:, None]) & (kinks[:, None] < times[:, 2:, None])).any(2)[:, None]
    height = join([values, at_kinks, xp.where(has_a_top & ~is_kinked, top, middle)], 2).max(2)

    third = abs(xp.diff(bend))
    third = xp.maximum(join([third[..., :1], third], 2), join([third, third[..., -1:]], 2))
    highest = xp.where(is_kinked, middle - bend / 8, top + third / 16)
    return Peak(height, frozen(xp.where(has_a_top, highest, middle).max(2) - height).clip(0))
