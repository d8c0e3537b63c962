"""Readers: the tables by which the device turns a state into the few numbers that are kept."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxboson.numerics import Array, namespace, take
from jaxboson.solver.device.layout import Backend, Layout
from jaxboson.solver.readings.forms import BlockForm, SparseForm, overlaps
from jaxboson.solver.readings.interfaces import Reader
from jaxboson.trees import pytree, static


@pytree
class FormReader:
    """A form of the state's own rows, or of its overlaps with some bras. A matrix has a row for each entry."""

    form: SparseForm | BlockForm
    weights: Complex[Array, "P groups"]
    bras: Complex[Array, "P D S"] | None
    members: int = static()

    def on_device(self, layout: Layout) -> "FormReader":
        bras = None if self.bras is None else layout.fit(self.bras, "P D D", complex_=True)
        return FormReader(
            self.form.on_device(layout), layout.fit(self.weights, "P B", complex_=True), bras, self.members
        )

    @property
    def size(self) -> int:
        return len(self.form.left) if isinstance(self.form, SparseForm) else self.members**2

    def __call__(self, y: Array) -> Complex[Array, "R P"]:
        z = y.reshape(-1, *y.shape[-2:]) if self.bras is None else overlaps(self.bras, y[: len(self.bras)])
        groups = min(len(self.weights), z.shape[1] // self.members)  # either may be padded
        z = z[:, : groups * self.members].reshape(len(z), groups, self.members, -1)
        return self.form(z.swapaxes(1, 2), self.weights[:groups])


BLANK = FormReader(SparseForm(*np.zeros((3, 1, 1), int)), np.ones((1, 1)), None, 1)
"""It reads 0, where a shared program must read something."""


class Rows(NamedTuple):
    """These rows of the state, in the shape of `place`. A place of −1 holds 0."""

    place: Int[Array, "*shape"]
    columns: Int[Array, " K"]

    def on_device(self, layout: Layout) -> "Rows":
        return Rows(layout.fit(self.place, "0 " * self.place.ndim), layout.fit(self.columns, "0"))

    @property
    def size(self) -> int:
        return self.place.size * len(self.columns)

    def __call__(self, y: Array) -> Complex[Array, "*shape K P"]:
        rows = take(y.reshape(-1, *y.shape[-2:])[:, : len(self.columns)], self.place, 0)
        return namespace(rows).where(self.place[..., None, None] < 0, 0, rows)


class BetweenBras(NamedTuple):
    """Reads the matrices bras†·ρ·bras. Each ρ is given whole, or by its diagonal."""

    matrices: Rows
    bras: Complex[Array, "P D S"]
    reader: FormReader

    def on_device(self, layout: Layout) -> "BetweenBras":
        bras = layout.fit(self.bras, "P 0 0", complex_=True)
        return BetweenBras(self.matrices.on_device(layout), bras, self.reader.on_device(layout))

    @property
    def size(self) -> int:
        return self.reader.size

    def __call__(self, y: Array) -> Complex[Array, "R P"]:
        rho = self.matrices(y)
        size, rank, _ = self.bras.shape
        if rho.ndim == 3:
            half = self.bras[:, :, None].conj() * rho[:, None]
        else:
            half = overlaps(self.bras, rho.reshape(size, -1, rho.shape[-1])).reshape(rank, size, *rho.shape[2:])
            half = half.swapaxes(0, 1)
        whole = overlaps(self.bras.conj(), half.reshape(size, -1, half.shape[-1]))
        return self.reader(whole.reshape(rank, rank, *half.shape[2:]).swapaxes(0, 1))


def read_once(reader: Reader, state: Complex[Array, "P *rows B"], backend: Backend) -> Array:
    """[P, 1, ...]: the reading of a state that has left the program."""
    layout = Layout.exact(backend, state.shape)
    return layout.fetch(reader.on_device(layout)(layout.state(state)))[:, None]


def linear_form(
    form: SparseForm, members: int, codes: np.ndarray, place: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> SparseForm:
    """The form as it reads Hermitian matrices, whose entry (i, j) is in the row `place(i, j)`.

    The sum over groups of |ket_n⟩⟨ket_m| is S_mn + i·S_nm for m < n. `codes` lists the m·members + n of each S.
    """
    bra_state, m = np.divmod(form.left, members)
    ket_state, n = np.divmod(form.right, members)
    row = place(ket_state, bra_state)
    weight = form.weight * (row >= 0)

    def entry(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        column = np.searchsorted(codes, first * members + second).clip(max=len(codes) - 1)
        return row.clip(0) * len(codes) + column

    low = np.minimum(m, n)
    high = np.maximum(m, n)
    right = entry(low, high)
    if members > 1:
        right = np.concatenate([right, entry(high, low)], 1)
        weight = np.concatenate([weight, weight * 1j * np.sign(n - m)], 1)
    return SparseForm(np.full(weight.shape, -1), right, weight)
