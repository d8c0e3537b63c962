"""A model from the arguments of `qutip.mesolve`."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxboson.algebra.bands import banded
from jaxboson.algebra.polynomial import Polynomial, n, total
from jaxboson.errors import InputError
from jaxboson.io import lindblad
from jaxboson.io.qutip import imported
from jaxboson.model.functions import Coefficient
from jaxboson.model.system import Matrices, System


def from_qutip(H: Any, c_ops: Any = (), *, args: Mapping[str, Any] | None = None, tlist: Any = None) -> System:
    """A `System` from what `qutip.mesolve` takes, in its units: H is angular, and times are whatever makes it so.

    The modes "m0", "m1", … follow `dims`, less any of dimension 1. A space with restricted excitations is one mode.
    The matrices are the whole model, so the truncation error is only that of the states which the solver leaves out
    because they stay empty. The evolution starts at time 0.

    Args:
        H: A `Qobj`, a `QobjEvo`, or a list of operators and `[operator, coefficient]` pairs. A coefficient is a
            function, a string, a table of values or a `qutip.Coefficient`, and QuTiP itself evaluates it.
            H may also be a Liouvillian of Lindblad form.
        c_ops: The collapse operators, each in any of those forms. One that depends on time needs `residual="full"`,
            which `auto` takes.
        args: The arguments that QuTiP passes to the coefficients.
        tlist: The times at which a table gives a coefficient's values.

    Examples:
        >>> import qutip
        >>> model = jb.from_qutip(qutip.num(3), c_ops=[0.5 * qutip.destroy(3)])
        >>> result = jb.Experiment(model, jb.Expect("n(m0)", state=qutip.basis(3, 2)), duration=4).run()
        >>> print(result.values["n(m0)"].real.round(3))
        [0.736]
    """
    return convert(evolving(H, c_ops, args, tlist=tlist))


def evolving(H: Any, c_ops: Any, args: Any, **reading: Any) -> dict[str, Any]:
    """Each as a `QobjEvo`, by the name that a message gives it. `reading` says how QuTiP reads the coefficients."""
    qutip = imported()
    found = {}
    listed = list(c_ops) if isinstance(c_ops, list | tuple) else [] if c_ops is None else [c_ops]
    for key, given in ({"H": H} | {f"c_ops[{k}]": given for k, given in enumerate(listed)}).items():
        try:
            found[key] = whole = qutip.QobjEvo(given, args=dict(args or {}), **reading)
        except Exception as error:  # QuTiP raises all kinds, and so may the user's function
            raise InputError(
                f"{key}: QuTiP cannot evaluate it ({error}); give args for its names, and tlist for a table"
            ) from None
        for name in (*whole._feedback_functions, *whole._solver_only_feedback):
            raise InputError(
                f"args[{name!r}] is feedback from the state, which jaxboson cannot follow; use QuTiP for it"
            )
        if not (whole.isoper or whole.issuper or whole.shape == (1, 1)) or whole.dims[0] != whole.dims[1]:
            raise InputError(f"{key} must be a square operator, not a {whole.type} with the dims {whole.dims}")
        if space(whole) != space(found["H"]):
            raise InputError(f"{key} has the dims {whole.dims}, but H has {found['H'].dims}")
    return found


def space(operator: Any) -> tuple[list[int], int]:
    """The `dims` and the size of the states that an operator or a superoperator acts on."""
    if operator.issuper:
        return operator.dims[0][0], math.isqrt(operator.shape[0])
    return operator.dims[0], operator.shape[0]


def convert(named: dict[str, Any], start: float = 0.0, spacing: float = math.inf, edges: Any = ()) -> System:
    """QuTiP's time `start` is time 0. Coefficients are sampled at most `spacing` apart, and may jump at `edges`."""
    dims, size = space(named["H"])
    if size == 1:
        raise InputError("H has one state only, so nothing can happen; give a space of two or more")
    shape = {f"m{k}": int(n) for k, n in enumerate(dims if math.prod(dims) == size else [size]) if n > 1}
    terms = list[tuple[Any, Any]]()
    jumps = list[tuple[Any, Any]]()
    for key, whole in named.items():
        parts = _parts(whole, key, start)
        if whole.issuper:
            _add_liouvillian(parts, key, start, terms, jumps)
        elif key == "H":
            terms += parts
        else:
            jumps += _jumps(parts)

    def timed(f: Any) -> Any:
        knots = np.unique(np.concatenate([np.ravel(edges), *_table_edges(f)]))
        return Coefficient(f, start, knots - start, spacing, _wrapped(f)) if callable(f) else f

    terms = [(matrix / (2 * math.pi), f) for matrix, f in terms]
    hamiltonian = [(banded(m, shape), timed(f)) if f else _with_frequencies(m, shape) for m, f in terms]
    return Matrices(shape, hamiltonian, [(timed(rate), banded(jump, shape)) for rate, jump in jumps])


def _parts(whole: Any, key: str, start: float) -> list[tuple[scipy.sparse.csr_array, Any]]:
    """Matrices, each with its coefficient or None."""
    qutip = imported()
    try:
        first = whole(start)
    except Exception as error:
        raise InputError(f"{key}: QuTiP cannot evaluate it ({error}); give args for its names") from None
    found = [(part, None) if isinstance(part, qutip.Qobj) else tuple(part) for part in whole.to_list()]
    if not all(len(part) == 2 and isinstance(part[0], qutip.Qobj) for part in found):
        raise InputError(f"{key} is a function that returns an operator; give it as a list of [operator, coefficient]")
    return [(scipy.sparse.csr_array(op.to("csr").data_as("csr_matrix")), f) for op, f in found or [(first, None)]]


def _table_edges(value: Any) -> list[np.ndarray]:
    """The times of every table that a coefficient is made of. QuTiP shows them only through `__reduce__`."""
    if isinstance(value, functools.partial):
        return _table_edges(value.args)
    if isinstance(value, list | tuple):
        return [edges for part in value for edges in _table_edges(part)]
    kind = type(value).__name__
    if kind == "InterCoefficient":
        return [value.__reduce__()[1][0]]
    composite = kind in ("SumCoefficient", "MulCoefficient", "ConjCoefficient", "NormCoefficient")
    return _table_edges(value.__reduce__()) if composite else []


def _wrapped(coefficient: Any) -> Callable[[np.ndarray], Any] | None:
    """The Python function in a coefficient, with its arguments. QuTiP shows it only through `__reduce__`."""
    match type(coefficient).__name__ == "FunctionCoefficient" and coefficient.__reduce__():
        case _, _, (_, takes_keywords, dict(args), function, *_):
            return functools.partial(function, **args) if takes_keywords else lambda t: function(t, args)
    return None


def _add_liouvillian(parts: list[tuple[Any, Any]], key: str, start: float, terms: list[Any], jumps: list[Any]) -> None:
    """A Hamiltonian that comes out not Hermitian is refused later, as any such is."""
    refusal = InputError(f"{key} is a superoperator that is not of Lindblad form; give H and c_ops themselves")
    for t in start + np.append(0, np.geomspace(1e-12, 1e12, 49)) if any(f for _, f in parts) else [start]:
        with contextlib.suppress(ArithmeticError, LookupError), np.errstate(all="ignore"):
            matrix = lindblad.choi(sum(part * (f(t) if f else 1) for part, f in parts))
            if abs(matrix - matrix.conj().T).max() > 1e-9 * abs(matrix).max():
                raise refusal
    for part, f in parts:
        hamiltonian, rated = lindblad.split(part, key)
        terms.append((hamiltonian, f))
        # A constant rate may be negative if one that varies makes up for it.
        if not f and len(parts) == 1 and any(rate.real < 0 for rate, _ in rated):
            raise refusal
        for rate, jump in rated:
            fixed = not f and rate.real >= 0
            jumps.append((1.0, rate.real**0.5 * jump) if fixed else (functools.partial(_rate, f, None, rate), jump))


def _with_frequencies(matrix: Any, shape: dict[str, int]) -> Polynomial:
    """With each mode's own frequency as the coefficient of its n, by which a rotating frame turns."""
    dims = tuple(shape.values())
    diagonal = matrix.diagonal().real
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
