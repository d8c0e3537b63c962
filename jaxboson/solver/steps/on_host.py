"""Reads the states that a method for waits has found on the host, as the device's program would have."""

import numpy as np
from jaxtyping import PyTree

from jaxboson.numerics import Array
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.readings.interfaces import Integrand, Node, Reader
from jaxboson.solver.steps.schedule import Schedule
from jaxboson.solver.steps.waits.exponential import Path


def follow(
    path: Path,
    schedule: Schedule,
    lengths: Array,
    layout: Layout,
    readers: tuple[Reader, ...],
    integrand: Integrand | None,
    y: Array,
    totals: PyTree,
) -> tuple[Array, PyTree, tuple[np.ndarray, ...]]:
    """The final state, the totals and the readings. All arguments but the path are laid out as on the device."""
    stops = schedule.stops
    at_each_edge = {}
    for edge, piece, share in zip(stops.edge, stops.piece, stops.share, strict=True):
        if piece >= 0:
            y = layout.state(next(path))
            if integrand is not None:
                _, totals = integrand(y, totals, Node(share * lengths[piece], piece))
        at_each_edge[edge] = [reader(y) for reader in readers]
    by_reader = zip(*(at_each_edge[edge] for edge in schedule.saved), strict=True)
    return y, totals, tuple(map(np.array, by_reader))
