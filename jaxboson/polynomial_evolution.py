"""The equation for F, as users call it."""

import jax
import numpy as np

from jaxboson.algebra import ordering
from jaxboson.algebra.polynomial import MAX_DEGREE, Polynomial
from jaxboson.errors import InputError, missed, warn
from jaxboson.io import writer
from jaxboson.model import checks
from jaxboson.model.system import Model
from jaxboson.results.result import Result
from jaxboson.solver import devices
from jaxboson.solver.settings import Settings
from jaxboson.tasks import coefficients, observables
from jaxboson.trees import is_traced


def evolve_polynomial(
    model: Model,
    observable: Polynomial | str,
    duration: float | None = None,
    *,
    degree: int | None = None,
    r: complex = 1,
    tolerance: float = 1e-4,
) -> Result:
    """A(duration) as a polynomial, from the equation for F. It needs no levels, but linear dissipators.

    With a quadratic Hamiltonian and linear jumps the degree never grows, and nothing is cut.

    Args:
        model: A `Network` or a `System`.
        observable: A, as text or a `Polynomial`.
        duration: In ns. The end of the last pulse by default.
        degree: The total degree at which F is cut. The observable's own by default.
        r: The order in which F is evolved and cut; see `GeneratingFunction`.
        tolerance: On the coefficients, in the relative L2 norm.

    Returns:
        A result whose `values` map each monomial of that order to its coefficient, and whose
        `operator` is the same operator as a `Polynomial`.
    """
    operator, r = observables.as_observable(observable, "observable"), ordering.checked(r)
    if not isinstance(operator, Polynomial) or is_traced((model, duration)):
        raise InputError("evolve_polynomial needs concrete numbers, and an observable that is a polynomial")
    checks.among(operator.modes, model.levels, "observable")
    degree = checks.whole(operator.degree if degree is None else degree, "degree", operator.degree, MAX_DEGREE - 2)
    if duration is None and not getattr(model, "pulses", ()):
        raise InputError("duration is missing, and there is no pulse whose end could set it; give duration")
    with jax.enable_x64(devices.precision(None) == "double"):
        duration = checks.time(model._end() if duration is None else duration, "duration", least=0)
        tolerance = Settings(tolerance).tolerance
        model._check_numbers(duration)
        ordered, step, truncation = coefficients.evolve(model, operator, duration, degree, r, tolerance)
    error = {"step": step, "residual": 0.0, "truncation": truncation}
    remedies = {"step": "loosen tolerance", "truncation": "raise degree"}
    messages = tuple(missed(key, error[key], tolerance, remedies[key]) for key in remedies if error[key] > tolerance)
    warn(messages)
    values = {ordering.label(monomial, r): np.complex128(c) for monomial, c in ordered.terms.items()}
    text = writer.as_comments(f"{operator} after {duration} ns, to degree {degree} in the order r = {r}\n{model}")
    whole = ordering.to_normal(ordered, r)
    return Result(
        "polynomial",
        "full",
        values,
        operator=whole,
        error=error,
        warnings=messages,
        model=model,
        experiment=text,
    )
