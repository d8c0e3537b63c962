"""The host's side of one evolution: it lays the tables out, sends the state through them, and fetches the results."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxboson.numerics import Array, namespace, pick
from jaxboson.solver.device.layout import Backend, Layout
from jaxboson.solver.equations.equation import Equation, on_device
from jaxboson.solver.readings.interfaces import Integrand, Reader
from jaxboson.solver.readings.occupancy import Occupancy
from jaxboson.solver.readings.readers import BLANK
from jaxboson.solver.steps import adjoint, propagators
from jaxboson.solver.steps.controls import Pulses
from jaxboson.solver.steps.costs import EVOLUTION_OPERATIONS, STEP_OPERATIONS, step_operations
from jaxboson.solver.steps.crossing import Crossing, Effort
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.program import Tables
from jaxboson.solver.steps.propagators import Blocks, Propagators
from jaxboson.solver.steps.schedule import Schedule
from jaxboson.solver.steps.stretches import Stretches

_BLOCK_STEPS = 4
"""To start a block costs about so many steps, whether it is stepped or crossed."""


class Evolved(NamedTuple):
    """All arrays lead with P. Readings and totals keep the layout's padding on their other axes."""

    final: Array
    readings: tuple[Array, ...]
    """Each reader's, of shape [P, marks, ...]."""
    totals: PyTree


class Evolution:
    """An equation on a grid, for states of the shape [P, *rows, B]. It is read at the `marks`, or else at its end.

    The integrand is called after all steps. With the `nodes` "ends", it can do with the end of a piece that a
    propagator crosses. With "quadrature" it is also called at the start of each piece, for Simpson's rule.
    With `slices` it is called in the middle of each, and nowhere else.
    """

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        backend: Backend,
        shape: tuple[int, ...],
        *,
        readers: tuple[Reader, ...] = (),
        integrand: Integrand | None = None,
        nodes: Literal["ends", "steps", "quadrature"] = "ends",
        slices: np.ndarray | None = None,
        marks: Array | None = None,
        backward: bool = False,
        layout: Layout | None = None,
    ) -> None:
        pieces = len(grid.counts)
        sliced = slices is not None
        self.equation = equation
        self.backward = backward
        self.grid = grid = _without_empty_pieces(grid, equation.timeline.lengths)
        self.shape = (max(shape[0], equation.points), *shape[1:])
        self.marks = np.full((1, 1), pieces) if marks is None else marks
        self.operations = step_operations(equation, math.prod(self.shape))

        may_skip_nodes = nodes == "ends" and not (backend.traced or sliced)
        repeated = self._repeated_pieces() if may_skip_nodes else np.zeros(pieces, bool)
        effort = grid.exponential.effort(equation) if grid.exponential else Effort(*np.zeros((2, pieces), int))
        crossed = effort.parts * grid.waits + repeated
        crossing = bool(crossed.any())
        saved = self.marks.ravel() if namespace(self.marks) is np else np.arange(pieces)
        schedule = Schedule(grid, crossed, saved, backward, nodes == "quadrature", slices)

        # Propagators and a dissipator have sizes of their own, so there would be no program to share.
        steps = math.inf if crossing or sliced else schedule.edges[-1] + len(schedule.lengths)
        self.layout = layout or Layout.of(backend, self.shape, steps)
        tables = self._tables(readers, integrand, bands=not repeated.any())
        tables = tables._replace(crossings=self._crossings(repeated))
        self.stretches = Stretches(equation, schedule, tables, self.layout, sliced, self.operations, effort.steps)

    def __call__(self, y: Array) -> list[Evolved]:
        """What becomes of this state, in each of the grid's copies."""
        return self.resume([y] * self.grid.copies)

    def resume(self, states: Sequence[Array], totals: Sequence[PyTree] | None = None) -> list[Evolved]:
        """From a state for each copy. The integrand may go on from the totals of an evolution with this layout."""
        layout = self.layout
        stretches = self.stretches
        integrand = stretches.tables.integrand
        states = [layout.state(y) for y in states]
        if totals is None:
            totals = [integrand and integrand.totals(states[0])] * len(states)
        else:
            totals = jax.tree.map(lambda total: layout.fit(total, "P" + " 0" * (total.ndim - 1)), list(totals))

        advance = stretches.trace if layout.backend.traced else stretches.run
        if not stretches.has_copies:
            return [self._fetched(*advance(states[0], totals[0]))]
        stacked = jax.tree.map(lambda *copies: np.array(copies), (states[0], totals[0]), (states[-1], totals[-1]))
        y, sums, readings = advance(*stacked)
        y, sums = jax.tree.map(np.asarray, (y, sums))
        saved = len(stretches.schedule.saved)
        return [
            self._fetched(y[copy], _copy_of(sums, copy), tuple(rows[copy * saved :][:saved] for rows in readings))
            for copy in range(self.grid.copies)
        ]

    def _fetched(self, y: Array, totals: PyTree, readings: tuple[Array, ...]) -> Evolved:
        layout = self.layout
        final = layout.fetch(y)[(slice(None), *map(slice, self.shape[1:]))]
        row = namespace(self.marks).searchsorted(self.stretches.schedule.saved, self.marks)
        at_marks = tuple(pick(layout.fetch(rows), row) for rows in readings)
        return Evolved(final, at_marks, jax.tree.map(layout.fetch, totals))

    def _tables(self, readers: tuple[Reader, ...], integrand: Integrand | None, bands: bool) -> Tables:
        equation = self.equation
        layout = self.layout
        generator = equation.once((layout, bands), lambda: on_device(equation.generator, layout, bands))
        transposed = on_device(adjoint.transposed(equation.generator), layout) if layout.backend.traced else None
        if layout.shared:  # what is not asked for is done all the same, so that there is only one program
            integrand = integrand or Occupancy(False)
            readers = readers or (BLANK,)
        integrand = integrand and integrand.on_device(layout)
        readers = tuple(reader.on_device(layout) for reader in readers)
        return Tables(generator, transposed, Pulses.of(equation, layout), (), integrand, readers)

    def _repeated_pieces(self) -> Bool[np.ndarray, " pieces"]:
        """Those that come so often that it is cheaper to step the identity through one of them."""
        counts = self.grid.counts
        none = np.zeros(len(counts), bool)
        identity_cost = self.shape[1] / self.shape[-1]  # over that of the state
        if len(self.shape) > 3 or np.count_nonzero(counts) <= 2 * identity_cost or not self.equation.timeline.tabulated:
            return none
        long = counts > _BLOCK_STEPS
        stepping = self.operations * (counts + _BLOCK_STEPS) * long
        if stepping.sum() < 10 * EVOLUTION_OPERATIONS:
            return none
        first = propagators.kinds(self.equation, long, counts)[0]
        crossing = STEP_OPERATIONS + math.prod(self.shape) * self.shape[1]
        saved = np.bincount(first)[first] * (stepping - crossing)
        return saved > stepping * identity_cost + EVOLUTION_OPERATIONS

    def _crossings(self, repeated: Bool[np.ndarray, " pieces"]) -> tuple[Crossing, ...]:
        grid = self.grid
        crossings = []
        if grid.exponential and grid.waits.any():
            crossings.append(grid.exponential.crossing(self.equation, grid.waits, self.layout, self.backward))
        if repeated.any():
            crossings.append(self._stepped_propagators(repeated))
        return tuple(crossings)

    def _stepped_propagators(self, repeated: Bool[np.ndarray, " pieces"]) -> Propagators:
        """One for each kind of piece and each copy of the state."""
        equation = self.equation
        layout = self.layout
        first, turns = propagators.kinds(equation, repeated, self.grid.counts)
        blocks = Blocks.of(equation.charge, driven=bool(equation.driven[repeated].any()))
        matrices = []
        kind = np.zeros((2, len(first)), int)
        for piece in np.unique(first[repeated]):
            for copy, whole in enumerate(self._stepped_identity(piece)):
                matrices.append(whole[:, blocks.rows[..., None], blocks.rows[:, None]])
                kind[copy, piece] = len(matrices)
        return Propagators(
            blocks.on_device(layout),
            layout.fit(np.stack(matrices, 1), "P 0 0 0 0"),
            layout.fit(kind[:, first], "0 pieces"),
            layout.fit(turns, "P pieces"),
        )

    def _stepped_identity(self, piece: int) -> list[Array]:
        """The [P, rows, rows] propagator across one piece, for each copy."""
        counts = np.where(np.arange(len(self.grid.counts)) == piece, self.grid.counts, 0)
        alone = Grid(counts, np.zeros(len(counts), bool), doubling=self.grid.doubling)
        identity = np.eye(self.shape[1])[None]
        shape = (self.shape[0], *identity.shape[1:])
        backend = self.layout.backend
        layout = Layout.of(backend, shape, math.inf)  # a shared program would be padded along both axes
        evolution = Evolution(self.equation, alone, backend, shape, backward=self.backward, layout=layout)
        return [evolved.final for evolved in evolution(identity)]


def _without_empty_pieces(grid: Grid, lengths: Array) -> Grid:
    """A piece of no length needs nothing, unless it is traced and may open up."""
    if namespace(lengths) is not np:
        return grid
    lasts = lengths.any(0)
    return Grid(grid.counts * lasts, grid.waits & lasts, grid.exponential, grid.doubling)


def _copy_of(totals: PyTree, copy: int) -> PyTree:
    return jax.tree.map(lambda both: both[copy], totals)
