"""A model from the arguments of `qutip.mesolve`."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxboson.algebra.bands import banded
from jaxboson.algebra.polynomial import Polynomial, n, total
from jaxboson.errors import InputError
from jaxboson.io.qutip import imported
from jaxboson.model.system import System


def from_qutip(H: Any, c_ops: Any = (), *, args: Mapping[str, Any] | None = None, tlist: Any = None) -> System:
    """A `System` from what `qutip.mesolve` takes, in its units: H is angular, and times are whatever makes it so.

    The modes "m0", "m1", … follow `dims`. The matrices are the whole model, so there is no truncation error.
    The evolution starts at time 0.

    Args:
        H: A `Qobj`, a `QobjEvo`, or a list of operators and `[operator, coefficient]` pairs. A coefficient is a
            function, a string, a table of values or a `qutip.Coefficient`, and QuTiP itself evaluates it.
        c_ops: Each in any of those forms. One that depends on time needs `residual="full"`, which `auto` takes.
        args: For the coefficients.
        tlist: The times of a table.
    """
    qutip = imported()
    listed = list(c_ops) if isinstance(c_ops, list | tuple) else [] if c_ops is None else [c_ops]
    named = {"H": H} | {f"c_ops[{k}]": given for k, given in enumerate(listed)}
    parts = {key: _parts(qutip, given, key, args, tlist) for key, given in named.items()}
    dims = parts["H"][0][0].dims
    for key in (key for key, found in parts.items() if found[0][0].dims != dims):
        raise InputError(f"{key} has the dims {parts[key][0][0].dims}, but H has {dims}")
    sizes = dims[0] if math.prod(dims[0]) == parts["H"][0][0].shape[0] else [parts["H"][0][0].shape[0]]
    shape = {f"m{k}": int(size) for k, size in enumerate(sizes)}

    def matrix(operator: Any) -> Any:
        return scipy.sparse.csr_array(operator.to("csr").data_as("csr_matrix"))

    terms = [(matrix(operator) / (2 * math.pi), f) for operator, f in parts.pop("H")]
    hamiltonian = [(banded(m, shape), f) if f else _with_frequencies(m, shape) for m, f in terms]
    jumps = [(rate, banded(matrix(jump), shape)) for found in parts.values() for rate, jump in _jumps(found)]
    return System(shape, hamiltonian, jumps)


def _parts(qutip: Any, given: Any, key: str, args: Any, tlist: Any) -> list[tuple[Any, Any]]:
    """Operators, each with its coefficient or None."""
    try:
        whole = qutip.QobjEvo(given, args=dict(args or {}), tlist=tlist)
        whole(0.0)
    except Exception as error:  # QuTiP raises all kinds, and so may the user's function
        raise InputError(
            f"{key}: QuTiP cannot evaluate it ({error}); give args for its names, and tlist for a table"
        ) from None
    if whole.issuper:
        raise InputError(f"{key} is a superoperator; give the Hamiltonian and the collapse operators themselves")
    if not whole.isoper or whole.shape[0] != whole.shape[1]:
        raise InputError(f"{key} must be a square operator")
    found = [(part, None) if isinstance(part, qutip.Qobj) else tuple(part) for part in whole.to_list()]
    if not all(isinstance(operator, qutip.Qobj) for operator, _ in found):
        raise InputError(f"{key} is a function that returns an operator; give it as a list of [operator, coefficient]")
    return found or [(whole(0.0), None)]


def _with_frequencies(matrix: Any, shape: dict[str, int]) -> Polynomial:
    """With each mode's own frequency as the coefficient of its n, by which a rotating frame turns."""
    dims, diagonal = tuple(shape.values()), matrix.diagonal().real
    frequencies = diagonal[np.ravel_multi_index(tuple(np.eye(len(dims), dtype=int)), dims, mode="clip")] - diagonal[0]
    linear = scipy.sparse.diags_array(frequencies @ np.indices(dims).reshape(len(dims), -1))
    return total(
        [banded(matrix - linear, shape), *(f * n(mode) for mode, f in zip(shape, frequencies.tolist(), strict=True))]
    )


def _jumps(parts: list[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """Fixed jumps with rates, of either sign, that add up to the dissipator of Σ f_k(t)·L_k."""
    if len(parts) == 1 and parts[0][1] is None:
        yield 1.0, parts[0][0]
        return
    for operator, f in parts:
        yield functools.partial(_rate, f, f, 1), operator
    for (one, f), (other, g) in itertools.combinations(parts, 2):
        for turn in (1, -1, 1j, -1j):
            yield functools.partial(_rate, f, g, turn / 2), one + turn * other


def _rate(f: Any, g: Any, factor: complex, t: float) -> float:
    return complex(factor * (f(t) if f else 1) * np.conj(g(t) if g else 1)).real
