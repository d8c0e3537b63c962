"""As a plain linear equation: a Hamiltonian that is not Hermitian, any superoperator, or an evolution back in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Complex

from jaxboson.errors import InputError, NotLindblad, warn
from jaxboson.io import mesolve
from jaxboson.model.envelopes.functions import Coefficient
from jaxboson.model.equation import check_numbers, check_pieces, model_signals
from jaxboson.model.inputs.arrays import Entries
from jaxboson.qutip import small_populations
from jaxboson.qutip.evolution import Evolution
from jaxboson.qutip.options import Options
from jaxboson.solver.equations.cutting import cut
from jaxboson.solver.host.resolvent import resolvent
from jaxboson.studies.linear_equation import LinearEquation, evolve

_NOT_HERMITIAN = (
    "H is not Hermitian, so the norm is not kept. It is solved as it stands; check it for a missing adjoint"
)


class General(Evolution):
    is_physical = False

    def __init__(self, named: dict[str, Any], times: np.ndarray, options: Options, edges: Any) -> None:
        super().__init__(named, times, options, edges)
        self.spacing = options.spacing
        self.edges = edges
        if not named["H"].issuper and not _is_hermitian(named["H"], times, options, edges):
            warn([_NOT_HERMITIAN])

    def kets(self, columns: Complex[np.ndarray, "D K"], which: slice = slice(None)) -> Complex[np.ndarray, "times D K"]:
        return self._evolved(-1j * self.named["H"], columns, which)

    def superoperators(self) -> Complex[np.ndarray, "times DD DD"]:
        return self._evolved(self.liouvillian, np.eye(self.size**2), slice(None))

    def matrices(self, start: np.ndarray, which: slice = slice(None)) -> Complex[np.ndarray, "times D D"]:
        rho = start @ start.conj().T if start.shape[1] == 1 else start
        stacked = self._evolved(self.liouvillian, rho.T.reshape(-1, 1), which)
        return stacked.reshape(-1, self.size, self.size).swapaxes(1, 2)

    def means(self, start: np.ndarray, operators: Sequence[Any]) -> Complex[np.ndarray, "operators times"]:
        entries = self.matrices(start).swapaxes(1, 2).reshape(len(self.times), -1)
        return np.array([entries @ Entries(operator, "an operator").matrix.toarray().ravel() for operator in operators])

    def steady(self) -> Complex[np.ndarray, "D D"]:
        liouvillian = self._constant()
        nothing = np.zeros((self.size, self.size))
        rho = small_populations.by_factors(liouvillian, 0, trace=1.0)(nothing)
        correction = small_populations.by_factors(liouvillian, int(abs(rho).diagonal().argmax()))
        rho = small_populations.refined(liouvillian, rho, correction)
        if not abs(liouvillian @ rho.T.ravel()).max() <= 1e-10 * abs(liouvillian).max():
            raise InputError("the Liouvillian leaves no state as it is, since it does not keep the trace; check it")
        other = small_populations.by_factors(liouvillian, self.size - 1, trace=1.0)(nothing)
        self.note("round-off", float(abs(other - rho).max()))
        return rho

    def laplace_transform(self, observable: np.ndarray, source: np.ndarray, omega: np.ndarray) -> np.ndarray:
        # Stacked columns are the rows of the transposes.
        parts = resolvent(scipy.sparse.csc_array(self._constant()), observable.T, source.T, omega, self.tolerance)
        which, values, errors, _ = map(np.concatenate, zip(*parts, strict=True))
        self.note("round-off", float(errors.max() / max(abs(values.real).max(), 1e-300)))
        return values[np.argsort(which)]

    def _equation(self, generator: Any) -> LinearEquation:
        start = self.times[0]
        parts = mesolve.parts_of(generator, "H", start)
        constant = sum((matrix for matrix, f in parts if f is None), scipy.sparse.csr_array(generator.shape))
        varying = [(m, mesolve.as_coefficient(f, start, self.spacing, self.edges)) for m, f in parts if f is not None]
        if self.times[-1] < start:
            return LinearEquation(-constant, [(-matrix, _backward(f)) for matrix, f in varying])
        return LinearEquation(constant, varying)

    def _constant(self) -> scipy.sparse.csr_array:
        equation = self._equation(self.liouvillian)
        if equation.varying:
            raise InputError("a steady state needs a constant hamiltonian; move to the frame of its drive")
        return equation.constant

    def _evolved(self, generator: Any, start: np.ndarray, which: slice) -> Complex[np.ndarray, "times D K"]:
        found, error = evolve(self._equation(generator), start, self.elapsed[which], self.tolerance)
        self.note("step", error)
        return found


def _backward(f: Coefficient) -> Coefficient:
    wrapped = f.wrapped
    at_once = (lambda t: wrapped(-t)) if wrapped else None
    return Coefficient(lambda t: f.function(-t), -f.start, -f.edges[::-1], f.spacing, at_once)


def _is_hermitian(hamiltonian: Any, times: np.ndarray, options: Options, edges: Any) -> bool:
    """The superoperators may be to blame instead."""
    duration = np.full((1, 1), np.ptp(times))
    try:
        model = mesolve.convert({"H": hamiltonian}, times.min(), options.spacing, edges)
        check_numbers(model, duration)
        check_pieces(model, cut(model_signals(model, duration, 0.0), duration[:, :0], duration, early=False).edges)
    except NotLindblad:
        return False
    return True
