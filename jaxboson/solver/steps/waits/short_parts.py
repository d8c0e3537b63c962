"""Waits that lossy vectors cross in many short parts, between which an integral or a dissipator acts.

No plan has them, so their matrices are made on the host, where nothing need be compiled.
"""

import math

import numpy as np
from jaxtyping import Int

from jaxboson.numerics import cis, join
from jaxboson.solver.device.layout import COMPILING, Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.host.factors import sparse_matrix
from jaxboson.solver.steps.costs import STEP_OPERATIONS, product_operations, step_operations
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.propagators import Blocks, Propagators
from jaxboson.solver.steps.waits.constant import Constants

_STEPS_IN_A_PART = 8
"""Even on the coarsest grid no population can come full circle in so many, and hide from an integral."""
_PRODUCTS = 16
"""That the exponential of one part takes."""
_LEAST_SAVING = COMPILING / 4
"""A crossing needs a program of its own."""


def counts(
    equation: Equation, grid: Grid, shape: tuple[int, ...], slices: np.ndarray | None
) -> Int[np.ndarray, " pieces"]:
    """How many each piece has, where they save operations. Slices are parts, if there are any."""
    assert grid.constant is not None
    parts = -(-grid.counts // grid.copies // _STEPS_IN_A_PART) if slices is None else slices
    parts = parts * (grid.constant & (grid.counts > 0))
    _, size, vectors = shape
    entries = equation.points * size**2
    kind = _kinds(equation, parts)
    making = _PRODUCTS * equation.points * product_operations(size**2, size) / np.bincount(kind)[kind]
    crossing = grid.copies * parts * (STEP_OPERATIONS + entries * (1 / 2 + vectors / 6))
    saved = (grid.counts * step_operations(equation, math.prod(shape)) - making - crossing).clip(0) * (parts > 0)
    return parts * (saved > 0) * (saved.sum() > _LEAST_SAVING)


def crossing(equation: Equation, parts: Int[np.ndarray, " pieces"], layout: Layout, backward: bool) -> Propagators:
    """In the frame of its carrier, all parts of a wait have one matrix."""
    from scipy.linalg import expm  # slow to import

    timeline = equation.timeline
    constants = Constants.of(equation)
    travelled = -timeline.lengths if backward else timeline.lengths
    step = travelled / parts.clip(1)
    kind = _kinds(equation, parts)

    def across(piece: int) -> np.ndarray:
        tables = constants.diagonal(equation, piece), constants.drives[:, piece]
        generators = [sparse_matrix(equation.generator, point, *tables).toarray() for point in range(equation.points)]
        h = step[:, piece, None]
        out_of_frame = cis(-constants.frame[:, piece, None] * h * equation.charge)
        return out_of_frame[..., None] * expm(h[..., None] * np.array(generators))

    matrices = np.stack([across(int(np.argmax(kind == own))) for own in range(1, kind.max() + 1)], 1)
    entered = timeline.edges[:, 1:] if backward else timeline.edges[:, :-1]
    turns = -constants.frame * (entered - step) % 1
    found = Propagators.of(Blocks.of(equation.charge, driven=True), [matrices], kind, turns, layout)
    return found._replace(turning=layout.fit(-constants.frame * travelled, "P pieces"))


def _kinds(equation: Equation, parts: Int[np.ndarray, " pieces"]) -> Int[np.ndarray, " pieces"]:
    """A number from 1 on, which pieces share whose parts agree to within rounding. A piece with no parts has 0."""
    constants = Constants.of(equation)
    step = equation.timeline.lengths / parts.clip(1)
    numbers = join([step[..., None], constants.frame[..., None], constants.drives, constants.flux], 2)
    by_piece = numbers.swapaxes(0, 1).reshape(len(parts), -1)
    rounded = np.rint(1e11 * by_piece / abs(by_piece).max(0).clip(1e-300)) + 0.0  # which makes −0 into 0
    kind = np.zeros(len(parts), int)
    kind[parts > 0] = 1 + np.unique(rounded[parts > 0], axis=0, return_inverse=True)[1].ravel()
    return kind
