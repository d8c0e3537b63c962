"""The host's side of one evolution: it lays the tables out, and drives the program through the schedule."""

import functools
import math
import time
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxboson import progress
from jaxboson.numerics import Array, namespace, pad, pick, take
from jaxboson.solver import adjoint, program, propagators
from jaxboson.solver.controls import Pulses, sample_functions
from jaxboson.solver.equation import Equation, on_device
from jaxboson.solver.grid import Grid, Nodes, Schedule, Segments
from jaxboson.solver.layout import COMPILING, Backend, Layout
from jaxboson.solver.occupancy import Occupancy
from jaxboson.solver.program import Integrand, Options, Reader, Stretch, Tables
from jaxboson.solver.propagators import Blocks, Propagators
from jaxboson.solver.readers import BLANK

STEP_OPERATIONS, EVOLUTION_OPERATIONS = 5e3, 1e6
"""What a step and an evolution cost before any arithmetic."""
_CALL_SECONDS = 0.1
"""Between calls the host shows progress, and hears Ctrl-C."""
_WIDE = 2**14
"""From so many entries on, a step is bound by its passes over memory, and worth sharing among a CPU's cores."""
_BLOCKS, _SEGMENTS = 512, 256
"""The most in one call."""


class Evolved(NamedTuple):
    """All arrays lead with P. Readings and totals keep the layout's padding on their other axes."""

    final: Array
    readings: Any
    """[P, marks, ...]"""
    totals: Any


def entry_operations(slots: float) -> float:
    """Of one step, for each entry of the state: four stages, whose factors and sums cost as much as four slots."""
    return 4 * (slots + 4)


def step_operations(equation: Equation, entries: int) -> float:
    return STEP_OPERATIONS + entries * entry_operations(sum(len(m.weight[0]) for m in equation.generator[2:] if m))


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
        self.equation, self.shape = equation, (max(shape[0], equation.points), *shape[1:])
        self.marks = np.full((1, 1), len(grid.counts)) if marks is None else marks
        self.operations = step_operations(equation, math.prod(self.shape))
        lengths = equation.timeline.lengths
        if namespace(lengths) is np:  # a piece of no length needs nothing
            grid = Grid(grid.counts * lengths.any(0), grid.waits & lengths.any(0), grid.driven)
        self.sliced = slices is not None
        repeats = nodes == "ends" and not (backend.traced or self.sliced)
        repeated = self._repeated(grid) if repeats else np.zeros(len(grid.counts), bool)
        saved = self.marks.ravel() if namespace(self.marks) is np else np.arange(len(grid.counts))
        self.schedule = Schedule(grid.counts, grid.waits | repeated, saved, backward, nodes == "quadrature", slices)
        crossing = (grid.waits | repeated).any()
        # Propagators and a dissipator have sizes of their own, so there would be no program to share.
        steps = math.inf if crossing or self.sliced else self.schedule.edges[-1] + len(self.schedule.stops)
        self.layout = layout = layout or Layout.of(backend, self.shape, steps)
        generator, pulses = equation.once(
            (layout, crossing),
            lambda: (on_device(equation.generator, layout, bands=not crossing), Pulses.of(equation, layout)),
        )
        transposed = on_device(adjoint.transposed(equation.generator), layout) if backend.traced else None
        if layout.shared:  # what is not asked for is done all the same, so that there is only one program
            integrand, readers = integrand or Occupancy(False), readers or (BLANK,)
        parts = integrand and integrand.on_device(layout), tuple(reader.on_device(layout) for reader in readers)
        self.tables = Tables(generator, transposed, pulses, None, *parts)
        if crossing:
            self.tables = self.tables._replace(propagators=self._propagators(grid, repeated, backward))

    def __call__(self, y: Array, totals: Any = None) -> Evolved:
        """The integrand may go on from the totals of another evolution with this layout."""
        layout, integrand = self.layout, self.tables.integrand
        y = layout.state(y)
        totals = jax.tree.map(lambda total: layout.fit(total, "P" + " 0" * (total.ndim - 1)), totals)
        totals = integrand.totals(y) if integrand and totals is None else totals
        y, totals, readings = (self._trace if layout.backend.traced else self._drive)(y, totals)
        final = layout.fetch(y)[(slice(None), *map(slice, self.shape[1:]))]
        row = namespace(self.marks).searchsorted(self.schedule.saved, self.marks)
        readings = jax.tree.map(lambda rows: pick(layout.fetch(rows), row), readings)
        return Evolved(final, readings, jax.tree.map(layout.fetch, totals))

    def _options(self, rows: int, unrolled: bool) -> Options:
        return Options(rows, unrolled, self.sliced, self.layout.backend.devices, -1 if self.layout.dealt == "P" else -2)

    def _stretch(
        self, segments: Segments, start: np.ndarray, end: np.ndarray, n: int, capacity: tuple[int, int]
    ) -> Stretch:
        """These segments, in tables with room for so many blocks and segments."""
        nodes, fit = self.schedule.nodes(start, end, segments.blocks, n), self.layout.fit
        functions = sample_functions(self.equation, self.tables.pulses, nodes, self.layout)
        relative = segments._replace(first=segments.first - segments.first[0], row=segments.row - segments.row[0])
        bounds = np.flatnonzero(np.diff(segments.row, prepend=-1, append=-1) | self.layout.backend.traced)
        return Stretch(
            Nodes(*(pad(fit(table, "0 0"), (capacity[0], n)) for table in nodes)),
            None if functions is None else pad(functions, (capacity[0], *functions.shape[1:])),
            Segments(*(pad(fit(column, "0"), capacity[1:]) for column in relative)),
            pad(fit(bounds, "0"), (capacity[1] + 1,)),
            len(bounds) - 1,
            np.int32(segments.first[0]),
        )

    def _trace(self, y: Array, totals: Any) -> tuple[Array, Any, Any]:
        """One block to a segment, of the length that wastes least on padding and on starting blocks."""
        lengths = self.schedule.lengths
        longest, starting = (lengths.max(), 30) if self.sliced else (math.isqrt(lengths.sum()), 2)
        tried = np.unique(np.linspace(1, longest + 1, 64).astype(int))
        n = int(tried[np.argmin(np.maximum(-(-lengths // tried[:, None]), 1).sum(1) * (tried + starting))])
        segments, start, end = self.schedule.segments(n, 1)
        segments = segments._replace(first=np.arange(len(start)), blocks=np.ones(len(start), int))
        stretch = self._stretch(segments, start, end, n, (len(start), len(start)))
        return program.advance(self._options(len(self.schedule.saved), False), self.tables, stretch, y, totals)

    def _drive(self, y: np.ndarray, totals: Any) -> tuple[Array, Any, Any]:
        layout, readers, wide = self.layout, self.tables.readers, y.size >= _WIDE and y.size > len(y)
        rows = int(np.clip(2**16 // (sum(reader.size for reader in readers) * y.shape[-1] + 1), 1, _SEGMENTS))
        options, cpu = (
            self._options(rows, wide and jax.default_backend() == "cpu"),
            program.compiled(wide, layout.shared or self.tables.propagators is not None),
        )
        longest = 4 if layout.shared or self.schedule.lengths.mean() < 64 else 32  # a segment's last block is padded
        n = int(np.clip(2 ** math.floor(math.log2(_WIDE / y.size)), 1, longest))
        blocks = int(np.clip(COMPILING / (n * self.operations), 1, _BLOCKS))
        segments, start, end = self.schedule.segments(n, blocks)
        last, first, kept = segments.first + segments.blocks, 0, {}
        with jax.enable_x64(layout.backend.double):
            tables = self.tables if last[-1] <= blocks or layout.backend.devices > 1 else jax.device_put(self.tables)
            while first < len(start):
                full = np.searchsorted(last, segments.first[first] + blocks, side="right")
                until = min(full, first + _SEGMENTS, np.searchsorted(segments.row, segments.row[first] + rows))
                some, began = Segments(*(column[first:until] for column in segments)), time.perf_counter()
                stretch = self._stretch(some, start[first:until], end[first:until], n, (_BLOCKS, _SEGMENTS))
                y, totals, readings = cpu(options, tables, stretch, y, totals)
                jax.block_until_ready(y)
                kept[some.row[0]] = jax.tree.map(np.asarray, readings)
                progress.report(int(end[until - 1] - start[first]))
                # Several processes must make the same calls, so only a lone one may follow its own clock.
                if time.perf_counter() - began < _CALL_SECONDS / 2 and jax.process_count() == 1:
                    blocks = min(2 * blocks, _BLOCKS)
                first = until
        counts = np.diff([*kept, len(self.schedule.saved)])
        return (
            y,
            totals,
            jax.tree.map(
                lambda *parts: np.concatenate([p[:c] for p, c in zip(parts, counts, strict=True)]), *kept.values()
            ),
        )

    def _repeated(self, grid: Grid) -> np.ndarray:
        """The pieces that come so often that it is cheaper to step the identity through one of them."""
        rows, vectors = self.shape[1], self.shape[-1]
        if (
            len(self.shape) > 3
            or not self.equation.timeline.tabulated
            or np.count_nonzero(grid.counts) <= 2 * rows / vectors
        ):
            return np.zeros(len(grid.counts), bool)
        long = grid.counts > 4  # to start a block costs about so many steps, whether it is stepped or crossed
        stepping = self.operations * (grid.counts + 4) * long
        if stepping.sum() < 10 * EVOLUTION_OPERATIONS:
            return np.zeros(len(grid.counts), bool)
        first = propagators.kinds(self.equation, grid.counts, long)[0]
        crossing = STEP_OPERATIONS + math.prod(self.shape) * rows
        return np.bincount(first)[first] * (stepping - crossing) > stepping * rows / vectors + EVOLUTION_OPERATIONS

    def _propagators(self, grid: Grid, repeated: np.ndarray, backward: bool) -> Propagators:
        equation, layout = self.equation, self.layout
        pieces, fit = np.arange(len(grid.counts)), layout.fit
        alike = (grid.waits | repeated) & (not layout.backend.traced)
        first, turns = propagators.kinds(equation, grid.counts, alike)
        waits, trains = np.unique(first[grid.waits]), np.unique(first[repeated])
        rows, place, charge = Blocks.of(
            equation.charge, grid.driven or bool(repeated.any() and equation.driven[repeated].any())
        )
        blocks, matrices = Blocks(fit(rows, "0 0"), fit(place, "D"), fit(charge, "0 0")), []
        if len(waits):
            key = layout, waits.tobytes(), rows.shape, backward
            matrices.append(equation.once(key, lambda: self._exponentials(waits, blocks, backward)))
        identity = np.eye(self.shape[1])[None]
        for piece in trains:
            alone = Grid.stepped(grid.counts * (pieces == piece))
            whole = Evolution(equation, alone, layout.backend, (self.shape[0], *identity.shape[1:]), backward=backward)(
                identity
            ).final
            matrices.append(fit(whole[:, None, rows[..., None], rows[:, None]], "P 0 0 0 0"))
        kind = np.zeros(len(pieces), int)
        kind[np.append(waits, trains)] = np.arange(len(waits) + len(trains))
        joined = matrices[0] if len(matrices) == 1 else np.concatenate(matrices)
        return Propagators(blocks, joined, fit(kind[first], "pieces"), fit(turns, "P pieces"))

    def _exponentials(self, waits: np.ndarray, blocks: Blocks, backward: bool) -> Array:
        equation, layout, (generator, _, pulses, *_), ones = (
            self.equation,
            self.layout,
            self.tables,
            np.ones((len(waits), 1)),
        )
        nodes = Nodes(waits[:, None], ones * (not backward), -ones if backward else ones, ones)
        frame = take(propagators.carriers(equation) * equation.timeline.lengths, nodes.piece) * nodes.step[None]
        given = Nodes(*(layout.fit(table, "0 0") for table in nodes)), sample_functions(equation, pulses, nodes, layout)
        traced = functools.partial(propagators.exponentials, layout.backend.reversible)
        program = traced if layout.backend.traced else propagators.compiled()
        with jax.enable_x64(layout.backend.double):
            return program(
                layout.size("P", layout.points), generator, pulses, *given, layout.fit(frame, "P 0 0"), blocks
            )
