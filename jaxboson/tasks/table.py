"""A task's table in an experiment file, and the keys that several tasks share."""

from typing import Any, ClassVar

from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import schema
from jaxboson.model.states import Coherent, Thermal
from jaxboson.tasks.question import Task


class TaskTable(schema.Table):
    """Its keys are the task's arguments."""

    task: ClassVar[type[Task]]
    always_written: ClassVar[tuple[str, ...]] = ()
    """Keys that are written even at the task's default."""

    def arguments(self) -> dict[str, Any]:
        """As Python takes them."""
        return self.given()


class SeriesTable(TaskTable):
    state: Any = None
    times: Any = None

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        if isinstance(self.state, dict):
            given["state"] = {mode: _factor(mode, value) for mode, value in self.state.items()}
        elif not isinstance(self.state, str | None):
            raise InputError(f'state must be a table such as {{ q0 = 1 }}, or "steady", not {brief(self.state)}')
        if not isinstance(self.times, int | None):
            given["times"] = schema.quantities(self.times, "ns", "times")
        return given


class _Factor(schema.Table):
    """One mode's coherent or thermal state."""

    coherent: schema.Complex = None
    thermal: schema.Temperature | None = None
    occupation: schema.Real | None = None


def _factor(mode: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    with schema.within(f"state.{mode}"):
        factor = schema.validated(_Factor, value)
        if len(factor.given()) != 1:
            raise InputError("give one of coherent, thermal and occupation")
        if factor.coherent is not None:
            return Coherent(factor.coherent)
        return Thermal(factor.thermal, factor.occupation)


def check_expressions(observables: Any) -> None:
    entries = observables.values() if isinstance(observables, dict) else schema.listed(observables)
    if not all(isinstance(entry, str) for entry in entries):
        raise InputError(f'observables must be expressions such as "n(q0)", not {brief(observables)}')
