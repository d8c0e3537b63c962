"""QuTiP's arguments as experiments. Its states need not be normalised or Hermitian, so they are taken apart."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxboson.errors import InputError, brief
from jaxboson.experiment import Experiment
from jaxboson.io import mesolve
from jaxboson.model import checks
from jaxboson.model.arrays import Entries, is_qobj
from jaxboson.qutip.options import Options
from jaxboson.tasks.density import Density
from jaxboson.tasks.expect import Expect
from jaxboson.tasks.propagator import Propagator
from jaxboson.tasks.question import Task
from jaxboson.tasks.series import MAX_TIMES, Times


class Values(np.ndarray):
    """An array with the estimates of its `error`. Arithmetic on it gives plain arrays."""

    error: dict[str, float] | None = None

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else np.asarray(array)


class Evolution:
    """A model from its first time on. It keeps the largest `error` of the runs that it has made."""

    def __init__(
        self, named: dict[str, Any], times: Any, options: Options, key: str = "tlist", edges: Any = ()
    ) -> None:
        self.times = checks.real(times, key)
        if np.ndim(self.times) != 1 or not 1 <= len(self.times) <= MAX_TIMES or (np.diff(self.times) < 0).any():
            raise InputError(f"{key} must list from 1 to {MAX_TIMES:,} times that do not fall, not {brief(times)}")
        self.model = mesolve.convert(named, self.times[0], options.spacing, edges)
        self.dims, self.size = mesolve.space(named["H"])
        self.elapsed = self.times - self.times[0]
        self.tolerance = options.tolerance
        self.error = dict.fromkeys(("step", "residual", "truncation"), 0.0)

    def checked(self, given: Any, key: str) -> Any:
        if not is_qobj(given):
            raise InputError(f"{key} must be a Qobj, not {brief(given)}")
        rows = given.dims[0][0] if given.issuper or given.isoperket else given.dims[0]
        if rows != self.dims:
            raise InputError(f"{key} has the dims {given.dims}, but the states of H have {self.dims}")
        return given

    def kets(self, columns: Complex[np.ndarray, "D K"], which: slice = slice(None)) -> Complex[np.ndarray, "times D K"]:
        norms = np.linalg.norm(columns, axis=0)
        task = Propagator(Times(None, self.elapsed[which]), Entries(columns / (norms + (norms == 0)), "the state"))
        return self._run(task) * norms if norms.any() else np.zeros((len(self.elapsed[which]), *columns.shape))

    def superoperators(self) -> Complex[np.ndarray, "times DD DD"]:
        """On stacked columns."""
        images = self._run(Propagator(Times(None, self.elapsed)))
        return images.transpose(0, 2, 1, 4, 3).reshape(-1, self.size**2, self.size**2)

    def matrices(self, start: np.ndarray, which: slice = slice(None)) -> Complex[np.ndarray, "times D D"]:
        """`start` is a column, which stands for its projector, or any square matrix."""
        times = self.elapsed[which]
        found = self._summed(start, lambda state: self._density(state=state, times=np.append(0, times)))
        return np.broadcast_to(found, (len(times) + 1, self.size, self.size))[1:]

    def means(self, start: np.ndarray, operators: Sequence[Any]) -> Complex[np.ndarray, "operators times"]:
        """The tolerance is absolute, for each operator in units where its largest element lies from 1 to 1,000."""
        matrices = [Entries(operator, "an operator").matrix for operator in operators]
        sizes = np.array([abs(matrix).max() or 1.0 for matrix in matrices])
        units = sizes / sizes.clip(1, 1e3)
        scaled = [matrix / unit for matrix, unit in zip(matrices, units, strict=True)]
        found = self._summed(start, lambda state: Expect(scaled, state=state, times=self.elapsed))
        return np.broadcast_to(found, (len(operators), len(self.times))) * units[:, None]

    def steady(self) -> Complex[np.ndarray, "D D"]:
        rho = self._run(self._density(state="steady"))[0]
        return (rho + rho.conj().T) / 2

    def reported(self, values: np.ndarray) -> Values:
        found = np.array(values).view(Values)
        found.error = self.error
        return found

    def _density(self, **start: Any) -> Density:
        return Density(list(self.model.levels), list(self.model.levels.values()), **start)  # type: ignore[arg-type]

    def _summed(self, start: np.ndarray, task: Callable[[np.ndarray], Task]) -> Any:
        """The tolerance holds for a matrix whose parts weigh 1 together, and scales with that weight."""
        return sum((weight * self._run(task(state)) for weight, state in _states(start)), np.complex128(0))

    def _run(self, task: Task) -> np.ndarray:
        result = Experiment(self.model, task, tolerance=self.tolerance).run()
        self.error |= {key: max(float(error), self.error[key]) for key, error in (result.error or {}).items()}
        return np.array(list(result.values.values())) if isinstance(task, Expect) else result.values


def _states(start: np.ndarray) -> Iterator[tuple[complex, np.ndarray]]:
    """Up to four states, with the weights by which they add up to this one."""
    if start.shape[1] == 1:
        if norm := np.linalg.norm(start):
            yield norm**2, start / norm
        return
    for unit in (1, 1j):
        values, vectors = np.linalg.eigh((start / unit + (start / unit).conj().T) / 2)
        for sign in (1, -1):
            weights = (sign * values).clip(0)
            if weights.sum() > 1e-13 * len(start) * abs(start).max():
                yield sign * unit * weights.sum(), (vectors * weights / weights.sum()) @ vectors.conj().T
