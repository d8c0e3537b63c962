"""A model from the arguments of `qutip.mesolve`."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxboson.algebra.bands import banded
from jaxboson.algebra.polynomial import Polynomial, n, total
from jaxboson.errors import InputError, NotLindblad
from jaxboson.io import lindblad
from jaxboson.io.qutip import imported
from jaxboson.model.envelopes.functions import Coefficient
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


def constant(H: Any, c_ops: Any) -> dict[str, Any]:
    """The same for a steady state."""
    named = evolving(H, c_ops, None)
    for key in (key for key, whole in named.items() if not is_listed(whole)):
        raise InputError(f"a steady state needs a constant {key}; move to the frame of its drive")
    return named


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
    liouvillians = {}
    for key, whole in named.items():
        parts = parts_of(whole, key, start)
        if whole.issuper:
            _add_liouvillian(parts, key, terms, jumps)
            liouvillians[key] = parts
        elif key == "H":
            terms += parts
        else:
            jumps += _jumps(parts)

    timed = functools.partial(as_coefficient, start=start, spacing=spacing, edges=edges)
    terms = [(matrix / (2 * math.pi), f) for matrix, f in terms]
    hamiltonian = [(banded(m, shape), timed(f)) if f else _with_frequencies(m, shape) for m, f in terms]
    check = functools.partial(_keep_hermitian, liouvillians, start) if liouvillians else None
    return Matrices(shape, hamiltonian, [(timed(rate), banded(jump, shape)) for rate, jump in jumps], check=check)


def as_coefficient(f: Any, start: float, spacing: float, edges: Any) -> Any:
    """A constant stays as it is."""
    knots = np.unique(np.concatenate([np.ravel(edges), *_table_edges(f)]))
    return Coefficient(f, start, knots - start, spacing, _wrapped(f)) if callable(f) else f


def is_listed(whole: Any) -> bool:
    """Whether it is a sum of operators times coefficients, and holds no function that returns an operator."""
    operator = imported().Qobj
    return all(isinstance(part, operator) or isinstance(part[0], operator) for part in whole.to_list())


def parts_of(whole: Any, key: str, start: float) -> list[tuple[scipy.sparse.csr_array, Any]]:
    """Matrices, each with its coefficient or None."""
    qutip = imported()
    try:
        first = whole(start)
    except Exception as error:
        raise InputError(f"{key}: QuTiP cannot evaluate it ({error}); give args for its names") from None
    found = [(part, None) if isinstance(part, qutip.Qobj) else tuple(part) for part in whole.to_list()]
    if not is_listed(whole):
        raise InputError(
            f"{key} is a function that returns an operator; give it as a list of [operator, coefficient], or use "
            "jaxboson.qutip"
        )
    return [(sparse(operator), f) for operator, f in found or [(first, None)]]


def sparse(operator: Any) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(operator.to("csr").data_as("csr_matrix"))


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


def _not_lindblad(key: str) -> NotLindblad:
    return NotLindblad(
        f"{key} is a superoperator that is not of Lindblad form; give H and c_ops, or use jaxboson.qutip"
    )


def _keep_hermitian(liouvillians: dict[str, list[tuple[Any, Any]]], start: float, times: np.ndarray) -> None:
    """Each must keep ρ Hermitian, and so have a Hermitian Choi matrix. One random mean of that shows it."""
    for key, parts in liouvillians.items():
        vector = np.exp(2j * math.pi * np.random.default_rng(0).random(parts[0][0].shape[0]))
        means = [vector.conj() @ (lindblad.choi(part) @ vector) for part, _ in parts]
        values = np.array([[f(start + t) if f else 1 for _, f in parts] for t in times.tolist()])
        sizes = abs(values) @ [abs(part).sum() for part, _ in parts]
        if (abs((values @ means).imag) > 1e-12 * sizes).any():
            raise _not_lindblad(key)


def _add_liouvillian(parts: list[tuple[Any, Any]], key: str, terms: list[Any], jumps: list[Any]) -> None:
    """A Hamiltonian that comes out not Hermitian is refused later, as any such is."""
    for part, f in parts:
        hamiltonian, rated = lindblad.split(part, key)
        terms.append((hamiltonian, f))
        # A constant rate may be negative if one that varies makes up for it.
        if not f and len(parts) == 1 and any(rate.real < 0 for rate, _ in rated):
            raise _not_lindblad(key)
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
