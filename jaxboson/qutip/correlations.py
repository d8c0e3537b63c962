"""Two-time correlations and spectra, by the quantum regression theorem."""

import functools
from typing import Any

import numpy as np

from jaxboson.errors import InputError
from jaxboson.io.mesolve import constant, evolving
from jaxboson.io.qutip import imported
from jaxboson.model.inputs import checks
from jaxboson.qutip.choice import solved
from jaxboson.qutip.evolution import Evolution
from jaxboson.qutip.options import read


def correlation_2op_1t(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: Any = None,
    options: Any = None,
    *,
    tolerance: float | None = None,
) -> np.ndarray:
    """The correlation ⟨A(τ)B(0)⟩, as a complex array of shape [delays].

    Args:
        H: The Hamiltonian in angular units, in any form that QuTiP takes.
        state0: The state at time 0, or None for the steady state.
        taulist: The delays τ, in the inverse of H's unit, of shape [delays].
        c_ops: The collapse operators, each with the root of its rate.
        a_op: The operator A, which may be a `QobjEvo`.
        b_op: The operator B, likewise.
        solver: "me" or "es", which give the same here.
        reverse: Gives ⟨A(0)B(τ)⟩ instead.
        args: The arguments of time-dependent coefficients.
        options: QuTiP's options. Those of its integrators are accepted, and the tolerance takes their place.
        tolerance: The error allowed in each value and in each entry of a state. By default it is the options' `rtol`,
            or 1e-6.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> a = qutip.destroy(3)
        >>> print(abs(qutip.correlation_2op_1t(qutip.num(3), None, [0, 2], [a], a, a.dag())).round(4))
        [1.     0.3679]
    """
    operators = ({"a_op": a_op}, {"b_op": b_op}, {}) if reverse else ({}, {"a_op": a_op}, {"b_op": b_op})
    return _correlation(evolving(H, c_ops, args), state0, taulist, operators, solver, options, tolerance)


def correlation_3op_1t(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: Any = None,
    options: Any = None,
    *,
    tolerance: float | None = None,
) -> np.ndarray:
    """The correlation ⟨A(0)B(τ)C(0)⟩, as a complex array of shape [delays].

    Args:
        H: The Hamiltonian in angular units, in any form that QuTiP takes.
        state0: The state at time 0, or None for the steady state.
        taulist: The delays τ, in the inverse of H's unit, of shape [delays].
        c_ops: The collapse operators, each with the root of its rate.
        a_op: The operator A.
        b_op: The operator B.
        c_op: The operator C.
        solver: "me" or "es", which give the same here.
        args: The arguments of time-dependent coefficients.
        options: QuTiP's options. Those of its integrators are accepted, and the tolerance takes their place.
        tolerance: The error allowed in each value and in each entry of a state. By default it is the options' `rtol`,
            or 1e-6.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> a, n = qutip.destroy(3), qutip.num(3)
        >>> print(qutip.correlation_3op_1t(n, qutip.basis(3, 2), [0, 1], [a], a.dag(), n, a).real.round(4))
        [2.     0.7358]
    """
    operators = {"a_op": a_op}, {"b_op": b_op}, {"c_op": c_op}
    return _correlation(evolving(H, c_ops, args), state0, taulist, operators, solver, options, tolerance)


def spectrum(
    H: Any, wlist: Any, c_ops: Any, a_op: Any, b_op: Any, solver: str = "es", *, tolerance: float | None = None
) -> np.ndarray:
    """The spectrum ∫⟨δA(τ)δB(0)⟩·exp(−iωτ) dτ in the steady state, where δ takes off the mean.

    Args:
        H: A constant Hamiltonian in angular units.
        wlist: The angular frequencies ω. The spectrum is a real array of the same shape.
        c_ops: The collapse operators, each with the root of its rate.
        a_op: The operator A.
        b_op: The operator B.
        solver: "es", "pi" or "solve", which give the same here.
        tolerance: The error allowed, relative to the largest value. It is 1e-6 by default.

    Examples:
        >>> import jaxboson.qutip as qutip
        >>> a = qutip.destroy(3)
        >>> print(qutip.spectrum(qutip.num(3), [-1.0, -0.5], [a], a, a.dag()).round(3))  # the peak, and its half height
        [4. 2.]
    """
    checks.choice(solver, "solver", ("es", "pi", "solve"))
    omega = np.atleast_1d(checks.real(wlist, "wlist"))
    if omega.ndim != 1 or not len(omega):
        raise InputError("wlist must list one or more angular frequencies")

    def transformed(evolution: Evolution) -> np.ndarray:
        later = _operator(evolution, a_op, "a_op")
        earlier = _operator(evolution, b_op, "b_op")
        rho = evolution.steady()
        source = earlier @ rho - np.trace(earlier @ rho) * rho
        return evolution.reported(2 * evolution.laplace_transform(later, source, omega).real)

    return solved(transformed, constant(H, c_ops), [0], read(None, tolerance))


def _correlation(
    named: dict[str, Any], state: Any, delays: Any, operators: Any, solver: str, options: Any, tolerance: float | None
) -> np.ndarray:
    """Tr[B·𝓔(CρA)], where an operator that is left out is 1."""
    checks.choice(solver, "solver", ("me", "es"))
    job = functools.partial(_regression, state, operators)
    return solved(job, named, delays, read(options, tolerance), "taulist")


def _regression(state: Any, operators: Any, evolution: Evolution) -> np.ndarray:
    left, middle, right = (
        next((_operator(evolution, given, key) for key, given in one.items()), np.eye(evolution.size))
        for one in operators
    )
    if state is None:
        rho = evolution.steady()
    else:
        rho = _operator(evolution, state.proj() if evolution.checked(state, "state0").isket else state, "state0")
    source = right @ rho @ left
    # The source may weigh far more than 1, and the tolerance is on the values.
    weight = 2 * np.linalg.norm(source, "nuc") / max(np.linalg.norm(rho, "nuc"), 1e-300)
    weight = np.clip(weight, 1, 1e3)
    evolution.tolerance /= weight
    (later,) = operators[1].values()
    if isinstance(later, imported().QobjEvo):
        matrices = zip(evolution.times, evolution.matrices(source), strict=True)
        values = np.array([np.trace(later(t).full() @ matrix) for t, matrix in matrices])
    else:
        values = evolution.means(source, [middle])[0]
    evolution.error |= {key: float(weight * error) for key, error in evolution.error.items()}
    return evolution.reported(values)


def _operator(evolution: Evolution, given: Any, key: str) -> np.ndarray:
    """One that changes is taken at time 0."""
    given = given(0) if isinstance(given, imported().QobjEvo) else given
    if not evolution.checked(given, key).isoper or given.shape[0] != given.shape[1]:
        raise InputError(f"{key} must be a square operator, not a {given.type}")
    return given.full()
