"""States and operators given entry by entry, as NumPy arrays or QuTiP objects."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxboson.errors import InputError
from jaxboson.model.inputs import checks


class Entries:
    """A sparse matrix on the product of the modes' levels. It is structure, compared by its content."""

    def __init__(self, given: Any, key: str) -> None:
        self.dims = given.dims[0] if is_qobj(given) else None
        data = given.to("csr").data_as("csr_matrix") if is_qobj(given) else given
        if not scipy.sparse.issparse(data):
            data = checks.amplitudes(data, key)
            if data.ndim not in (1, 2) or not data.size:
                raise InputError(f"{key} must be a vector or a matrix, not of shape {data.shape}")
            data = data.reshape(len(data), -1)
        self.matrix = scipy.sparse.coo_array(data, dtype=complex)
        checks.amplitudes(self.matrix.data, key)
        content = b"".join(part.tobytes() for part in (self.matrix.row, self.matrix.col, self.matrix.data))
        self._digest = (self.matrix.shape, hashlib.sha256(content).digest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and self._digest == other._digest and self.dims == other.dims

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<array of shape {self.matrix.shape}>"

    def check(self, levels: Mapping[str, int | None], key: str) -> tuple[int, ...]:
        """The modes' levels, which must match the entries."""
        shape = tuple(count or 0 for count in levels.values())
        if not all(shape):
            raise InputError(f"{key} is given as an array, so every mode needs its levels")
        size = self.matrix.shape[0]
        # A space with restricted excitations has fewer states than its dims, and is not a product.
        factors = [n for n in self.dims if n != 1] if self.dims and np.prod(self.dims) == size else []
        if math.prod(shape) != size or (len(factors) > 1 and factors != [*shape]):
            given = self.dims or self.matrix.shape[0]
            raise InputError(f"{key} has the dimensions {given}, but the modes' levels are {list(shape)}")
        return shape


def is_qobj(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "data_as")


def is_array(value: Any) -> bool:
    return is_qobj(value) or scipy.sparse.issparse(value) or hasattr(value, "__array__")


def fock_levels(index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[..., modes]: the levels of these states of the product basis."""
    return np.stack(np.unravel_index(index, shape), -1)
