"""What QuTiP's solvers ask of a model."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Complex

from jaxboson.errors import InputError, brief, missed, warn
from jaxboson.io import mesolve
from jaxboson.io.qutip import imported
from jaxboson.model.inputs.arrays import is_qobj
from jaxboson.qutip.options import Options


class Values(np.ndarray):
    """An array with the estimates of its `error`. Arithmetic on it gives plain arrays."""

    error: dict[str, float] | None = None

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else np.asarray(array)


class Evolution(abc.ABC):
    """A model from its first time on. It keeps the largest `error` of the runs that it has made."""

    is_physical: ClassVar[bool]
    """Whether it is known to keep a state's norm, and a matrix Hermitian."""

    def __init__(self, named: dict[str, Any], times: np.ndarray, options: Options, edges: Any) -> None:
        self.named = named
        self.times = times
        self.dims, self.size = mesolve.space(named["H"])
        self.elapsed = abs(self.times - self.times[0])
        self.tolerance = options.tolerance
        self.error = dict.fromkeys(("step", "residual", "truncation"), 0.0)

    @abc.abstractmethod
    def kets(self, columns: Complex[np.ndarray, "D K"], which: slice = slice(None)) -> Complex[np.ndarray, "times D K"]:
        """Under H alone."""

    @abc.abstractmethod
    def superoperators(self) -> Complex[np.ndarray, "times DD DD"]:
        """On stacked columns."""

    @abc.abstractmethod
    def matrices(self, start: np.ndarray, which: slice = slice(None)) -> Complex[np.ndarray, "times D D"]:
        """`start` is a column, which stands for its projector, or any square matrix."""

    @abc.abstractmethod
    def means(self, start: np.ndarray, operators: Sequence[Any]) -> Complex[np.ndarray, "operators times"]:
        """In those matrices."""

    @abc.abstractmethod
    def steady(self) -> Complex[np.ndarray, "D D"]: ...

    @abc.abstractmethod
    def laplace_transform(self, observable: np.ndarray, source: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """∫₀^∞ Tr[observable·exp(𝓛t)·source]·exp(−iωt) dt for a traceless source."""

    @functools.cached_property
    def liouvillian(self) -> Any:
        """As QuTiP makes it."""
        qutip = imported()
        hamiltonian, *jumps = self.named.values()
        first = hamiltonian if hamiltonian.issuper else qutip.liouvillian(hamiltonian)
        return sum((jump if jump.issuper else qutip.lindblad_dissipator(jump) for jump in jumps), first)

    def note(self, source: str, error: float) -> None:
        self.error["step"] = max(self.error["step"], error)
        if error > self.tolerance:
            warn([missed(source, error, self.tolerance, "loosen tolerance")])

    def reported(self, values: np.ndarray) -> Values:
        found = np.array(values).view(Values)
        found.error = self.error
        return found

    def checked(self, given: Any, key: str) -> Any:
        if not is_qobj(given):
            raise InputError(f"{key} must be a Qobj, not {brief(given)}")
        rows = given.dims[0][0] if given.issuper or given.isoperket else given.dims[0]
        if rows != self.dims:
            raise InputError(f"{key} has the dims {given.dims}, but the states of H have {self.dims}")
        return given
