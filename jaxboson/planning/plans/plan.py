"""A plan, as users hold it."""

import abc
from typing import NamedTuple

from jaxboson.errors import InputError
from jaxboson.numerics import Array
from jaxboson.planning.request import Start
from jaxboson.solver.device.layout import Backend
from jaxboson.solver.readings.probe import Outputs
from jaxboson.tasks.question import Problem
from jaxboson.trees import pytree, static
from jaxboson.work import Work


class Followed(NamedTuple):
    outputs: Outputs
    covered: Array
    """Whether the plan still holds for these numbers."""


class Frozen(abc.ABC):
    """All that is static about a solve, so that the solve itself is a pure function. It is hashable."""

    backend: Backend
    tolerance: float
    single_error: float
    """What solving in single precision would add to the error."""
    levels: tuple[tuple[str, int], ...]

    @property
    @abc.abstractmethod
    def steps(self) -> int: ...

    @property
    @abc.abstractmethod
    def work(self) -> Work:
        """That of one solve."""

    @property
    @abc.abstractmethod
    def extent(self) -> str:
        """What it solves, in a few words."""

    @property
    def start(self) -> Start | None:
        """The choices that a run on the whole network can start from."""
        return None

    @abc.abstractmethod
    def follow(self, problem: Problem, backend: Backend) -> Followed: ...

    def check_modes(self, problem: Problem) -> None:
        if tuple(problem.model.levels) != tuple(mode for mode, _ in self.levels):
            raise made_for_other("modes")


def made_for_other(what: str) -> InputError:
    return InputError(f"the plan was made for other {what}; make a new one with Experiment.plan()")


@pytree
class Plan:
    """The choices that met an experiment's tolerance, frozen so that JAX can trace `Experiment.solve`.

    `Experiment.plan` makes one, and `Experiment.run` can start from it.

    Attributes:
        residual: The name of the method for loss.
        error: The estimated errors for the numbers that it was made with, as in a `Result`.

    Examples:
        The slope of exp(−t/T1) by T1, at t = T1 = 1 µs:

        >>> import jax
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=1000)])
        >>> decay = jb.Experiment(qubit, jb.Expect("n(q)", state={"q": 1}), duration=1000)
        >>> with jax.enable_x64():
        ...     plan = decay.plan()
        ...     slope = jax.grad(lambda t1: decay.replace({"q.t1": t1}).solve(plan).values["n(q)"][-1].real)(1000.0)
        >>> print(f"{float(slope):.2e}")
        3.68e-04
    """

    residual: str = static()
    error: dict[str, float]
    _recipe: Frozen = static()

    @property
    def levels(self) -> dict[str, int]:
        """How many levels of each mode it keeps, by the mode's name."""
        return dict(self._recipe.levels)

    @property
    def steps(self) -> int:
        """How many time steps one solve takes."""
        return self._recipe.steps

    def __repr__(self) -> str:
        return f"Plan({self._recipe.extent}, {self.steps:,} steps, residual {self.residual!r})"


def recipe_of(plan: Plan) -> Frozen:
    return plan._recipe
