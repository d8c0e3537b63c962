"""Every task, by its table in an experiment file."""

from jaxboson.tasks.dynamics.correlate import CorrelateTable
from jaxboson.tasks.dynamics.density import DensityTable
from jaxboson.tasks.dynamics.entropy import EntropyTable
from jaxboson.tasks.dynamics.expect import ExpectTable
from jaxboson.tasks.gates.gate import GateTable
from jaxboson.tasks.gates.layer import LayerTable
from jaxboson.tasks.measurement.readout import ReadoutTable
from jaxboson.tasks.operators.operator import OperatorTable
from jaxboson.tasks.periodic.floquet import FloquetTable
from jaxboson.tasks.steady import SteadyTable
from jaxboson.tasks.table import TaskTable

TASKS: dict[str, type[TaskTable]] = {
    "operator": OperatorTable,
    "expect": ExpectTable,
    "correlate": CorrelateTable,
    "gate": GateTable,
    "entropy": EntropyTable,
    "density": DensityTable,
    "layer": LayerTable,
    "steady": SteadyTable,
    "readout": ReadoutTable,
    "floquet": FloquetTable,
}
