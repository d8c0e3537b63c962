"""Takes a state through a schedule: in one traced call, or in compiled calls of about a tenth of a second each."""

import math
import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxboson import programs, progress, work
from jaxboson.numerics import Array, pad
from jaxboson.solver.device.layout import Layout
from jaxboson.solver.equations.equation import Equation
from jaxboson.solver.steps import program
from jaxboson.solver.steps.controls import host_samples
from jaxboson.solver.steps.program import Options, Segment, Stretch, Tables
from jaxboson.solver.steps.schedule import Schedule, Segments

_CALL_SECONDS = 0.1
"""Between calls the host shows progress, and hears Ctrl-C."""
_CALL_OPERATIONS = 2e8
"""About so many fit into that time. Later calls follow the clock."""
_WIDE = 2**14
"""From so many entries on, a step is bound by its passes over memory, and worth sharing among a CPU's cores."""
_BLOCKS = 512
_SEGMENTS = 256
_READINGS = 2**16
"""The most blocks, segments and numbers read in one call."""
_BLOCK_LENGTHS = {8: 2, 64: 4, math.inf: 32}
"""For segments of fewer than so many steps. There are few lengths, since each needs a program of its own."""
_SHARED_BLOCK_LENGTH = 4


class Stretches(NamedTuple):
    equation: Equation
    schedule: Schedule
    tables: Tables
    layout: Layout
    sliced: bool
    operations: float
    """Of one step."""
    crossing_steps: Float[np.ndarray, " pieces"]
    """The steps that one part of each crossed piece is worth."""

    @property
    def has_copies(self) -> bool:
        """Whether the program has room for step doubling. One program then serves runs with it and without."""
        return not (self.layout.backend.traced or self.sliced)

    def trace(self, y: Array, totals: PyTree) -> tuple[Array, PyTree, PyTree]:
        """One block to a segment, of the length that wastes least on padding and on starting blocks."""
        lengths = self.schedule.lengths
        longest = lengths.max() if self.sliced else math.isqrt(lengths.sum())
        starting = 30 if self.sliced else 2  # the steps that the start of a block costs
        starting += self.crossing_steps.max()
        tried = np.unique(np.linspace(1, longest + 1, 64).astype(int))
        blocks = np.maximum(-(-lengths // tried[:, None]), 1).sum(1)
        n = int(tried[np.argmin(blocks * (tried + starting))])

        segments = self.schedule.segments(n, 1)
        count = len(segments.first)
        segments = segments._replace(first=np.arange(count), blocks=np.ones(count, int))
        stretch = self._stretch(segments, n, np.arange(count + 1), count, count)
        options = self._options(len(self.schedule.saved), unrolled=False)
        return program.advance(options, self.tables, stretch, y, totals)

    def run(self, y: np.ndarray, totals: PyTree) -> tuple[Array, PyTree, PyTree]:
        state = y[0] if self.has_copies else y
        wide = state.size >= _WIDE and state.size > len(state)
        read_at_once = sum(reader.size for reader in self.tables.readers) * state.shape[-1]
        rows = min(max(_READINGS // (read_at_once + 1), 1), _SEGMENTS)
        options = self._options(rows, unrolled=wide and jax.default_backend() == "cpu")
        threaded = wide or self._gathers_single_entries(state)
        # Only a slice's dissipator has loops that are small enough to gain from becoming one function.
        advance = programs.program(program.advance, options, threaded=threaded, hasty=wide or not self.sliced)

        n = self._block_length(state.size)
        blocks = int(min(max(_CALL_OPERATIONS / (n * self.operations), 1), _BLOCKS))
        segments = self.schedule.segments(n, blocks)
        crossing = self.crossing_steps[segments.piece] * (segments.piece >= 0)
        load = np.append(0, np.cumsum(segments.blocks + crossing / n))
        progress.lengthen(int(crossing.sum()))
        readings = {}
        with jax.enable_x64(self.layout.backend.double):
            tables = self.tables
            if load[-1] > blocks and self.layout.backend.devices == 1:
                tables = jax.device_put(tables)  # once, for all calls
            first = 0
            while first < len(segments.first):
                began = time.perf_counter()
                last = _end_of_call(segments, load, first, blocks, rows)
                some = segments.between(first, last)
                bounds = np.flatnonzero(np.concatenate([[True], some.row[1:] != some.row[:-1], [True]]))
                y, totals, read = advance(tables, self._stretch(some, n, bounds, _BLOCKS, _SEGMENTS), y, totals)
                y.block_until_ready()
                readings[some.row[0]] = [np.asarray(part) for part in read]
                progress.report(int(some.end[-1] - some.start[0] + crossing[first:last].sum()))
                # Several processes must make the same calls, so only a lone one may follow its own clock.
                if time.perf_counter() - began < _CALL_SECONDS / 2 and jax.process_count() == 1:
                    blocks = min(2 * blocks, _BLOCKS)
                first = last
        work.add(steps=int(self.schedule.counts.sum() + crossing.sum()))
        return y, totals, _joined(readings, len(self.schedule.read))

    def _gathers_single_entries(self, state: np.ndarray) -> bool:
        """As a lone vector's kernel does without bands. It then has no vectorisation that threads could spoil."""
        generator = self.tables.generator
        is_banded = generator.fixed.source.ndim == 1
        return state.size == len(state) and not is_banded and generator.dense is None

    def _block_length(self, entries: int) -> int:
        """Long blocks start less often. But a segment's last block is padded, and a large state's steps are slow."""
        usual = self.schedule.lengths.mean()
        longest = next(block for below, block in _BLOCK_LENGTHS.items() if usual < below)
        if self.layout.shared:
            longest = _SHARED_BLOCK_LENGTH
        fitting = 2 ** math.floor(math.log2(_WIDE / entries))
        return int(min(max(fitting, 1), longest))

    def _options(self, rows: int, unrolled: bool) -> Options:
        axis = -1 if self.layout.dealt == "P" else -2
        stepped = bool(self.schedule.counts.any() or not self.tables.crossings)
        return Options(rows, stepped, unrolled, self.sliced, self.has_copies, self.layout.backend.devices, axis)

    def _stretch(self, segments: Segments, n: int, bounds: np.ndarray, blocks: int, room: int) -> Stretch:
        """These segments, in tables with room for so many blocks and so many segments."""
        nodes = self.schedule.nodes(segments, n)
        samples = host_samples(self.equation, self.tables.pulses, nodes, self.layout)
        if samples is not None:
            samples = pad(samples, (blocks, *samples.shape[1:]))
        relative = segments._replace(first=segments.first - segments.first[0], row=segments.row - segments.row[0])
        columns = [getattr(relative, name) for name in Segment._fields]
        counts = len(bounds) - 1, segments.first[0]
        return Stretch(
            nodes=pad(np.array(nodes, self.layout.real).swapaxes(0, 1), (blocks, len(nodes), n)),
            samples=samples,
            segments=pad(np.array(columns, self.layout.real).T, (room, len(columns))),
            bounds=pad(bounds.astype(np.int32), (room + 1,)),
            counts=np.array(counts, np.int32),
        )


def _end_of_call(segments: Segments, load: np.ndarray, first: int, blocks: int, rows: int) -> int:
    """The segment after the last that a call from this one has room for. The `load` before each is in blocks."""
    by_blocks = max(np.searchsorted(load, load[first] + blocks, side="right") - 1, first + 1)
    by_readings = np.searchsorted(segments.row, segments.row[first] + rows)
    return int(min(by_blocks, by_readings, first + _SEGMENTS))


def _joined(readings: dict[int, list[np.ndarray]], total: int) -> tuple[np.ndarray, ...]:
    """Each reader's rows, from those of the calls by their first row. A later call writes over an unfinished row."""
    firsts = list(readings)
    counts = [end - first for first, end in zip(firsts, [*firsts[1:], total], strict=True)]
    by_reader = zip(*readings.values(), strict=True)
    return tuple(np.concatenate([rows[:count] for rows, count in zip(own, counts, strict=True)]) for own in by_reader)
