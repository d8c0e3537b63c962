"""mesolve, sesolve, propagator and steadystate."""

import numbers
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.io.mesolve import evolving
from jaxboson.io.qutip import imported
from jaxboson.model import checks
from jaxboson.model.arrays import is_qobj
from jaxboson.qutip.evolution import Evolution
from jaxboson.qutip.options import LINEAR_SOLVE, read, require_known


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
    """The master equation from `rho0` at `tlist[0]`, as a `qutip.Result`. See `qutip.mesolve` for the arguments.

    Args:
        tolerance: The error allowed in each expectation value and in each entry of a state. By default it is the
            options' `rtol`, or 1e-6.
    """
    named, settings = evolving(H, c_ops, args, tlist=tlist), read(options, tolerance)
    evolution = Evolution(named, tlist, settings)
    pure = evolution.checked(rho0, "rho0").isket and len(named) == 1 and not named["H"].issuper
    return _result("sesolve" if pure else "mesolve", evolution, rho0, e_ops, settings.output)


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
    """The Schrödinger equation for a ket or an operator, as a `qutip.Result`. `tolerance` is as in `mesolve`."""
    named, settings = evolving(H, None, args, tlist=tlist), read(options, tolerance)
    if named["H"].issuper:
        raise InputError("H is a superoperator; give it to mesolve")
    evolution = Evolution(named, tlist, settings)
    if evolution.checked(psi0, "psi0").issuper or psi0.isoperket:
        raise InputError(f"psi0 must be a ket or an operator, not a {psi0.type}")
    return _result("sesolve", evolution, psi0, e_ops, settings.output)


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
    """U, or with loss the superoperator, from 0 to the time `t`. For a list of times, one from the first to each.

    See `qutip.propagator` for the arguments. `tolerance` holds for each entry, and is by default as in `mesolve`.
    """
    require_known(kwargs, ("tlist", "order", "boundary_conditions", "function_style", "compress", "copy"))
    named, single, qutip = evolving(H, c_ops, args, **kwargs), isinstance(t, numbers.Real), imported()
    edges = () if piecewise_t is None else checks.real(piecewise_t, "piecewise_t")
    evolution = Evolution(named, [0, t] if single else t, read(options, tolerance), "t", edges)
    whole = named["H"] if named["H"].issuper or len(named) == 1 else qutip.spre(named["H"])
    identity = qutip.qeye_like(whole)
    matrices = evolution.superoperators() if whole.issuper else evolution.kets(np.eye(evolution.size))
    found = [_like(identity, matrix, evolution) for matrix in matrices]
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
    """The steady state's density matrix. See `qutip.steadystate` for the arguments.

    `tolerance` holds for each entry, and is 1e-6 by default. It takes the place of `method` and `solver`.
    """
    checks.choice(
        str(method).partition("-")[0], "method", ("direct", "eigen", "svd", "power", "iterative", "propagator")
    )
    solvers = "solve lstsq spsolve gmres lgmres bicgstab mkl_spsolve mkl"
    require_known([*filter(None, [solver, str(method).partition("-")[2]])], solvers.split())
    require_known(kwargs, LINEAR_SOLVE)
    named = evolving(A, c_ops, None)
    evolution = Evolution(named, [0], read(None, tolerance))
    return _like(_on_states(named["H"]), evolution.steady(), evolution)


def _result(name: str, evolution: Evolution, start: Any, e_ops: Any, options: dict[str, Any]) -> Any:
    """An operator's means come from a run of their own, so that the tolerance holds for them."""
    qutip, pure = imported(), name == "sesolve"
    try:
        result = qutip.Result(e_ops, options, solver=name, stats={"method": "jaxboson", "error": evolution.error})
    except TypeError as error:
        raise InputError(f"e_ops must be operators, or functions of the time and the state: {error}") from None
    given, result.error = {key: entry.op for key, entry in result.e_ops.items()}, evolution.error
    for key, operator in given.items():
        if is_qobj(operator) and not evolution.checked(operator, f"e_ops[{key!r}]").isoper:
            raise InputError(f"e_ops[{key!r}] must be an operator, not a {operator.type}; for a ket give its projector")
    is_state = start.isket or (start.isoper and not pure)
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
    return result


def _states(evolution: Evolution, start: Any, pure: bool, which: slice, options: dict[str, Any]) -> list[Any]:
    entries, size = start.full(), evolution.size
    if pure:
        found = evolution.kets(entries, which)
    elif start.issuper:
        found = evolution.superoperators()[which] @ entries
    elif start.isoperket:
        found = evolution.matrices(entries.reshape(size, size).T, which).swapaxes(1, 2).reshape(-1, size**2, 1)
    elif start.isket or start.isoper:
        start, found = start.proj() if start.isket else start, evolution.matrices(entries, which)
        found = (found + found.conj().swapaxes(1, 2)) / 2 if start.isherm else found
    else:
        raise InputError(f"rho0 must be a ket or a square matrix, not of shape {start.shape}")
    # The evolution keeps a ket's norm and a matrix's trace, and steps keep them only to the tolerance.
    if options["normalize_output"] and (start.isket or (start.isoper and not pure)):
        norms = np.linalg.norm(found, axis=(1, 2)) if start.isket else found.trace(0, 1, 2).real
        found = found / norms[:, None, None] if abs(norms - 1).max() < 10 * evolution.tolerance else found
    return [_like(start, matrix, evolution) for matrix in found]


def _on_states(operator: Any) -> Any:
    """Any operator on the states that this one, or this superoperator, acts on."""
    qutip = imported()
    return qutip.qeye(operator._dims[0].oper[0]) if operator.issuper else qutip.qeye_like(operator)


def _like(example: Any, entries: np.ndarray, evolution: Evolution) -> Any:
    found = imported().Qobj(entries, dims=example._dims)
    found.error = evolution.error
    return found
