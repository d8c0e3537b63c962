"""The equation for F, as users call it."""

import functools

import numpy as np

from jaxboson import progress, work
from jaxboson.algebra import ordering
from jaxboson.algebra.polynomial import MAX_DEGREE, Polynomial
from jaxboson.errors import InputError, missed, warn
from jaxboson.io import writer
from jaxboson.model.delivery import through_lines
from jaxboson.model.equation import check_numbers, own_ladders, pulse_ends
from jaxboson.model.inputs import checks
from jaxboson.model.system import Model
from jaxboson.planning import machine
from jaxboson.planning.loop import meet_tolerance
from jaxboson.planning.request import Unsolvable, require_steps
from jaxboson.planning.settings import Settings
from jaxboson.planning.steps import refinement
from jaxboson.planning.steps.prediction import coarsest_counts
from jaxboson.results.result import Result
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.steps.grid import Grid
from jaxboson.tasks import observables
from jaxboson.tasks.idle.idle_spectrum import with_dressed_carriers
from jaxboson.tasks.operators.coefficients import Coefficients
from jaxboson.trees import is_traced, on_host


def evolve_polynomial(
    model: Model,
    observable: Polynomial | str,
    duration: float | None = None,
    *,
    degree: int | None = None,
    r: complex = 1,
    tolerance: float = 1e-4,
) -> Result:
    """Evolves an operator A in the Heisenberg picture as a polynomial, with no levels at all.

    It steps the coefficients of A's generating function F. With a quadratic Hamiltonian and linear jumps their degree
    never grows, so a hundred resonators are exact. Every mode must have the linear dissipator.

    Args:
        model: A `Network` or a `System`.
        observable: A, as text or a `Polynomial`.
        duration: The final time, in ns. The end of the last pulse by default.
        degree: The total degree at which F is cut. The observable's own by default.
        r: The order in which F is evolved and cut; see `GeneratingFunction`.
        tolerance: The error allowed in the coefficients, relative to their L2 norm.

    Returns:
        A result whose `values` map each monomial of that order to its coefficient, and whose
        `operator` is the same operator as a `Polynomial`.

    Examples:
        >>> cavity = jb.Network([jb.Mode("r", 6.0, t1=100)])
        >>> print(f"{jb.evolve_polynomial(cavity, 'n(r)', duration=100).values['adag(r)*a(r)'].real:.3f}")
        0.368
    """
    operator = observables.as_observable(observable, "observable")
    r = ordering.checked(r)
    if not isinstance(operator, Polynomial) or is_traced((model, duration)):
        raise InputError("evolve_polynomial needs concrete numbers, and an observable that is a polynomial")
    checks.among(operator.modes, model.levels, "observable")
    degree = checks.whole(operator.degree if degree is None else degree, "degree", operator.degree, MAX_DEGREE - 2)
    if duration is None and not pulse_ends(model):
        raise InputError("duration is missing, and there is no pulse whose end could set it; give duration")
    model = with_dressed_carriers(on_host(model))
    tolerance = Settings(tolerance).tolerance
    duration = checks.time(max(pulse_ends(model)) if duration is None else duration, "duration", least=0)
    check_numbers(model, duration)
    if getattr(model, "noise", ()):
        raise InputError("evolve_polynomial cannot average over noise; use Operator instead")
    model = through_lines(model)
    if own_ladders(model) or any(callable(rate) for rate, _ in getattr(model, "jumps", ())):
        raise InputError("evolve_polynomial needs oscillators and constant rates; use Operator instead")
    start = ordering.from_normal(operator, r)
    truncation = 0.0
    equation = Coefficients(model, start, duration, degree, r)
    with work.counted() as done:
        ordered, step = _solve(equation, tolerance)
        if not equation.equation.closed:  # a term lowers the degree by two at most, so compare with that much more
            wider = _solve(Coefficients(model, start, duration, degree + 2, r), tolerance)[0]
            kept, better = (np.array([p.terms.get(m, 0) for m in ordered.terms]) for p in (ordered, wider))
            truncation = refinement.SAFETY * _relative(kept, better)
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
        values=values,
        operator=whole,
        error=error,
        warnings=messages,
        model=model,
        experiment=text,
        stats=vars(done),
    )


def _solve(equation: Coefficients, tolerance: float) -> tuple[Polynomial, float]:
    """The ordered polynomial and its step error, which may take half of the tolerance."""

    @functools.cache
    def run(grid: Grid) -> np.ndarray:
        require_steps(grid.steps)
        with (
            progress.job("coefficients", grid.steps, "steps", "lower degree, or shorten duration"),
            work.run(len(equation.start)),
        ):
            final = equation.evolve(grid, Backend(double=machine.precision(None) == "double"))
        if not np.isfinite(final).all():
            raise Unsolvable("the coefficients overflow; change degree, shorten duration, or use Operator")
        return final

    coarsest = Grid.stepped(coarsest_counts(equation.time_scales(), tolerance, equation.timeline.lasts))
    scheme = refinement.Scheme(smooth=equation.timeline.smooth)
    steps = refinement.Refinement(run, _relative, lambda: tolerance / 2, scheme, [coarsest, coarsest.refined(2)])
    meet_tolerance(steps)
    fine = steps.finest
    return Polynomial(dict(zip(equation.equation.monomials, fine.answer.tolist(), strict=True))), fine.error


def _relative(rough: np.ndarray, better: np.ndarray) -> float:
    return float(np.linalg.norm(rough - better) / (np.linalg.norm(better) + 1e-300))
