"""How the host's tables are laid out on the device: their precision, their padding, and which device holds what."""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Complex

from jaxboson.numerics import Array, namespace, pad, spread
from jaxboson.solver.device.kernel import Sparse

State: TypeAlias = Complex[jax.Array, "*rows B P"]
"""On the device: [D, B, P] for B independent vectors at each of P points, or [D, D, B, P] for Hermitian matrices."""

COMPILING = 2e8
"""Compiling a program is worth about this many operations, each a complex multiply-add."""
PADDING = 2e8
"""The most operations that a run spends on padding, in order to share a program with others."""

_BUCKETS = {"pieces": (16, 64, 256), "R": (1,), "W": (1,)}
"""The sizes to which an axis is padded, so that most edits compile nothing. After the last they double."""
_SHARED_BUCKETS = {
    "P": (1, 4, 16, 64),
    "B": (1, 4, 16, 64),
    "pieces": (256,),
    "R": (16, 64),
    "W": (64,),
    "fluxes": (2,),
    "slots": (4,),
    "couplings": (4,),
    "tones": (4,),
    "terms": (8,),
    "C": (8,),
    "pairs": (8,),
    "J": (8,),
}
"""The same in a program that small jobs share."""
_SHARED = {
    1: {36: 4, 144: 12, 400: 12, 1152: 16},
    4: {36: 4, 144: 8, 288: 8},
    16: {36: 8, 144: 8, 288: 8},
    64: {36: 4},
}
"""The shared programs: for so many vectors at all points, the rows of each and its least slots for couplings."""
_FREE_ENTRIES = 144
"""A state of so few entries takes next to no arithmetic, so its padding costs nothing."""


class Backend(NamedTuple):
    traced: bool = False
    """Whether the solve is part of a traced program. Otherwise the host calls compiled ones."""
    double: bool = True
    devices: int = 1
    reversible: bool = True
    """Whether a traced program must allow reverse mode, whose loops cannot stop early."""

    @property
    def epsilon(self) -> float:
        return 2.0**-52 if self.double else 2.0**-23


class Layout(NamedTuple):
    """For one state of the shape [P, *rows, B]."""

    backend: Backend
    points: int
    vectors: int
    shared: bool
    """Whether all axes are padded to a few sizes, so that a small job and its edits share one program."""
    rows: int = 0
    """What the axis D is padded to, if that is given."""
    couplings: int = 0
    """The least that the slots of the constant part of H are padded to."""

    @classmethod
    def of(cls, backend: Backend, shape: tuple[int, ...], steps: float) -> "Layout":
        """A small state shares a program, unless so many steps would waste too much on its padding."""
        points, size, *_, vectors = shape
        if points == vectors == 1:  # there is nothing to deal out
            backend = backend._replace(devices=1)
        own = cls(backend, points, vectors, shared=False)
        if len(shape) > 3 or backend.traced or steps == math.inf:
            return own

        shared = cls(backend, points, vectors, shared=True)
        width = shared.size("P", points) * shared.size("B", vectors)
        for rows, couplings in _SHARED.get(width, {}).items():
            if rows >= size:
                padding = rows * width - math.prod(shape)
                wasted = steps * padding * 4 * (couplings + 8)
                worthwhile = rows * width <= _FREE_ENTRIES or wasted < PADDING
                return shared._replace(rows=rows, couplings=couplings) if worthwhile else own
        return own

    @classmethod
    def exact(cls, backend: Backend, shape: tuple[int, ...]) -> "Layout":
        """With no padding of the state, for what is done beside the program. The host has double precision."""
        beside = Backend(backend.traced, double=backend.double or not backend.traced)
        return cls(beside, shape[0], shape[-1], shared=False)

    @property
    def real(self) -> type:
        return np.float64 if self.backend.double else np.float32

    @property
    def dealt(self) -> str:
        """The axis that the devices share out."""
        return "P" if self.points > 1 else "B"

    def size(self, axis: str, count: int) -> int:
        """What an axis of this name and length is padded to. An axis that is named by a number stays as it is."""
        if axis == "D" and self.rows:
            return self.rows
        if axis == "couplings":
            count = max(count, self.couplings)
        if self.shared and axis == "B":
            count = self.vectors
        if self.shared and axis == "R":
            count = max(count, self.rows // 16)

        buckets = _SHARED_BUCKETS if self.shared else _BUCKETS
        exact = self.backend.traced or (axis == "pieces" and self.points > 1)
        if axis in buckets and not exact:
            count = _bucket(buckets[axis], count)
        if axis == self.dealt:
            count += -count % self.backend.devices
        return count

    def fit(self, array: Array, axes: str, complex_: bool = False) -> Array:
        """The array with these axes, padded with zeros, in the device's precision, and with P last."""
        if axes[0] == "P":
            if self.shared:
                array = spread(array, self.points)
            array = array.transpose(*range(1, array.ndim), 0)
        shape, dtype = _fitted(self, axes, array.shape, "c" if complex_ else array.dtype.kind)
        return pad(array.astype(dtype, copy=False), shape)

    def sparse(self, matrix: Sparse) -> Sparse:
        """The same for a matrix that is not padded."""
        return Sparse(self.fit(matrix.source.clip(0), "0 0"), self.fit(matrix.weight, "P 0 0"))

    def state(self, y: Array) -> Array:
        """The same for a state, which has an entry for every point."""
        axes = "P " + "D " * (y.ndim - 2) + "B"
        return self.fit(spread(y, self.points), axes, complex_=True)

    def fetch(self, array: Array) -> Array:
        """An array from the device, with its P first again and cut to the true points."""
        if not self.backend.traced:
            array = np.asarray(array)
        found = array[..., : self.points].transpose(-1, *range(array.ndim - 1))
        if namespace(found) is np:
            return found.astype(np.result_type(found, float), copy=False)
        return found


@functools.lru_cache(maxsize=4096)
def _fitted(layout: Layout, axes: str, shape: tuple[int, ...], kind: str) -> tuple[tuple[int, ...], type]:
    """The shape and the type on the device, for an array whose P has been moved to the end."""
    names = axes.split()
    if names[0] == "P":
        one_for_all = shape[-1] == 1 < layout.points
        names = [*names[1:], "1" if one_for_all else "P"]
    complex_ = np.complex128 if layout.backend.double else np.complex64
    dtype = {"f": layout.real, "b": layout.real, "c": complex_}.get(kind, np.int32)
    return tuple(map(layout.size, names, shape)), dtype


def _bucket(sizes: tuple[int, ...], count: int) -> int:
    for size in sizes:
        if size >= count:
            return size
    return _bucket((2 * sizes[-1],), count)


def usual_size(count: int) -> int:
    """The next of 4, 5, 6, 8, 10, 12, 16, 20 and so on. An edit then seldom changes the shape of a program."""
    unit = 2 ** max(math.ceil(math.log2(max(count, 1))) - 3, 0)
    units = -(-count // unit)
    return unit * (8 if units == 7 else units)


def placed(array: Array, devices: int, axis: int | None) -> Array:
    """Deals one axis out to the devices, or gives each the whole. XLA derives where all else lies."""
    if devices == 1:
        return array
    names = [] if axis is None else [*[None] * (array.ndim + axis), "batch"]
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh(devices), PartitionSpec(*names)))


def mesh(devices: int) -> Mesh:
    """The type of its axis is stated, since JAX's default for it differs between releases."""
    return Mesh(np.array(jax.devices()[:devices]), ("batch",), axis_types=(AxisType.Auto,))
