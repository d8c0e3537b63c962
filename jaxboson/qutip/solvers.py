"""mesolve, sesolve, propagator and steadystate."""

import functools
import numbers
import time
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.io.mesolve import constant, evolving
from jaxboson.io.qutip import imported
from jaxboson.model.inputs import checks
from jaxboson.model.inputs.arrays import is_qobj
from jaxboson.qutip.choice import solved
from jaxboson.qutip.evolution import Evolution
from jaxboson.qutip.options import LINEAR_SOLVE, read, require_known
from jaxboson.solver.steady.stationary import SEVERAL

_FIRST_TIME = 10.0
_MOST_DOUBLINGS = 30
"""QuTiP's own defaults for its method "propagator"."""
_PROPAGATOR_TOLERANCE = 1e-12
"""Each squaring doubles the error."""


def mesolve(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    e_ops: Any = None,
    args: Any = None,
    options: Any = None,
    *,
    tolerance: float | None = None,
) -> Any:
    """Solves dρ/dt = −i[H, ρ] + Σ (CρC† − ½{C†C, ρ}), and gives a `qutip.Result`.

    Args:
        H: The Hamiltonian in angular units, in any form that QuTiP takes.
        rho0: The ket or density matrix at the first of the times.
        tlist: The times, in the inverse of H's unit, of shape [times].
        c_ops: The collapse operators, each with the root of its rate.
        e_ops: The operators whose means to give, as a list or a mapping. Without them the result has the states.
        args: The arguments of time-dependent coefficients.
        options: QuTiP's options. Those of its integrators are accepted, and the tolerance takes their place.
        tolerance: The error allowed in each value and in each entry of a state. By default it is the options' `rtol`,
            or 1e-6.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> result = qutip.mesolve(qutip.num(2), qutip.basis(2, 1), [0, 1], [qutip.destroy(2)], e_ops=[qutip.num(2)])
        >>> print(result.expect[0].round(4))
        [1.     0.3679]
    """
    named = evolving(H, c_ops, args, tlist=tlist)
    settings = read(options, tolerance)
    pure = is_qobj(rho0) and rho0.isket and len(named) == 1 and not named["H"].issuper
    job = functools.partial(_result, "sesolve" if pure else "mesolve", "rho0", rho0, e_ops, settings.output)
    return solved(job, named, tlist, settings)


def sesolve(
    H: Any,
    psi0: Any,
    tlist: Any,
    e_ops: Any = None,
    args: Any = None,
    options: Any = None,
    *,
    tolerance: float | None = None,
) -> Any:
    """Solves i dψ/dt = Hψ, and gives a `qutip.Result`.

    Args:
        H: The Hamiltonian in angular units, in any form that QuTiP takes.
        psi0: The ket or operator at the first of the times.
        tlist: The times, in the inverse of H's unit, of shape [times].
        e_ops: The operators whose means to give, as a list or a mapping. Without them the result has the states.
        args: The arguments of time-dependent coefficients.
        options: QuTiP's options. Those of its integrators are accepted, and the tolerance takes their place.
        tolerance: The error allowed in each value and in each entry of a state. By default it is the options' `rtol`,
            or 1e-6.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> print(qutip.sesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 0.5], e_ops=[qutip.sigmaz()]).expect[0].round(4))
        [1.     0.5403]
    """
    named = evolving(H, None, args, tlist=tlist)
    settings = read(options, tolerance)
    if named["H"].issuper:
        raise InputError("H is a superoperator; give it to mesolve")
    if is_qobj(psi0) and (psi0.issuper or psi0.isoperket):
        raise InputError(f"psi0 must be a ket or an operator, not a {psi0.type}")
    return solved(functools.partial(_result, "sesolve", "psi0", psi0, e_ops, settings.output), named, tlist, settings)


def propagator(
    H: Any,
    t: Any,
    c_ops: Any = None,
    args: Any = None,
    options: Any = None,
    piecewise_t: Any = None,
    *,
    tolerance: float | None = None,
    **kwargs: Any,
) -> Any:
    """The unitary U of an evolution, or with loss its superoperator, as a `Qobj`.

    Args:
        H: The Hamiltonian in angular units, in any form that QuTiP takes.
        t: The final time, from 0. For a list of times it gives a list, from the first of them to each.
        c_ops: The collapse operators, each with the root of its rate.
        args: The arguments of time-dependent coefficients.
        options: QuTiP's options. Those of its integrators are accepted, and the tolerance takes their place.
        piecewise_t: Times at which H jumps.
        tolerance: The error allowed in each value and in each entry of a state. By default it is the options' `rtol`,
            or 1e-6.
        **kwargs: What `qutip.QobjEvo` takes, such as the `tlist` of a table.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> print(f"{qutip.propagator(qutip.sigmax(), 1.0)[0, 0].real:.4f}")  # cos 1
        0.5403
    """
    require_known(kwargs, ("tlist", "order", "boundary_conditions", "function_style", "compress", "copy"))
    named = evolving(H, c_ops, args, **kwargs)
    single = isinstance(t, numbers.Real)
    qutip = imported()
    edges = () if piecewise_t is None else checks.real(piecewise_t, "piecewise_t")
    whole = named["H"] if named["H"].issuper or len(named) == 1 else qutip.spre(named["H"])
    identity = qutip.qeye_like(whole)

    def propagators(evolution: Evolution) -> list[Any]:
        matrices = evolution.superoperators() if whole.issuper else evolution.kets(np.eye(evolution.size))
        return [_like(identity, matrix, evolution) for matrix in matrices]

    found = solved(propagators, named, [0, t] if single else t, read(options, tolerance), "t", edges)
    return found[-1] if single else found


def steadystate(
    A: Any,
    c_ops: Any = (),
    *,
    method: str = "direct",
    solver: Any = None,
    tolerance: float | None = None,
    **kwargs: Any,
) -> Any:
    """The density matrix for which dρ/dt = 0, as a `Qobj`.

    Args:
        A: A constant Hamiltonian in angular units, or a Liouvillian.
        c_ops: The collapse operators, each with the root of its rate.
        method: Any of QuTiP's is accepted, and the tolerance takes its place.
        solver: Likewise.
        tolerance: The error allowed in each entry, 1e-6 by default.
        **kwargs: The settings of QuTiP's linear solvers, which have no effect. Where there are several steady states,
            the method "propagator" gives the one that the state `rho` settles in.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> print(qutip.steadystate(qutip.num(2), [2 * qutip.destroy(2), qutip.create(2)]).diag().round(4))
        [0.8 0.2]
    """
    checks.choice(
        str(method).partition("-")[0], "method", ("direct", "eigen", "svd", "power", "iterative", "propagator")
    )
    solvers = "solve lstsq spsolve gmres lgmres bicgstab mkl_spsolve mkl"
    require_known([*filter(None, [solver, str(method).partition("-")[2]])], solvers.split())
    require_known(kwargs, LINEAR_SOLVE)
    named = constant(A, c_ops)

    def settled(evolution: Evolution) -> Any:
        return _like(_on_states(named["H"]), evolution.steady(), evolution)

    try:
        return solved(settled, named, [0], read(None, tolerance))
    except InputError as error:
        if str(error) != SEVERAL or method != "propagator" or kwargs.get("rho") is None:
            raise
    first_time = checks.real(kwargs.get("propagator_T", _FIRST_TIME), "propagator_T", positive=True)
    job = functools.partial(_settled_from, kwargs["rho"], read(None, tolerance).tolerance)
    return solved(job, named, [0, first_time], read(None, _PROPAGATOR_TOLERANCE))


def _settled_from(start: Any, tolerance: float, evolution: Evolution) -> Any:
    """The propagator is squared until the state stands still."""
    start = start.proj() if evolution.checked(start, "rho").isket else start
    propagator = evolution.superoperators()[-1]
    later = start.full().T.ravel()
    for _ in range(_MOST_DOUBLINGS):
        earlier = later
        later = propagator @ earlier
        propagator = propagator @ propagator
        if abs(later - earlier).max() < tolerance**1.5:  # a slow decay also starts with little change
            return _like(start, later.reshape(start.shape).T, evolution)
    raise InputError("rho never stands still; add loss, or follow it in time with mesolve")


def _result(name: str, key: str, start: Any, e_ops: Any, options: dict[str, Any], evolution: Evolution) -> Any:
    """An operator's means come from a run of their own, so that the tolerance holds for them."""
    began = time.perf_counter()
    qutip = imported()
    pure = name == "sesolve"
    evolution.checked(start, key)
    stats: dict[str, Any] = {"method": "jaxboson", "init time": 0.0, "preparation time": 0.0, "run time": 0.0}
    stats["solver"] = "Schrodinger Evolution" if pure else "Master Equation Evolution"
    stats |= {} if pure else {"num_collapse": len(evolution.named) - 1}
    try:
        result = qutip.Result(e_ops, options, solver=name, stats=stats | {"error": evolution.error})
    except TypeError as error:
        raise InputError(f"e_ops must be operators, or functions of the time and the state: {error}") from None
    given = {key: entry.op for key, entry in result.e_ops.items()}
    result.error = evolution.error
    for key, operator in given.items():
        if is_qobj(operator) and not evolution.checked(operator, f"e_ops[{key!r}]").isoper:
            raise InputError(f"e_ops[{key!r}] must be an operator, not a {operator.type}; for a ket give its projector")
    # Where the norm is not kept, the means are read from the states, which may have been normalised.
    is_state = (start.isket or (start.isoper and not pure)) and evolution.is_physical
    operators = {key: operator for key, operator in given.items() if is_qobj(operator) and is_state}
    if len(operators) < len(given) or options["store_states"] or (not given and options["store_states"] is None):
        for t, state in zip(evolution.times, _states(evolution, start, pure, slice(None), options), strict=True):
            result.add(t, state)
    else:
        result.times = evolution.times.tolist()
        if options["store_final_state"]:
            (result._final_state,) = _states(evolution, start, pure, slice(-1, None), options)
    means = evolution.means(start.full(), list(operators.values())) if operators else ()
    for (key, operator), values in zip(operators.items(), means, strict=True):
        result.e_data[key][:] = (values.real if operator.isherm and (start.isket or start.isherm) else values).tolist()
    result.stats["run time"] = time.perf_counter() - began
    return result


def _states(evolution: Evolution, start: Any, pure: bool, which: slice, options: dict[str, Any]) -> list[Any]:
    entries = start.full()
    size = evolution.size
    if pure:
        found = evolution.kets(entries, which)
    elif start.issuper:
        found = evolution.superoperators()[which] @ entries
    elif start.isoperket:
        found = evolution.matrices(entries.reshape(size, size).T, which).swapaxes(1, 2).reshape(-1, size**2, 1)
    elif start.isket or start.isoper:
        start = start.proj() if start.isket else start
        found = evolution.matrices(entries, which)
        found = (
            (found + found.conj().swapaxes(1, 2)) / 2 if start.isherm and _are_hermitian(found, evolution) else found
        )
    else:
        raise InputError(f"rho0 must be a ket or a square matrix, not of shape {start.shape}")
    if options["normalize_output"] and (start.isket or (start.isoper and not pure)):
        norms = np.linalg.norm(found, axis=(1, 2)) if start.isket else found.trace(0, 1, 2)
        was_normalised = abs((start.norm() if start.isket else start.tr()) - 1) <= imported().settings.core["atol"]
        found = found / norms[:, None, None] if was_normalised else found
    return [_like(start, matrix, evolution) for matrix in found]


def _are_hermitian(matrices: np.ndarray, evolution: Evolution) -> bool:
    """A superoperator need not keep them so."""
    return evolution.is_physical or np.allclose(matrices, matrices.conj().swapaxes(1, 2), 0, 1e-12)


def _on_states(operator: Any) -> Any:
    """Any operator on the states that this one, or this superoperator, acts on."""
    qutip = imported()
    return qutip.qeye(operator._dims[0].oper[0]) if operator.issuper else qutip.qeye_like(operator)


def _like(example: Any, entries: np.ndarray, evolution: Evolution) -> Any:
    found = imported().Qobj(entries, dims=example._dims)
    found.error = evolution.error
    return found
