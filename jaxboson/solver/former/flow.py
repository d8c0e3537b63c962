"""An equation as the core takes it, and the part of it that a given state can reach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxboson.numerics import Array, namespace, take
from jaxboson.solver.former.core import Controls, Generator
from jaxboson.solver.former.engine import Engine
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.kernel import Sparse, dealt, pack

_WORTH_CUTTING = 0.7
"""Of the rows."""


class Flow(NamedTuple):
    generator: Generator
    controls: Callable[[Nodes], Controls]
    points: int
    engine: Engine
    charge: np.ndarray | None = None
    """Each row's excitations, or a ket's less a bra's, if only drives change them; else 0. None forbids leaps."""
    carriers: Callable[[], Array] | None = None
    """[P, pieces]: the frequency of the frame in which each constant piece's drives stand still."""
    flat: Callable[[], "Flow"] | None = None
    """For matrices, the same equation on the vector of their entries."""


def reachable(flow: Flow, y: Array) -> np.ndarray | None:
    """The rows of [P, rows, B] states that can ever be filled, where those are few. Without drives most are not."""
    generator = flow.generator
    if len(generator.driven.source) or generator.jumps is not None or namespace(y) is not np:
        return None
    filled, count = np.append(y.any((0, 2)), False), 0
    while count < (count := int(filled.sum())) <= _WORTH_CUTTING * y.shape[1]:
        filled[:-1] |= filled[generator.fixed.source].any(0)
    return np.flatnonzero(filled) if 0 < count <= _WORTH_CUTTING * y.shape[1] else None


def restricted(flow: Flow, rows: np.ndarray) -> Flow:
    diagonal, flux, fixed, driven, _ = flow.generator
    place = np.full(diagonal.shape[1] + 1, -1)
    place[rows] = np.arange(len(rows))
    source = place[fixed.source[:, rows]]
    slot, row = np.nonzero(source >= 0)
    entry, weights = pack(row, len(rows)), fixed.weight.reshape(len(fixed.weight), fixed.source.size)
    weight = take(weights, dealt(slot * diagonal.shape[1] + rows[row], entry)) * (entry >= 0)
    fixed, driven = (
        Sparse(dealt(source[slot, row], entry, -1), weight),
        Sparse(driven.source[:, rows], driven.weight[..., rows]),
    )
    charge = None if flow.charge is None else flow.charge[rows]
    return flow._replace(generator=Generator(take(diagonal, rows), flux[:, rows], fixed, driven), charge=charge)
