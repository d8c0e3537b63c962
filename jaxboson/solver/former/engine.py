"""Where the core runs: arrays padded to a few sizes, one compiled program for each, and devices that share them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxboson import compiler
from jaxboson.numerics import Array, namespace, pad, spread
from jaxboson.solver.former import adjoint, core
from jaxboson.solver.former.core import Controls, Generator
from jaxboson.solver.former.kernel import Sparse, banded, separated, transposed

SECONDS_PER_ENTRY = 5e-9
"""Roughly what one slot of one state's entry adds to a step, on one CPU core."""
SECONDS_PER_STEP = 2e-6
"""What a step costs before any arithmetic."""
ROW_SLOTS = 4
"""The factors and sums of a step cost each entry as much as this many slots."""
_SMALL = 1024
"""Entries of the largest state that is padded to a bucket."""
_OWN_PROGRAM_SECONDS = 0.15
"""A march that takes longer repays a program of its exact sizes."""
_CHUNK_SECONDS = 1e-3
"""Long enough to hide a call's overhead."""
_SMALLEST, _SMALLEST_BATCH, _FEWEST_ROWS, _FEWEST_VECTORS = 32, 128, 8, 4
"""The least bucket: the entries of one vector and of a batch, and a batch's rows and vectors."""
_SMALL_CHUNK, _SMALL_CHUNK_ENTRIES = 16, 2**12
_ONE_KERNEL = 2**11
"""Up to so many entries, XLA's overhead between a step's operations would be much of its time."""
_UNROLLED_ENTRIES = 2**13
"""From here on a step is bound by its passes over memory, unless it is that of a single vector."""
_THREADED_ENTRIES, _THREADED_WIDTH = 2**15, 16
"""XLA shares a loop among cores at a profit only if it is this large, and vectorises it only if this wide."""
_UNROLLED_SLOTS = 24
"""Bands and separated jumps are compiled slot by slot, which is slow for more."""
_BANDED_SLOTS = range(4, _UNROLLED_SLOTS + 1)
"""Fewer do not repay the padded copy that bands are read from."""


class Engine(NamedTuple):
    staged: bool = False
    """Whether the march is part of a traced program. Otherwise the host drives it."""
    double: bool = True
    devices: int = 1


class Stepper:
    """The core, set up for one generator and for states of the shape [P, *rows, B]."""

    def __init__(
        self, generator: Generator, shape: tuple[int, ...], steps: int, engine: Engine, chunk: int = 0
    ) -> None:
        self.engine, self.shape = engine, shape
        points, *rows, vectors = shape
        self.rows = rows if generator.jumps is not None else [math.prod(rows)]
        slots = ROW_SLOTS + sum(len(part.source) for part in generator[2:] if part is not None)
        seconds = SECONDS_PER_STEP + SECONDS_PER_ENTRY * math.prod(shape) * slots
        self.small = not engine.staged and math.prod(shape) <= _SMALL and steps * seconds < _OWN_PROGRAM_SECONDS
        self.padded = [*self.rows, vectors, points]
        if self.small:
            self.padded[-2:] = _bucket(vectors), _bucket(points)
            if generator.jumps is None:
                self.padded = _tiny(_bucket(self.rows[0]), *self.padded[-2:])
        fitting = _SMALL_CHUNK_ENTRIES / math.prod(self.padded) if self.small else _CHUNK_SECONDS / seconds
        self.chunk = chunk or 2 ** max(int(math.log2(max(fitting, _SMALL_CHUNK * self.small))), 0)
        devices, axis = engine.devices if vectors * points > 1 else 1, -1 if points > 1 else -2
        self.padded[axis] += -self.padded[axis] % devices
        if engine.staged:
            mirror = generator._replace(fixed=transposed(generator.fixed), driven=transposed(generator.driven, True))
            mirror = mirror._replace(jumps=generator.jumps and transposed(generator.jumps, True))
            self.generators: tuple[Generator, ...] = self._tables(generator), self._tables(mirror)
            self.program = _shared(adjoint.steps, devices, axis)
            return
        threaded = (
            math.prod(shape) >= _THREADED_ENTRIES and vectors * points * math.prod(self.rows[1:]) >= _THREADED_WIDTH
        )
        self.program = _program(devices, axis if devices > 1 else 0, threaded)
        self.generators = (self._tables(generator),)
        if not self.small and devices == 1:
            with jax.enable_x64(engine.double):
                self.generators = jax.device_put(self.generators)

    def load(self, y: Array) -> Array:
        """A state as the core takes it."""
        y = spread(y, self.shape[0]).reshape(self.shape[0], *self.rows, self.shape[-1])
        return self._fitted(y, self.padded, complex)

    def unload(self, states: Array) -> Array:
        """[P, n, *rows, B] from n of the core's states."""
        states = states if self.engine.staged else np.asarray(states)
        kept = states[:, : self.rows[0], ..., : self.shape[-1], : self.shape[0]]
        return kept.transpose(-1, *range(kept.ndim - 1)).reshape(self.shape[0], len(states), *self.shape[1:])

    def last(self, y: Array) -> Array:
        """[P, *rows, B] from one of the core's states."""
        return self.unload((y if self.engine.staged else np.asarray(y))[None])[:, 0]

    def fit(self, controls: Controls) -> Controls:
        """Controls as the core takes them, for a whole number of chunks."""
        h, drives, flux, active, dither = controls
        steps, points = h.shape[1], self.padded[-1]
        steps += 0 if self.engine.staged else -steps % self.chunk
        slots = self._slots(drives.shape[3], 4)
        return Controls(
            self._fitted(spread(h, self.shape[0]), (steps, points), float),
            self._fitted(spread(drives, self.shape[0]), (steps, 3, slots, points), complex),
            self._fitted(spread(flux, self.shape[0]), (steps, 2, self._slots(flux.shape[3], 2), points), float),
            None if active is None else pad(active, (steps, slots)).astype(np.int32),
            None if self.engine.double else self._fitted(dither[None], (steps, 1), float)[:, 0],
        )

    def __call__(self, y: Array, controls: Controls, keep: bool = True) -> tuple[Array, list[Array]]:
        """The final state, and each chunk's states if they are to be kept."""
        if self.engine.staged:
            y, states = self.program(self.generators[0], y, controls, self.generators[1])
            return y, [states]
        chunks = []
        with jax.enable_x64(self.engine.double):
            for first in range(0, len(controls.h), self.chunk):
                some = Controls(*(part if part is None else part[first : first + self.chunk] for part in controls))
                y, states = self.program(self.generators[0], y, some)
                chunks += [states] * keep
        return y, chunks

    def _tables(self, generator: Generator) -> Generator:
        size, points = self.padded[0], self.padded[-1]

        def fitted(matrix: Sparse, rows: int, kind: type | None = None, in_bands: bool = False) -> Sparse:
            slots, weight = self._slots(len(matrix.source), 4), matrix.weight
            if len(weight) > 1 and namespace(weight) is np and (weight == weight[0]).all():
                weight = weight[:1]
            shape = slots, rows, points if len(weight) > 1 else 1
            bands = banded(matrix.source) if in_bands and slots in _BANDED_SLOTS else None
            source = pad(matrix.source.clip(0), shape[:2]).astype(np.int32) if bands is None else bands
            return Sparse(source, self._fitted(weight, shape, kind))

        jumps = generator.jumps and fitted(generator.jumps, generator.jumps.source.shape[1])
        if jumps and jumps.source.shape[1] == size**2 and 0 < len(jumps.source) <= _UNROLLED_SLOTS:
            jumps = jumps._replace(source=separated(jumps.source, size))
        # A gather takes a lone vector's entries one at a time, and slices are then faster.
        lone = not (self.small or self.engine.staged) and math.prod(self.padded) == size
        driven_rows = size if self.small else generator.driven.source.shape[1]
        general = complex if self.small else None  # so that lossless and lossy jobs share a program
        return Generator(
            self._fitted(spread(generator.diagonal, self.shape[0]), (size, points), general),
            self._fitted(generator.flux[None], (self._slots(len(generator.flux), 2), size, 1), float)[..., 0],
            fitted(generator.fixed, size, general, lone),
            fitted(generator.driven, driven_rows, in_bands=lone and driven_rows == size),
            jumps,
        )

    def _slots(self, count: int, multiple: int) -> int:
        return max(count + -count % multiple, multiple) if self.small else count

    def _fitted(self, array: Array, shape: Any, kind: type | None) -> Array:
        """The array with its points last, padded, and in the engine's precision."""
        real, planar = (np.float64, np.complex128) if self.engine.double else (np.float32, np.complex64)
        dtype = planar if kind is complex or array.dtype.kind == "c" else real
        return pad(array.transpose(*range(1, array.ndim), 0).astype(dtype, copy=False), shape)


def _bucket(size: int) -> int:
    """The next of 1, 2, 4, 8, 16, 32, 64, 96, 128, 192, 256, …"""
    power = 1 << (size - 1).bit_length()
    return 3 * power // 4 if 64 < size <= 3 * power // 4 else power


def _tiny(rows: int, vectors: int, points: int) -> list[int]:
    """Coarser still where padding costs next to nothing, so that all of one qubit's gates share a program."""
    vectors = _FEWEST_VECTORS if points == 1 < vectors < _FEWEST_VECTORS else vectors
    return [max(rows, min(_SMALLEST_BATCH // (vectors * points), _SMALLEST), _FEWEST_ROWS), vectors, points]


@functools.cache
def _program(devices: int, axis: int, threaded: bool) -> Any:
    return jax.jit(
        _shared(_steps if devices == 1 else core.steps, devices, axis), compiler_options=compiler.options(threaded)
    )


def _steps(generator: Generator, y: Array, controls: Controls) -> tuple[Array, Array]:
    """`core.steps`, which a CPU compiles into one function where the state is small, and unrolls where it is large."""
    cpu = jax.default_backend() == "cpu"
    # XLA hands a real sum to a library, which one function cannot call.
    if y.size > _ONE_KERNEL or len(generator.flux) > core.FEW_FLUXES or not cpu:
        return core.steps(generator, y, controls, unrolled=cpu and y.size >= _UNROLLED_ENTRIES and y.size > len(y))
    return compiler.apart(core.steps, generator, y, controls, xla_cpu_small_call="true")


def _shared(steps: Callable[..., Any], devices: int, axis: int) -> Callable[..., Any]:
    """`steps`, with the state's points (axis −1) or vectors (axis −2) dealt out to the devices."""
    if devices == 1:
        return steps

    def split(array: Array, rank: int = 0) -> PartitionSpec:
        return PartitionSpec(*[None] * (array.ndim + rank + axis), "batch")

    def shared(generator: Generator, y: Array, controls: Controls, *others: Generator) -> Any:
        def by_point(array: Array) -> PartitionSpec:
            varies = axis == -1 and array.dtype.kind != "i" and array.shape[-1] == y.shape[-1]
            return split(array) if varies else PartitionSpec()

        tables = [jax.tree.map(by_point, table)._replace(flux=PartitionSpec()) for table in (generator, *others)]
        moves = jax.tree.map(by_point, controls)._replace(dither=PartitionSpec())
        given, made = (tables[0], split(y), moves, *tables[1:]), (split(y), split(y, 1))
        mapped = jax.shard_map(steps, mesh=mesh(devices), in_specs=given, out_specs=made, check_vma=False)
        states = mapped(generator, y, controls, *others)
        if jax.process_count() == 1:
            return states
        return lax.with_sharding_constraint(states, NamedSharding(mesh(devices), PartitionSpec()))

    return shared


def mesh(devices: int) -> Mesh:
    """The type of its axis is stated, since JAX's default for it differs between releases."""
    return Mesh(np.array(jax.devices()[:devices]), ("batch",), axis_types=(AxisType.Auto,))
