"""QuTiP's arguments as experiments. Its states need not be normalised or Hermitian, so they are taken apart."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxboson.experiment import Experiment
from jaxboson.io import mesolve
from jaxboson.model.inputs.arrays import Entries
from jaxboson.planning.settings import Settings
from jaxboson.qutip import small_populations
from jaxboson.qutip.evolution import Evolution
from jaxboson.qutip.options import Options
from jaxboson.studies.spectrum import laplace_transform
from jaxboson.tasks.dynamics.density import Density
from jaxboson.tasks.dynamics.expect import Expect
from jaxboson.tasks.dynamics.propagator import Propagator
from jaxboson.tasks.dynamics.series import Times
from jaxboson.tasks.question import Task


class MasterEquation(Evolution):
    """It raises `NotLindblad` when it finds that it is none, which may be during a run."""

    is_physical = True

    def __init__(self, named: dict[str, Any], times: np.ndarray, options: Options, edges: Any) -> None:
        super().__init__(named, times, options, edges)
        self.model = mesolve.convert(named, times[0], options.spacing, edges)

    def kets(self, columns: Complex[np.ndarray, "D K"], which: slice = slice(None)) -> Complex[np.ndarray, "times D K"]:
        norms = np.linalg.norm(columns, axis=0)
        task = Propagator(Times(None, self.elapsed[which]), Entries(columns / (norms + (norms == 0)), "the state"))
        return self._run(task) * norms if norms.any() else np.zeros((len(self.elapsed[which]), *columns.shape))

    def superoperators(self) -> Complex[np.ndarray, "times DD DD"]:
        images = self._run(Propagator(Times(None, self.elapsed)))
        return images.transpose(0, 2, 1, 4, 3).reshape(-1, self.size**2, self.size**2)

    def matrices(self, start: np.ndarray, which: slice = slice(None)) -> Complex[np.ndarray, "times D D"]:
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
        if small_populations.has_a_faint_mode(rho, [levels for _, levels in self.model.modes]):
            liouvillian = mesolve.sparse(self.liouvillian(0))
            solve = small_populations.correction(self.model, liouvillian, rho, self.tolerance)
            rho = small_populations.refined(liouvillian, rho, solve)
        return (rho + rho.conj().T) / 2

    def laplace_transform(self, observable: np.ndarray, source: np.ndarray, omega: np.ndarray) -> np.ndarray:
        values, error = laplace_transform(self.model, observable, source, omega, Settings(self.tolerance))
        self.note("round-off", error)
        return values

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
