"""Every task, by its table in an experiment file."""

from jaxboson.tasks.correlate import CorrelateTable
from jaxboson.tasks.density import DensityTable
from jaxboson.tasks.entropy import EntropyTable
from jaxboson.tasks.expect import ExpectTable
from jaxboson.tasks.floquet import FloquetTable
from jaxboson.tasks.gate import GateTable
from jaxboson.tasks.layer import LayerTable
from jaxboson.tasks.operator import OperatorTable
from jaxboson.tasks.readout import ReadoutTable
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
