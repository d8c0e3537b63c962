"""Bilinear forms. Every reading is one, of the amplitudes z of a few states in the evolved kets.

The kets come in groups, such as one for each eigenvector of a mixed state. A form pairs the members of a group, and
adds the groups up with their weights. Like the stepper, it takes arrays with the axis P of points last.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Int

from jaxboson.numerics import Array, namespace, take
from jaxboson.solver.device.kernel import Sparse, dealt, pack, product
from jaxboson.solver.device.layout import Layout


class SparseForm(NamedTuple):
    """Row r is Σ_w weight·conj(z[left])·z[right], where z is numbered by its state and then by its member.

    A `left` of −1 stands for the number 1, which makes the form linear.
    """

    left: Int[Array, "R W"]
    right: Int[Array, "R W"]
    weight: Complex[Array, "R W"]

    def on_rows(self, rows: np.ndarray, members: int) -> "SparseForm":
        """The same form, of an array that holds its states in these rows."""
        left, right = (rows[index // members] * members + index % members for index in self[:2])
        return SparseForm(left, right, self.weight)

    def on_device(self, layout: Layout) -> "SparseForm":
        fit = layout.fit
        return SparseForm(fit(self.left, "R W"), fit(self.right, "R W"), fit(self.weight, "R W", complex_=True))

    def __call__(self, z: Complex[Array, "S members groups P"], weights: Complex[Array, "groups P"]) -> Array:
        flat = z.reshape(-1, *z.shape[2:])
        left = namespace(z, self.left).where(self.left[..., None, None] < 0, 1, take(flat, self.left, 0).conj())
        products = left * take(flat, self.right, 0)
        return (products * weights[None, None] * self.weight[..., None, None]).sum((1, 2))


class BlockForm(NamedTuple):
    """z†·matrix·z between all members, row by row."""

    rows: Int[Array, " S"]
    matrix: Sparse

    def on_rows(self, rows: np.ndarray, members: int) -> "BlockForm":
        return self._replace(rows=rows)

    def on_device(self, layout: Layout) -> "BlockForm":
        source, weight = self.matrix
        matrix = Sparse(layout.fit(source, "0 0"), layout.fit(weight, "P 0 0", complex_=True))
        return BlockForm(layout.fit(self.rows, "0"), matrix)

    def __call__(self, z: Complex[Array, "D members groups P"], weights: Complex[Array, "groups P"]) -> Array:
        z = take(z, self.rows, 0)
        source, weight = self.matrix
        moved = (weight[:, :, None, None] * take(z, source, 0)).sum(0) * weights[None, None]
        left, right = (side.swapaxes(1, 2).reshape(-1, z.shape[1], side.shape[3]) for side in (z, moved))
        return overlaps(left, right).reshape(z.shape[1] ** 2, -1)


def overlaps(bras: Complex[Array, "D S _"], kets: Complex[Array, "D B _"]) -> Complex[Array, "S B P"]:
    return product(bras.swapaxes(0, 1).conj(), kets)


def sparse_form(
    output: np.ndarray, left: np.ndarray, right: np.ndarray, weight: np.ndarray, outputs: int
) -> tuple[SparseForm, scipy.sparse.csr_array]:
    """From a list of entries, each of which adds to one output. Also the matrix that sums its rows into those.

    A long sum takes several rows, so that a short one is not padded to its length.
    """
    order = np.argsort(output, kind="stable")
    output = output[order]
    lengths = np.bincount(output, minlength=outputs)
    mean_length = -(-len(output) // outputs)
    width = int(np.clip(mean_length, 1, max(64, len(output) // 128)))
    rows = np.maximum(-(-lengths // width), 1)
    row_ends = np.cumsum(rows)

    place_in_sum = np.arange(len(output)) - (np.cumsum(lengths) - lengths)[output]
    row = (row_ends - rows)[output] + place_in_sum // width
    entry = pack(row, int(row_ends[-1])).T
    if not entry.size:
        entry = np.full((len(entry), 1), -1)
    form = SparseForm(*(dealt(column[order], entry) for column in (left, right, weight + 0j)))
    sums = scipy.sparse.csr_array((np.ones(row_ends[-1]), np.arange(row_ends[-1]), np.append(0, row_ends)))
    return form, sums
