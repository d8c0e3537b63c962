"""How the host's tables are laid out on the device: their precision, their padding, and which device holds what."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxboson.numerics import Array, namespace, pad, spread

COMPILING = 2e8
"""Compiling a program is worth about this many operations, each a complex multiply-add."""
_BUCKETS = {"pieces": (16, 64, 256), "R": (1,), "W": (1,)}
"""The sizes to which an axis is padded, so that most edits compile nothing. After the last they double."""
_SHARED_BUCKETS = {
    "P": (1, 4, 16, 64),
    "B": (1, 4, 16, 64),
    "pieces": (256,),
    "R": (16, 64),
    "W": (64,),
    "fluxes": (2,),
}
_SHARED_BUCKETS |= dict.fromkeys(("slots", "couplings", "tones"), (4,)) | dict.fromkeys(
    ("terms", "C", "pairs", "J"), (8,)
)
_SHARED = {1: {144: 8, 1152: 16}, 4: {36: 4, 144: 8, 288: 8}, 16: {36: 8, 288: 8}, 64: {36: 4}, 256: {16: 4}}
"""The shared programs: for so many vectors at all points, the rows of each and its least slots for couplings."""
_wasted: dict[tuple[int, ...], float] = defaultdict(float)
"""The operations that each shape has spent on padding."""


class Backend(NamedTuple):
    traced: bool = False
    """Whether the solve is part of a traced program. Otherwise the host calls compiled ones."""
    double: bool = True
    devices: int = 1
    reversible: bool = True
    """Whether a traced program must allow reverse mode, whose loops cannot stop early."""

    @property
    def epsilon(self) -> float:
        return float(np.finfo(np.float64 if self.double else np.float32).eps)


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
        """A small state shares a program, until its padding has cost as much as compiling its own would."""
        if shape[0] == shape[-1] == 1:  # there is nothing to deal out
            backend = backend._replace(devices=1)
        # On so few rows, four vectors take little longer than one.
        vectors = max(shape[-1], 4) if shape[0] == 1 and shape[1] <= min(_SHARED[4]) else shape[-1]
        shared = cls(backend, shape[0], vectors, True)
        width = shared.size("P", shape[0]) * shared.size("B", vectors)
        shareable = len(shape) == 3 and not backend.traced and steps < math.inf
        for rows, couplings in _SHARED.get(width, {}).items() if shareable else ():
            if rows >= shape[1]:
                waste = steps * (rows * width - math.prod(shape)) * 4 * (couplings + 8)
                _wasted[shape] += waste * (rows * width > 144)  # the smallest has next to no arithmetic
                if max(waste, _wasted[shape]) < COMPILING:
                    return shared._replace(rows=rows, couplings=couplings)
                break
        return cls(backend, shape[0], shape[-1], False)

    @classmethod
    def exact(cls, backend: Backend, shape: tuple[int, ...]) -> "Layout":
        """With no padding of the state, for what is done beside the program."""
        return cls(Backend(backend.traced, backend.double or not backend.traced), shape[0], shape[-1], False)

    @property
    def real(self) -> type:
        return np.float64 if self.backend.double else np.float32

    @property
    def dealt(self) -> str:
        """The axis that the devices share out."""
        return "P" if self.points > 1 else "B"

    def size(self, axis: str, count: int) -> int:
        """What an axis of this name and length is padded to. An axis that is named by a number stays as it is."""
        count = self.vectors if axis == "B" and self.shared else count
        count = max(count, {"couplings": self.couplings, "R": self.rows // 16 * self.shared}.get(axis, 0))
        if axis == "D" and self.rows:
            return self.rows
        buckets = _SHARED_BUCKETS if self.shared else {} if self.backend.traced else _BUCKETS
        if axis in buckets and not (self.points > 1 and axis == "pieces"):
            doubled = (buckets[axis][-1] << power for power in itertools.count(1))
            count = next(size for size in itertools.chain(buckets[axis], doubled) if size >= count)
        return count + -count % self.backend.devices if axis == self.dealt else count

    def fit(self, array: Array, axes: str, complex_: bool = False) -> Array:
        """The array with these axes, padded with zeros, in the device's precision, and with P last."""
        names = axes.split()
        if names[0] == "P":
            array = spread(array, self.points) if self.shared else array
            shape = [
                *map(self.size, names[1:], array.shape[1:]),
                1 if len(array) == 1 < self.points else self.size("P", len(array)),
            ]
            array = array.transpose(*range(1, array.ndim), 0)
        else:
            shape = list(map(self.size, names, array.shape))
        kind = "c" if complex_ else array.dtype.kind
        dtype = {"f": self.real, "c": np.result_type(self.real, np.complex64), "b": self.real}.get(kind, np.int32)
        return pad(array.astype(dtype, copy=False), shape)

    def state(self, y: Array) -> Array:
        """The same for a state, which has an entry for every point."""
        return self.fit(spread(y, self.points), f"P {'D ' * (y.ndim - 2)} B", complex_=True)

    def fetch(self, array: Array) -> Array:
        """An array from the device, with its P first again and cut to the true points."""
        array = (array if self.backend.traced else np.asarray(array))[..., : self.points]
        found = array.transpose(-1, *range(array.ndim - 1))
        return found.astype(np.result_type(found, float), copy=False) if namespace(found) is np else found


def usual_size(count: int) -> int:
    """The next of 4, 5, 6, 8, 10, 12, 16, 20 and so on. An edit then seldom changes the shape of a program."""
    unit = 2 ** max(math.ceil(math.log2(max(count, 1))) - 3, 0)
    size = -(-count // unit)
    return unit * (size + (size == 7))


def placed(array: Array, devices: int, axis: int | None) -> Array:
    """Deals one axis out to the devices, or gives each the whole. XLA derives where all else lies."""
    if devices == 1:
        return array
    names = [] if axis is None else [*[None] * (array.ndim + axis), "batch"]
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh(devices), PartitionSpec(*names)))


def mesh(devices: int) -> Mesh:
    """The type of its axis is stated, since JAX's default for it differs between releases."""
    return Mesh(np.array(jax.devices()[:devices]), ("batch",), axis_types=(AxisType.Auto,))
