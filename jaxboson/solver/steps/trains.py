"""Pieces that come again and again, as the pulses of a train do. The propagator of one is stepped, and crosses all."""

import math

import numpy as np
from jaxtyping import Bool

from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps.costs import EVOLUTION_OPERATIONS, STEP_OPERATIONS, step_operations
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.propagators import Blocks, Propagators, SteppedIdentity, kinds

_BLOCK_STEPS = 4
"""To start a block costs about so many steps, whether it is stepped or crossed."""


def repeated_pieces(equation: Equation, grid: Grid, shape: tuple[int, ...]) -> Bool[np.ndarray, " pieces"]:
    """Those that come so often that it is cheaper to step the identity through one of them."""
    counts = grid.counts * (grid.periods == 0)
    none = np.zeros(len(counts), bool)
    identity_cost = shape[1] / shape[-1]  # over that of the state
    if len(shape) > 3 or np.count_nonzero(counts) <= 2 * identity_cost or not equation.timeline.tabulated:
        return none
    long = counts > _BLOCK_STEPS
    stepping = step_operations(equation, math.prod(shape)) * (counts + _BLOCK_STEPS) * long
    if stepping.sum() < 10 * EVOLUTION_OPERATIONS:
        return none
    first = kinds(equation, long, counts)[0]
    crossing = STEP_OPERATIONS + math.prod(shape) * shape[1]
    saved = np.bincount(first)[first] * (stepping - crossing)
    return saved > stepping * identity_cost + EVOLUTION_OPERATIONS


def crossing(
    equation: Equation, grid: Grid, repeated: Bool[np.ndarray, " pieces"], layout: Layout, stepped: SteppedIdentity
) -> Propagators:
    first, turns = kinds(equation, repeated, grid.counts)
    distinct = np.unique(first[repeated])
    blocks = Blocks.of(equation.charge, driven=bool(equation.driven[repeated].any()))
    kind = (1 + np.searchsorted(distinct, first)) * repeated
    return Propagators.of(blocks, stepped(equation.timeline, grid.counts, distinct), kind, turns, layout)
